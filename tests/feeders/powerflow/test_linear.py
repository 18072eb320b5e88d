"""The controller's power flow and its linearisation, against OpenDSS."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from opendssdirect import dss as _dss

from gridloop_feeders.model.network import Site
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.linear import LinearModel, Output
from gridloop_feeders.powerflow.solver import PowerFlow
from support.public_feeders import MASTERS, public_feeder

# A regulator, a loop, a spur behind a switch, a capacitor, and wye, delta and split-phase loads.
MIXED = Script(
    tuple(
        """clear
set defaultbasefrequency=60
new circuit.mixed basekv=12.47 pu=1.02 bus1=s mvasc3=200 mvasc1=210
new transformer.reg phases=3 buses=[s r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01
new regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60 ctprim=200 r=2 x=4
new linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 units=km
new line.ra bus1=r bus2=a linecode=c length=3 units=km
new line.ab bus1=a bus2=b linecode=c length=2 units=km
new line.rb bus1=r bus2=b linecode=c length=6 units=km
new line.spur bus1=b bus2=c linecode=c length=1 units=km
new capacitor.cap bus1=b kvar=300 kv=12.47
new transformer.pole phases=1 windings=3 buses=[a.2 h.1.0 h.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
new load.wye bus1=a.1 phases=1 kv=7.2 kw=400 kvar=150 model=2
new load.delta bus1=b phases=3 conn=delta kv=12.47 kw=1500 kvar=600
new load.house bus1=h.1.2 phases=1 kv=0.24 kw=20 kvar=5
new load.far bus1=c phases=3 kv=12.47 kw=500 kvar=200 model=5
set voltagebases=[12.47 0.208]
calcvoltagebases""".splitlines()
    )
)
SITES = (
    Site("a", (3, 0), 1, False, 7.2),
    Site("b", (1, 2), 1, True, 12.47),
    Site("c", (1, 2, 3), 3, True, 12.47),
    Site("h", (1, 2), 1, False, 0.24),
)
_ORACLE = _dss.NewContext()


def opendss(script, network, sites, kva, *commands):
    """Solve in OpenDSSDirect.py with the controls at rest, after adding `kva` at the sites."""
    dss = _ORACLE
    dss.Basic.AllowChangeDir(False)
    dss("clear")
    for command in (*script.commands, "set maxiterations=200 controlmode=off tolerance=1e-9"):
        dss(command)
    for regulator in network.regulators:
        dss(f"regcontrol.{regulator.name}.tapnum={regulator.tap}")
    for index, (site, power) in enumerate(zip(sites, kva, strict=True)):
        dss(
            f"new load.probe{index} bus1={site.bus}.{'.'.join(map(str, site.conductors))} "
            f"phases={site.phases} conn={'delta' if site.delta else 'wye'} kv={site.kv} "
            f"kw={power.real} kvar={power.imag} vminpu=0.6 vmaxpu=2"
        )
    for command in (*commands, "solve"):
        dss(command)
    names = [name.lower() for name in dss.Circuit.YNodeOrder()]
    solved = dict(zip(names, np.array(dss.Circuit.YNodeVArray()).view(complex), strict=True))
    return np.array([solved[name] for name in network.node_names])


@pytest.fixture(scope="module")
def mixed():
    return PowerFlow(extract_network(MIXED), SITES)


def index_of(network, name):
    return [element.name for element in network.elements].index(name)


@pytest.mark.parametrize("name", MASTERS)
def test_the_power_flow_is_that_of_opendss(shared, name):
    _, network = public_feeder(shared, name)
    point = PowerFlow(network).solve()
    ours, theirs = map(network.gauge.magnitude_pu, (point.voltage_v, network.voltage_v))
    assert point.converged
    assert ours == pytest.approx(theirs, abs=2e-5)


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123", "european-lv"])
def test_voltage_sensitivities_are_the_finite_differences_of_opendss(shared, name):
    script, network = public_feeder(shared, name)
    sites, rng = network.loads.sites, np.random.default_rng(1)
    kw, kvar = rng.uniform(-1e-3, 2e-3, (2, len(sites))) * network.loads.kw
    up, down = (opendss(script, network, sites, sign * (kw + 1j * kvar)) for sign in (1, -1))
    change = (network.gauge.magnitude_pu(up) - network.gauge.magnitude_pu(down))[network.live] / 2

    model = LinearModel(PowerFlow(network, sites).solve())
    nodes = model.node_pu(np.flatnonzero(network.live))
    by_kw, by_kvar = (model.sensitivity(nodes, by) for by in (model.site_kw, model.site_kvar))
    assert by_kw @ kw + by_kvar @ kvar == pytest.approx(change, abs=0.01 * np.abs(change).max())


def test_taps_capacitors_and_a_dead_section_are_those_of_opendss(mixed):
    network, kva = mixed.network, np.array([-200 + 50j, 100, 0, -15 - 5j])
    switching = Switching.of(network, np.array([-3.0]), np.zeros(1))
    switching.closed[index_of(network, "line.spur")] = False
    commands = "regcontrol.reg.tapnum=-3", "capacitor.cap.states=[0]", "open line.spur 1"
    theirs = opendss(MIXED, network, SITES, kva, *commands, "open line.spur 2")
    point = mixed.solve(1.0, kva, switching)
    assert point.voltage_v == pytest.approx(theirs, abs=0.02)

    model = LinearModel(point)
    block = model.sensitivity(model.site_pu(), model.site_kvar).dense()
    assert not block[2].any()
    assert not block[:, 2].any()
    assert (np.diag(block)[[0, 1, 3]] < 0).all()


@pytest.mark.parametrize("moved", ["site_kw", "site_kvar", "load_kw", "load_kvar", "taps"])
def test_every_reading_moves_as_the_power_flow_does(mixed, moved):
    loads, everything = mixed.network.loads, range(len(mixed.network.elements))
    start = Switching.of(mixed.network)

    def read(nudge):
        by = {moved: nudge}
        load = loads.kw + by.get("load_kw", 0) + 1j * (loads.kvar + by.get("load_kvar", 0))
        site = np.full(4, -10.0) + by.get("site_kw", 0) + 1j * by.get("site_kvar", 0)
        switching = replace(start, taps=start.taps + by.get("taps", 0))
        model = LinearModel(mixed.solve(load, site, switching))
        flows = model.flows(everything)
        parts = model.node_pu(), model.site_pu(), model.relay_v(), model.head()
        return model, (*parts, flows.kw, flows.kvar)

    model, outputs = read(0.0)
    inputs = getattr(model, moved)
    nudge = np.random.default_rng(2).uniform(0.1, 0.3, inputs.shape[1])
    for output, up, down in zip(outputs, read(nudge)[1], read(-nudge)[1], strict=True):
        change = (up.value - down.value) / 2
        predicted = model.sensitivity(output, inputs) @ nudge
        assert predicted == pytest.approx(change, abs=5e-3 * np.abs(change).max())


def test_flows_and_head_power_are_those_of_opendss(mixed):
    opendss(MIXED, mixed.network, (), ())
    _ORACLE.Circuit.SetActiveElement("line.ab")
    theirs = np.array(_ORACLE.CktElement.Powers())[:6]
    model = LinearModel(mixed.solve())
    flows = model.flows([index_of(mixed.network, "line.ab")])
    assert flows.kw.value == pytest.approx(theirs[::2], abs=0.01)
    assert flows.kvar.value == pytest.approx(theirs[1::2], abs=0.01)
    assert model.head().value == pytest.approx(-np.array(_ORACLE.Circuit.TotalPower()), abs=0.05)


def test_opendss_taps_just_when_the_relay_voltage_leaves_its_band(mixed):
    network = mixed.network
    relay_v = mixed.relays.read_v(network.voltage_v, Switching.of(network).taps)[0]
    for offset, moves in ((0.97, False), (1.03, True), (-0.97, False), (-1.03, True)):
        target = f"regcontrol.reg.vreg={relay_v + offset}"
        opendss(MIXED, network, (), (), target, "set controlmode=static")
        _ORACLE.RegControls.First()
        assert (_ORACLE.RegControls.TapNumber() != network.regulators[0].tap) == moves


def test_a_regulating_model_follows_the_settled_power_flow(mixed):
    kw = np.array([0, 300.0, 900.0, 0])
    before, after = mixed.settle(), mixed.settle(1.0, kw + 0j)
    gauge = mixed.network.gauge
    change = gauge.magnitude_pu(after.voltage_v) - gauge.magnitude_pu(before.voltage_v)
    model = LinearModel(before, regulating=True)
    assert change.max() > 0.003  # the regulator's own bus rises with the load
    assert model.sensitivity(model.node_pu(), model.site_kw) @ kw == pytest.approx(change, abs=1e-3)


def test_products_transposes_and_blocks_agree(mixed):
    model, rng = LinearModel(mixed.solve()), np.random.default_rng(3)
    sensitivity = model.sensitivity(Output.stack(model.node_pu(), model.site_pu()), model.site_kvar)
    whole = sensitivity.dense()
    x, y = rng.normal(size=whole.shape[1]), rng.normal(size=(whole.shape[0], 2))
    assert sensitivity @ x == pytest.approx(whole @ x, abs=1e-10)
    assert sensitivity.T @ y == pytest.approx(whole.T @ y, abs=1e-10)
    assert sensitivity.dense(rows=np.array([7, 9])) == pytest.approx(whole[[7, 9]], abs=1e-10)


def test_a_load_beyond_the_feeder_is_reported_and_a_power_flow_can_be_pickled(mixed):
    assert mixed.solve().converged
    assert pickle.loads(pickle.dumps(mixed)).solve().converged
    assert not mixed.solve(1.0, np.array([0, 0, -4e5, 0], dtype=complex)).converged
