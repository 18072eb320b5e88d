import pickle

import numpy as np
import pytest

from gridloop_feeders.base.errors import InputError
from gridloop_feeders.opendss.engine import build_circuit, operate_switch, release_circuit
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.powerflow.solver import PowerFlow
from support.models import BASES, HEAD, LOAD, gauge_pu, network_of, script_of
from support.public_feeders import public_feeder

HUNTING = (
    "enabled=no\nnew capacitor.k bus1=c kvar=600\n"
    "new capcontrol.k element=transformer.r terminal=2 capacitor=k type=voltage on=121 off=122"
)
SERVICES = {
    "wye": "new transformer.t buses=[b s] conns=[delta wye] kvs=[12.47 0.48]\n"
    "new load.s bus1=s kv=0.48",
    "delta": "new transformer.t buses=[b s] conns=[delta delta] kvs=[12.47 0.48]\n"
    "new load.s bus1=s.1.2 phases=1 conn=delta kv=0.48",
    "corner-grounded": "new transformer.t buses=[b s.1.2.0] conns=[delta delta] kvs=[12.47 0.48]\n"
    "new load.s bus1=s.1.2.0 conn=delta kv=0.48",
    "split-phase": "new transformer.t phases=1 windings=3 buses=[b.1 s.1.0 s.0.2] "
    "kvs=[7.2 0.12 0.12]\nnew load.s bus1=s.1.2 phases=1 kv=0.24",
    "two-wire": "new transformer.t phases=1 buses=[b.1 s.1] kvs=[7.2 0.24]\n"
    "new load.s bus1=s.1 phases=1 kv=0.24",
    "floating two-wire": "new transformer.t phases=1 buses=[b.1 s.1.2] kvs=[7.2 0.24]\n"
    "new load.s bus1=s.1.2 phases=1 kv=0.24",
    "high leg": "new transformer.t phases=1 windings=3 buses=[b.1 s.1.0 s.0.2] "
    "kvs=[7.2 0.12 0.12]\nnew transformer.u phases=1 buses=[b.2 s.2.3] kvs=[7.2 0.24]\n"
    "new load.s bus1=s conn=delta kv=0.24",
    "four-wire": "new transformer.t buses=[b s.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4]\n"
    "new reactor.earth phases=1 bus1=s.4 r=1 x=0\nnew load.s bus1=s.1.4 phases=1 kv=0.23",
}


@pytest.mark.parametrize("bases", ["", BASES, "set voltagebases=[12.47]\ncalcv"])
@pytest.mark.parametrize("service", SERVICES)
def test_a_lightly_loaded_service_reads_one_per_unit(tmp_path, service, bases):
    network = network_of(tmp_path, f"{HEAD}{SERVICES[service]} kw=1\n{bases}")
    read = network.gauge.magnitude_pu(network.voltage_v)[network.live]
    assert read == pytest.approx(1, abs=0.005)
    legs = network.legs(network.loads.sites)
    assert legs.magnitude_pu(network.voltage_v) == pytest.approx(1, abs=0.005)
    assert bases or "no fitting voltage base" in network.notes[0]


def test_an_ungrounded_feeder_is_read_line_to_line(shared):
    _, network = public_feeder(shared, "ieee37")
    v1, v2, v3 = (network.voltage_v[network.node_index[f"741.{n}"]] for n in (1, 2, 3))
    read = gauge_pu(network)
    assert [read[f"741.{n}"] for n in (1, 2, 3)] == pytest.approx(
        np.abs([v1 - v2, v2 - v3, v3 - v1]) / 4800
    )
    assert network.gauge.minus[network.node_index["sourcebus.1"]] == -1


def test_a_four_wire_line_is_read_to_its_neutral(tmp_path):
    network = network_of(
        tmp_path,
        f"{HEAD}new transformer.t buses=[b s] conns=[delta wye] kvs=[12.47 0.4]\n"
        "new line.cable phases=4 bus1=s.1.2.3.0 bus2=h.1.2.3.4 r1=0.1 r0=0.1 x1=0 x0=0\n"
        "new load.h bus1=h.1.4 phases=1 kv=0.23094 kw=10 pf=1 model=2\n",
    )
    ohms = 230.94**2 / 10e3
    assert gauge_pu(network)["h.1"] == pytest.approx(ohms / (ohms + 0.2), abs=1e-3)
    assert [network.node_names[node] for node in network.neutrals] == ["h.4"]


