import numpy as np
import pytest

from gridloop_feeders.base.errors import InputError
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss.equipment import model_devices
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.synthetic.conductors import CONDUCTORS
from support.models import script_of


@pytest.mark.parametrize("kind", ["synthetic", "synthetic-balanced"])
@pytest.mark.parametrize(("buses", "seeds"), [(10, 5), (11, 3), (60, 4), (400, 2), (2600, 1)])
def test_any_size_sits_within_limits(kind, buses, seeds):
    for seed in range(seeds):
        network = extract_network(read_model(f"{kind}:{buses}:{seed}"))
        voltage_pu = network.gauge.magnitude_pu(network.voltage_v)
        assert len(network.bus_names) == buses
        assert 0.95 < voltage_pu.min() < voltage_pu.max() < 1.05
        assert np.isfinite(network.bus_xy).all() and np.isfinite(network.distance_km).all()


def test_it_has_what_a_real_feeder_has(tmp_path):
    script = read_model("synthetic:600:1")
    assert script == read_model("synthetic:600:1")
    assert script != read_model("synthetic:600:2")
    network = extract_network(script)
    again = extract_network(script_of(tmp_path, script.text()))
    assert np.array_equal(again.voltage_v, network.voltage_v)
    assert np.array_equal(again.bus_xy, network.bus_xy)
    assert len(network.regulators) == 6 and len(network.capacitors) == 1
    assert set(np.round(network.node_base_v)) == {66395, 7200, 277, 120}
    assert {e.phases for e in network.elements if e.kind == "line"} == {1, 2, 3}


def test_the_balanced_kind_is_balanced_and_has_inverters():
    script = read_model("synthetic-balanced:100")
    phases_v = np.abs(extract_network(script).voltage_v).reshape(-1, 3)
    assert np.ptp(phases_v, axis=1).max() < 1e-3
    assert len(model_devices(script).inverters) == 7


def test_impedance_is_near_that_of_a_published_line():
    # Configuration 1 of the IEEE 123-node feeder: 336 ACSR, 0.306 + j0.627 ohm a mile.
    z1 = CONDUCTORS[3].positive_sequence_ohm_per_km() * 1.609344
    assert z1 == pytest.approx(0.306 + 0.627j, rel=0.02)


@pytest.mark.parametrize(
    "name", ["synthetic", "synthetic:3", "synthetic:9999999", "synthetic:50:x"]
)
def test_a_bad_name_shows_the_form(name):
    with pytest.raises(InputError, match="synthetic:BUSES:SEED"):
        read_model(name)
