import numpy as np
import pytest

from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.plant.events import LoadStep, MeterNoise, Switch, VoltageSag
from support.models import observe, restless_world
from support.public_feeders import public_feeder

FIFTH = {"voltage_share": 0.2, "noise_pu": 0.002, "use_inverters": False}
MEANWHILE = {"at": Duration(100), "duration": Duration(300)}


@pytest.fixture(scope="module")
def ieee123(shared):
    script = read_model(shared / "data/feeders/ieee/123Bus/IEEE123Switches.dss")
    return restless_world(script, extract_network(script), seed=2, steps=60)


@pytest.mark.parametrize("more", [{}, {"dropout": 0.3, "load_share": 0.5, "power_noise": 0.01}])
def test_a_fifth_of_the_nodes_is_enough(ieee123, more):
    seen = observe(ieee123, MeterSettings(**FIFTH, **more), 1)
    assert seen.rms_pu < 0.003
    assert not seen.keys


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "sce56", "synthetic:150"])
def test_other_feeders_are_estimated_too(shared, name):
    script = public_feeder(shared, name)[0] if "ieee" in name else read_model(name)
    world = restless_world(script, extract_network(script), seed=0, steps=30, solar=0.5)
    seen = observe(world, MeterSettings(voltage_share=0.3, noise_pu=0.002), 0)
    assert seen.rms_pu < (0.006 if name == "ieee34" else 0.004)  # it is 59 km long
    assert not seen.keys


def test_exact_load_meters_leave_only_the_error_of_the_model(ieee123):
    assert observe(ieee123, MeterSettings(voltage_share=0.1, load_share=1.0), 0).rms_pu < 2e-4


@pytest.mark.parametrize("bias_pu", [0.05, -0.04, -1.0])
def test_a_wrong_meter_is_rejected_and_named(ieee123, bias_pu):
    seen = observe(ieee123, MeterSettings(**FIFTH, bias_pu={"65.1": bias_pu}), 0)
    assert seen.keys == {"meter:65.1"}
    assert seen.estimated[ieee123.grid.network.node_index["65.1"]]
    assert np.abs(seen.errors[-10:]).max() < 0.01


@pytest.mark.parametrize("settings", [FIFTH, {"watch_topology": True}])
@pytest.mark.parametrize(
    ("operated", "text"),
    [
        ({"sw7": True}, "line.sw7 is closed"),
        ({"sw3": False}, "line.sw3 is open"),
        ({"sw5": False, "sw7": True}, "line.sw5 is open and line.sw7 is closed"),
    ],
)
def test_an_operated_switch_is_named_until_it_is_put_back(ieee123, settings, operated, text):
    events = [Switch(**MEANWHILE, line=line, closed=closed) for line, closed in operated.items()]
    seen = observe(ieee123, MeterSettings(**settings), 2, events)
    assert len(seen.keys) == 1
    assert list(seen.alarms[30].values()) == [f"The switches no longer match the model: {text}."]
    assert not seen.alarms[9] and not seen.alarms[-1]
    assert np.sqrt(np.mean(seen.errors[25:38] ** 2)) < 0.003


@pytest.mark.parametrize(
    "event",
    [
        VoltageSag(**MEANWHILE, source_pu=0.88),
        LoadStep(**MEANWHILE, factor=1.8),
        MeterNoise(**MEANWHILE, noise_pu=0.02),
    ],
)
def test_other_disturbances_raise_no_alarm(ieee123, event):
    assert not observe(ieee123, MeterSettings(**FIFTH), 1, [event]).keys


def test_a_broken_line_is_one_alarm_and_its_dead_meters_are_believed(ieee123):
    broken = Switch(at=Duration(100), line="l67", closed=False)
    settings = MeterSettings(voltage_share=1.0, noise_pu=0.002, watch_topology=False)
    seen = observe(ieee123, settings, 0, [broken])
    assert seen.alarms[-1].keys() == {"meters"}
    assert np.abs(seen.errors[-1]).max() < 0.05