@pytest.mark.parametrize("opening", ["open line.tie 2", "disable line.tie", "swt"])
def test_an_open_tie_can_be_closed_without_changing_the_nodes(tmp_path, opening):
    if opening == "swt":
        opening = "new swtcontrol.s switchedobj=line.tie switchedterm=1 normal=open state=open"
    text = f"{HEAD}{LOAD}new line.ac a c length=2 units=km\nnew line.tie b c switch=yes\n"
    looped = network_of(tmp_path, text + BASES)
    script = script_of(tmp_path, f"{text}{opening}\n{BASES}")
    network = extract_network(script)
    tie = network.elements[-1]
    assert (tie.name, tie.is_switch, tie.is_closed) == ("line.tie", True, False)
    assert tie.admittance_s == pytest.approx(looped.elements[-1].admittance_s)
    assert gauge_pu(network)["c.1"] > gauge_pu(looped)["c.1"] + 1e-4
    dss = build_circuit(script)
    operate_switch(dss, "line.tie", closed=True)
    dss.Solution.Solve()
    assert dss.YNodeVarray() == pytest.approx(looped.voltage_v, rel=1e-5)
    release_circuit(dss)


@pytest.mark.parametrize("cut", ["open line.bc 1", "disable line.bc"])
def test_a_dead_section_keeps_its_base_and_has_no_distance(tmp_path, cut):
    network = network_of(
        tmp_path,
        f"{HEAD}{LOAD}new line.bc b c\nnew line.cd c d c1=0 c0=0\nnew load.dead bus1=d\n"
        f"new line.spare x y c1=0 c0=0\n{cut}\n{BASES}",
    )
    assert network.live.tolist() == [name[0] in "ab" for name in network.node_names]
    assert network.node_base_v == pytest.approx(12470 / 3**0.5)
    assert network.distance_km[:3] == pytest.approx([0, 2, np.nan], nan_ok=True)
    assert "such as dead, have no supply" in network.notes[0]


def test_generators_and_a_second_source_are_in_the_model(tmp_path):
    network = network_of(
        tmp_path,
        f"{HEAD}{LOAD}new line.bc b c length=3\nnew vsource.other bus1=c basekv=12.47 pu=1.01\n"
        f"new generator.g bus1=b kv=12.47 kw=400 pf=0.9\n{BASES}",
    )
    assert network.generators.kw == pytest.approx([-400], rel=1e-4)
    assert PowerFlow(network).solve().voltage_v == pytest.approx(network.voltage_v, rel=1e-6)


def test_fifty_hertz_does_not_reach_the_next_model(tmp_path):
    before = network_of(tmp_path, HEAD + LOAD)
    assert network_of(tmp_path, "set defaultbasefrequency=50\n" + HEAD + LOAD).frequency_hz == 50
    after = network_of(tmp_path, HEAD + LOAD)
    assert after.frequency_hz == 60
    assert np.array_equal(before.voltage_v, after.voltage_v)


def test_a_regulator_that_watches_a_remote_bus_holds_it(tmp_path):
    network = network_of(
        tmp_path,
        f"{HEAD}new transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[9e3 9e3] xhl=0.1\n"
        "new line.cd c d length=20\nnew load.d bus1=d.2 phases=1 kv=7.2 kw=300\n"
        f"new regcontrol.r transformer=r winding=2 bus=d.2 vreg=123 band=1\n{BASES}",
    )
    (regulator,) = network.regulators
    assert regulator.sensed == (network.node_index["d.2"], -1)
    sensed_v = abs(network.voltage_v[regulator.sensed[0]]) / regulator.pt_ratio
    assert sensed_v == pytest.approx(123, abs=0.5)


@pytest.mark.parametrize(
    ("setting", "note"), [(HUNTING, "hunt"), ("tapnum=3\nset controlmode=off", "stay")]
)
def test_controls_that_hunt_or_are_off_are_noted(tmp_path, setting, note):
    network = network_of(
        tmp_path,
        f"{HEAD}new transformer.r buses=[b c] kvs=[12.47 12.47]\nnew load.c bus1=c\n{BASES}"
        f"new regcontrol.r transformer=r winding=2 vreg=123.3 {setting}\n",
    )
    assert any(note in text for text in network.notes)


def test_ratings_and_lengths_are_those_that_the_model_states(tmp_path):
    text = f"{HEAD}new line.bc b c length=5280 units=ft normamps=100\n{BASES}"
    unrated, rated = network_of(tmp_path, text).elements
    assert unrated.rating_kva == np.inf
    assert (rated.rating_kva, rated.length_km) == pytest.approx((1247 * 3**0.5, 1.609344))


def test_a_model_with_no_solution_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"master\.dss: the power flow does not converge"):
        network_of(tmp_path, f"{HEAD}new generator.g bus1=b kw=9e6 vminpu=0 vmaxpu=99\n{BASES}")


def test_engines_are_used_again_and_pickles_hold_no_caches(tmp_path):
    script = script_of(tmp_path, HEAD + LOAD)
    first, second = build_circuit(script), build_circuit(script)
    assert first is not second
    release_circuit(first)
    network = extract_network(script)
    assert build_circuit(script) is first
    size = len(pickle.dumps(network))
    assert network.node_index and network.live.all()
    assert len(pickle.dumps(network)) == size
