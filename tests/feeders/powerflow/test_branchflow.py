"""The branch-flow model, against OpenDSS's solution of the same circuit."""

from dataclasses import replace

import numpy as np
import pytest

from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss.engine import build_circuit, release_circuit
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.branchflow.loads import load_draws, site_draws
from gridloop_feeders.powerflow.branchflow.model import branch_flow
from gridloop_feeders.powerflow.branchflow.reduce import grounded, one_phase, reduce_model
from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward, linear_flow
from gridloop_feeders.powerflow.branchflow.tree import OutsideAssumptions
from support.models import BASES, HEAD, LOAD, network_of, script_of
from support.opf import LOOP, MIXED
from support.public_feeders import public_feeder

STEP_DOWN = "new transformer.t buses=[b c] kvs=[12.47 0.48] kvas=[500 500] xhl=4 %noloadloss=0.3 "
BETWEEN_PHASES = "new load.c bus1=c.1.2 phases=1 conn=delta kv=0.48 kw=150 kvar=60\n"
CONNECTIONS = {
    "delta-delta": STEP_DOWN + "conns=[delta delta]\n" + BETWEEN_PHASES,
    "wye-delta": STEP_DOWN + "conns=[wye delta]\n" + BETWEEN_PHASES,
    "delta-wye": STEP_DOWN + "conns=[delta wye]\nnew load.c bus1=c.2 phases=1 kv=0.277 kw=90\n",
    "centre tap": "new transformer.t phases=1 windings=3 buses=[b.2 c.1.0 c.0.2] "
    "kvs=[7.2 0.12 0.12] kvas=[25 25 25]\nnew load.c bus1=c.1 phases=1 kv=0.12 kw=6\n"
    "new load.d bus1=c.1.2 phases=1 kv=0.24 kw=9\n",
    "three windings": "new transformer.t windings=3 buses=[b c d] kvs=[12.47 0.48 0.208] "
    "kvas=[500 300 200]\nnew load.c bus1=c kv=0.48 kw=200\nnew load.d bus1=d kv=0.208 kw=90\n",
    "a bus for each phase": "".join(
        f"new line.in{p} phases=1 bus1=b.{p} bus2=m{p}.{p}\n"
        f"new line.out{p} phases=1 bus1=m{p}.{p} bus2=c.{p}\n"
        for p in (1, 2, 3)
    )
    + "new load.c bus1=c kv=12.47 kw=400\n",
    "parallel lines": "new line.second bus1=a bus2=b length=3 units=km\n",
    "rolled phases": "new line.bc bus1=b.1.2.3 bus2=c.2.3.1 switch=yes\n"
    "new load.c bus1=c.1 phases=1 kv=7.2 kw=300\n",
    "neutral wire": STEP_DOWN + "conns=[delta wye]\n"
    "new line.cd phases=4 bus1=c.1.2.3.0 bus2=d.1.2.3.4 r1=0.02 x1=0.01 r0=0.03 x0=0.02 c1=0 c0=0\n"
    "new load.d bus1=d.1.4 phases=1 kv=0.277 kw=40\n",
    "floating capacitor": "new capacitor.c bus1=b bus2=b.4.4.4 kv=12.47 kvar=300\n",
    "series reactor": "new reactor.x bus1=b bus2=c r=0.1 x=2\nnew load.c bus1=c kv=12.47 kw=400\n",
    "generator": "new generator.g bus1=b kv=12.47 kw=400 pf=0.9\n",
    "dead section": "new line.bc bus1=b bus2=c switch=yes\nnew load.c bus1=c kv=12.47 kw=400\n",
}


def solved(model):
    network = model.network
    draws = load_draws(model, network.loads) + load_draws(model, network.generators)
    flow = BackwardForward(model).solve(draws)
    assert flow.converged
    return flow


def error_pu(model, truth=None):
    truth = truth or model.network
    volts = model.network_voltage_v(solved(model).voltage)
    return np.nanmax(np.abs(volts - truth.voltage_v) / truth.node_base_v)


def smallest(network):
    return reduce_model(branch_flow(network), network.legs(network.loads.sites).plus)


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123", "european-lv"])
def test_the_sweep_agrees_with_opendss(shared, name):
    script, network = public_feeder(shared, name)
    dss = build_circuit(script)
    head_kva, loss_kw = -dss.TotalPower(), dss.Losses().real / 1e3
    release_circuit(dss)
    for model in (branch_flow(network), smallest(network)):
        flow = solved(model)
        assert error_pu(model) < 1e-5
        assert flow.head * model.base_kva == pytest.approx(head_kva, rel=1e-4)
        assert flow.loss * model.base_kva == pytest.approx(loss_kw, rel=1e-4)


