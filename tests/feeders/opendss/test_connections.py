"""Healthy customers read healthy, however their transformers and neutrals are written."""

import numpy as np
import pytest

from support.model_runs import SITE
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


@pytest.mark.parametrize(
    ("service", "base_kv", "expected"),
    [
        (
            "new transformer.t phases=2 xhl=2 buses=[end.1.2 low.1.2] conns=[delta delta] "
            "kvs=[12.47 0.24] kvas=[50 50] %rs=[0.6 0.6]\n"
            "new load.shop bus1=low.1.2 phases=1 conn=delta kv=0.24 kw=10 pf=1",
            0.24,
            0.995,
        ),
        (
            "new reactor.earth phases=1 bus1=end.4 bus2=end.0 r=40 x=0\n"
            "new transformer.t phases=1 windings=3 xhl=2 xht=2 xlt=1.3 %rs=[0.6 1.2 1.2] "
            "buses=[end.1.4 low.1.4 low.4.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]\n"
            "new reactor.bond phases=1 bus1=end.4 bus2=low.4 r=0.01 x=0\n"
            "new load.lights bus1=low.1.4 phases=1 kv=0.12 kw=2 pf=1\n"
            "new load.oven bus1=low.1.2 phases=1 kv=0.24 kw=4 pf=1",
            0.208,
            0.992,
        ),
        (
            "".join(
                f"new transformer.t{n} phases=1 buses=[end.{n} low.{n}] kvs=[12.47 4.16] "
                "kvas=[500 500] xhl=2\n"
                for n in "123"
            )
            + "new load.shop bus1=low kv=4.16 kw=100 pf=1",
            4.16,
            0.999,
        ),
    ],
    ids=["two-phase delta", "bonded neutral", "bank by line kV"],
)
def test_odd_services_read_true_on_the_models_own_base(tmp_path, service, base_kv, expected):
    network = network_of(tmp_path, f"{SITE}{service}\nset voltagebases=[12.47 {base_kv}]\ncalcv")
    read = gauge_pu(network)
    assert (read["low.1"], read["low.2"]) == pytest.approx((expected, expected), abs=1.5e-3)
    assert network.notes == ()
