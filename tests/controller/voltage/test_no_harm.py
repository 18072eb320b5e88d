"""Where the band cannot be held, coordinated control makes nothing worse, and says why."""

import numpy as np
import pytest

import gridloop
from gridloop_controller.voltage.settings import CoordinatedSettings
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.plant.events import VoltageSag
from support.public_feeders import MASTERS
from support.voltvar import ClosedLoop, clouds, rural


def worst_pu(history, low_pu, high_pu):
    return max(history.served_pu.max() - high_pu, low_pu - history.served_pu.min(), 0)


@pytest.mark.parametrize("seed", range(12))
def test_the_worst_voltage_is_no_worse_than_with_no_control(seed):
    rng = np.random.default_rng(seed)
    step_s, centre, half = rng.choice([2, 60]), rng.uniform(0.97, 1.04), rng.uniform(0.005, 0.03)
    world = rural(
        rng.uniform(200, 1100),
        rng.choice(["wye", "delta"]),
        source_pu=rng.uniform(0.98, 1.04),
        regulator_v=rng.choice([0, 120, 124]),
        sun=rng.uniform(0, 1),
        load=rng.uniform(0.3, 5),
        step_s=step_s,
    )
    band, loop = (centre - half, centre + half), ClosedLoop(world, "coordinated")
    loop.control.set_limits(*band)
    off = ClosedLoop(world, "off").run(2)
    assert worst_pu(loop.run(150), *band) <= worst_pu(off, *band) + 0.003


@pytest.mark.parametrize(
    ("feeder", "band", "keys", "words"),
    [
        (
            {"regulator_v": 125, "sun": 0.5},
            (0.95, 1.02),
            {},
            ("upper limit of 1.02", '"reg" is set to 125 V'),
        ),
        ({"source_pu": 1.08, "kw": 20}, (0.95, 1.05), {}, ("upper", "source is at 1.08")),
        (
            {"sun": 0, "load": 9.0, "kw": 100},
            (0.95, 1.05),
            {},
            ("lower limit of 0.95", "at b4.", "no vars left"),
        ),
        (
            {"kw": 1200},
            (0.95, 1.05),
            {"curtail": False, "max_var_share": 0.1},
            ("may not curtail",),
        ),
        (
            {"regulator_v": 120, "source_pu": 0.85, "sun": 0, "kw": 20},
            (0.95, 1.05),
            {},
            ('"reg" is at its last tap',),
        ),
    ],
)
def test_a_limit_out_of_reach_is_named_with_its_cause(feeder, band, keys, words):
    loop = ClosedLoop(rural(**feeder), "coordinated", coordinated=CoordinatedSettings(**keys))
    loop.control.set_limits(*band)
    loop.run(50)
    assert not loop.raised
    loop.run(30)
    (text,) = loop.raised.values()
    assert all(word in text for word in words), text


def test_a_sag_upstream_is_sat_out_so_that_its_end_does_not_overshoot():
    sag = VoltageSag(at=Duration(30), duration=Duration(4), source_pu=0.9)
    history = ClosedLoop(rural(800), "coordinated", events=[sag]).run(60)
    assert history.served_pu[32].min() < 0.92
    assert history.served_pu[10:].max() < 1.05


def test_a_lasting_sag_is_answered_and_forgotten_as_soon_as_it_ends():
    sag = VoltageSag(at=Duration(10), duration=Duration(80), source_pu=0.94)
    history = ClosedLoop(rural(800, sun=0.1), "coordinated", events=[sag]).run(100)
    assert history.served_pu[13].min() < 0.94 < 0.948 < history.served_pu[85].min()
    assert history.inverter_kvar[93].min() > 0.2 * history.inverter_kvar[85].min()


@pytest.fixture
def cloudy(shared, tmp_path):
    def run(start, duration, **keys):
        keys = {key.replace("__", "."): value for key, value in keys.items()}
        keys |= {"time.start": f"2019-06-03T{start}:00-07:00", "time.duration": duration}
        keys |= {"ev": None, "control.loads": "uncontrolled"}
        scenario = shared / "cases" / "ieee123-cloudy" / "scenario.toml"
        return gridloop.run(scenario, tmp_path / "run", keys, direct=True, overwrite=True).summary

    return run


@pytest.mark.parametrize("step", ["2s", "30s"])
def test_a_source_at_the_limit_is_not_paid_for_with_solar_or_a_low_voltage(shared, cloudy, step):
    case = {"feeder__model": str(shared / "data" / "feeders" / MASTERS["ieee34"])}
    case |= {"feeder__coordinates": None, "solar__inverters": None, "solar__penetration": 1.5}
    off, ours = (
        cloudy("11:00", "1h", **case, time__step=step, control__voltage=mode)
        for mode in ("off", "coordinated")
    )
    assert ours["node_minutes_outside"] < off["node_minutes_outside"] / 4
    assert ours["voltage_min_pu"] > 0.95
    assert ours["loading_max_pu"] < 1.05  # vars alone could overload a transformer here
    assert ours["tap_steps"] < off["tap_steps"] / (5 if step == "2s" else 3)
    assert ours["solar_curtailed_kwh"] < 0.09 * ours["solar_available_kwh"]


def test_regulators_are_not_ratcheted_up_by_a_limit_under_their_set_point(cloudy):
    ours = cloudy("11:00", "150min", time__step="2s", feeder__voltage_limits_pu=[0.95, 1.03])
    assert 0.95 < ours["voltage_min_pu"] < ours["voltage_max_pu"] < 1.05
    assert ours["tap_steps"] < 60


def test_the_margin_widens_while_the_voltage_jumps():
    def highest_pu(sun):
        history = ClosedLoop(rural(900, sun=sun), "coordinated").run(len(sun))
        return history.served_pu[-1].max()

    flicker = np.append(clouds(4, 2000)[::8], np.ones(25))
    assert highest_pu(flicker) < highest_pu(np.ones(60)) - 0.003
