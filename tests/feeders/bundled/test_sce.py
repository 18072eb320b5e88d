import numpy as np
import pytest

from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss.equipment import model_devices
from gridloop_feeders.opendss.extract import extract_network


@pytest.mark.parametrize(
    ("name", "buses", "load_kva", "solar_kw", "kvar"),
    [("sce47", 47, 11300, 6400, 4800), ("sce56", 56, 3835, 5000, 2400)],
)
def test_totals_are_the_published_ones(name, buses, load_kva, solar_kw, kvar):
    script = read_model(name)
    network = extract_network(script)
    assert len(np.unique(network.bus_xy, axis=0)) == len(network.bus_names) == buses
    assert np.hypot(network.loads.kw, network.loads.kvar).sum() == pytest.approx(load_kva)
    assert model_devices(script).inverters.kw.sum() == solar_kw
    assert sum(capacitor.kvar for capacitor in network.capacitors) == kvar