@pytest.mark.parametrize("name", CONNECTIONS)
def test_any_radial_connection(tmp_path, name):
    opened = "open line.bc 1\n" if name == "dead section" else ""
    network = network_of(tmp_path, HEAD + LOAD + CONNECTIONS[name] + BASES + opened)
    assert error_pu(branch_flow(network)) < 1e-5
    assert error_pu(smallest(network)) < 1e-5


@pytest.mark.parametrize("load_model", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("source_pu", [0.8, 1.0, 1.12])
def test_loads_follow_opendss_inside_and_outside_their_range(tmp_path, load_model, source_pu):
    edits = (
        f"edit load.one model={load_model} kw=4000 kvar=2000\nedit vsource.source pu={source_pu}\n"
    )
    assert error_pu(branch_flow(network_of(tmp_path, HEAD + LOAD + BASES + edits))) < 1e-5


def test_other_taps_and_capacitor_states(tmp_path):
    network = network_of(tmp_path, MIXED)
    edits = "set controlmode=off\nedit transformer.reg wdg=2 tap=1.05\ndisable capacitor.c\n"
    truth = network_of(tmp_path, MIXED + edits)
    assert error_pu(branch_flow(network), truth) > 0.01
    moved = Switching.of(network, np.array([8.0]), np.array([0.0]))
    assert error_pu(branch_flow(network, moved), truth) < 1e-5


def test_grounding_a_delta_system_keeps_its_voltages_between_phases(shared):
    network = public_feeder(shared, "ieee37")[1]
    model, legs = grounded(smallest(network)), network.legs(network.loads.sites)
    volts = model.network_voltage_v(solved(model).voltage)
    assert legs.magnitude_pu(volts) == pytest.approx(legs.magnitude_pu(network.voltage_v), abs=2e-5)


@pytest.mark.parametrize("shifted", [False, True])
def test_one_phase_stands_for_a_balanced_feeder(tmp_path, shifted):
    behind = STEP_DOWN + "conns=[delta wye]\nnew load.c bus1=c kv=0.48 kw=200 conn=delta model=5\n"
    script = script_of(tmp_path, HEAD + LOAD + behind + BASES) if shifted else read_model("sce56")
    model = smallest(extract_network(script))
    single = one_phase(model, load_draws(model, model.network.loads), site_draws(model, ()))
    assert single.size == len(model.buses)
    assert error_pu(single) < 1e-5
    assert solved(single).head == pytest.approx(solved(model).head, rel=1e-7)


def test_an_unbalanced_feeder_has_no_one_phase(tmp_path):
    single = "new load.two bus1=b.1 phases=1 kv=7.2 kw=5\n"
    model = branch_flow(network_of(tmp_path, HEAD + LOAD + single + BASES))
    with pytest.raises(OutsideAssumptions, match="the load at bus b differs"):
        one_phase(model, load_draws(model, model.network.loads), site_draws(model, ()))


def test_a_loop_is_refused_until_it_is_opened(tmp_path):
    network = network_of(tmp_path, LOOP)
    with pytest.raises(OutsideAssumptions, match=r"not radial: line\.tie closes a loop"):
        branch_flow(network)
    closed = np.array([element.name != "line.tie" for element in network.elements])
    model = branch_flow(network, replace(Switching.of(network), closed=closed))
    assert error_pu(model, network_of(tmp_path, LOOP + "open line.tie 1\n")) < 1e-5


def test_the_linear_model_is_simplified_distflow_on_one_line(tmp_path):
    text = (
        "new circuit.c basekv=12 bus1=a r1=1e-9 x1=1e-9 r0=1e-9 x0=1e-9\n"
        "new line.ab bus1=a bus2=b r1=2 x1=3 r0=2 x0=3 c1=0 c0=0\n"
        "new load.b bus1=b kv=12 kw=1000 kvar=400\nset voltagebases=[12]\ncalcvoltagebases\n"
    )
    model = branch_flow(network_of(tmp_path, text))
    voltage, power = linear_flow(model, load_draws(model, model.network.loads))
    assert np.abs(voltage[-4:-1]) ** 2 == pytest.approx(1 - 2 * (2 * 1.0 + 3 * 0.4) / 12**2)
    assert power[1:4].sum() * model.base_kva == pytest.approx(1000 + 400j)


def test_the_linear_model_errs_only_in_the_second_order(tmp_path):
    model = branch_flow(network_of(tmp_path, MIXED + "disable capacitor.c\n"))

    def error(share):
        draws = load_draws(model, model.network.loads).times(share)
        exact = BackwardForward(model).solve(draws).voltage
        return np.abs(np.abs(linear_flow(model, draws)[0]) - np.abs(exact)).max()

    assert error(1.0) < 3e-3
    assert error(0.5) / error(0.25) == pytest.approx(4, rel=0.15)
