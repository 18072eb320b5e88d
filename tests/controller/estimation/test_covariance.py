import numpy as np
import pytest

from gridloop import identify_tree
from gridloop_feeders.opendss.engine import build_circuit, release_circuit
from support.models import script_of


@pytest.mark.parametrize("seed", range(4))
def test_a_random_tree_is_found_among_spare_lines(tmp_path, seed):
    rng, buses = np.random.default_rng(seed), 25
    parent = [-1, *(int(rng.integers(max(bus - 5, 0), bus)) for bus in range(1, buses))]
    spare = [tuple(rng.choice(buses, 2, replace=False).tolist()) for _ in range(15)]
    ends = [(parent[bus], bus) for bus in range(1, buses)]
    ends += [pair for pair in spare if pair not in ends and pair[::-1] not in ends]
    ohms = {pair: complex(*rng.uniform(0.1, 0.6, 2)) for pair in ends}
    text = "new circuit.c basekv=10 bus1=0 mvasc3=1e8 mvasc1=1e8\n"
    for bus in range(1, buses):
        z = ohms[parent[bus], bus]
        text += f"new line.{bus} {parent[bus]} {bus} r1={z.real} x1={z.imag} c1=0 c0=0\n"
        text += f"new load.{bus} bus1={bus} kv=10 vminpu=0.5\n"
    dss = build_circuit(script_of(tmp_path, text + "set voltagebases=[10]\ncalcv"))
    kw, kvar = rng.uniform(20, 100, (2, 200, buses)) * np.array([1, 0.4])[:, None, None]
    voltage_pu = []
    for p, q in zip(kw, kvar, strict=True):
        dss.Load.kW, dss.Load.kvar = p[1:], q[1:]
        dss.Solution.Solve()
        voltage_pu.append(dss.BusVMagPU()[::3])
    release_circuit(dss)
    lines = {pair: z / 100 for pair, z in ohms.items()}  # on 1 MVA
    assert identify_tree(np.array(voltage_pu), kw / 1e3, kvar / 1e3, lines).tolist() == parent
