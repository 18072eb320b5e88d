"""Healthy customers read healthy, however their transformers and neutrals are written."""

import numpy as np
import pytest

from support.models import HEAD, gauge_pu, network_of
from support.random_models import OpenDSS, random_model


@pytest.mark.parametrize("seed", range(60))
def test_mixed_connections_read_what_the_loads_have_in_opendss(tmp_path, seed):
    network = network_of(tmp_path, random_model(seed).text)
    volts = OpenDSS(tmp_path / "master.dss").volts(network.node_names)
    sites = network.loads.sites
    legs, grounded = network.legs(sites), np.append(volts, 0)
    rated_v = np.array([s.kv * 1e3 / (1 if s.delta or s.phases == 1 else 3**0.5) for s in sites])
    theirs = np.abs(grounded[legs.plus] - grounded[legs.minus]) / rated_v[legs.site]
    assert theirs == pytest.approx(1, abs=0.04)
    assert legs.magnitude_pu(network.voltage_v) == pytest.approx(theirs, abs=0.005)
    assert network.live[legs.plus].all()
    read = {
        name: pu for name, pu in gauge_pu(network).items() if network.live[network.node_index[name]]
    }
    assert read == pytest.approx(dict.fromkeys(read, 1), abs=0.04)
    assert all("no fitting voltage base" in note for note in network.notes)


def test_a_winding_on_the_wrong_voltage_still_reads_wrong(tmp_path):
    """The 7.2 kV winding is between phases, so the 120 V customer truly has 208 V."""
    network = network_of(
        tmp_path,
        f"{HEAD}new transformer.t phases=1 buses=[b.1.2 s.1] kvs=[7.2 0.12]\n"
        "new load.s bus1=s.1 phases=1 kv=0.12 kw=1\nset voltagebases=[12.47 0.208]\ncalcv",
    )
    assert gauge_pu(network)["s.1"] == pytest.approx(3**0.5, abs=0.01)


def test_a_load_that_is_healthy_on_a_bus_that_is_not_is_named(tmp_path):
    network = network_of(
        tmp_path,
        f"{HEAD}new transformer.t phases=1 buses=[b.1.2 s.1] kvs=[7.2 0.12]\n"
        "new load.odd bus1=s.1 phases=1 kv=0.208 kw=1\nset voltagebases=[12.47 0.208]\ncalcv",
    )
    assert "odd has 1.00 of its own kV where s.1 reads 1.73 pu" in network.notes[-1]
