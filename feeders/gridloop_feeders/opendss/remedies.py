"""What is done to a circuit that has a solution, but which OpenDSS does not find as it stands."""

from typing import Any

import numpy as np

from gridloop_feeders.opendss.controls import controls_held, enabled
from gridloop_feeders.opendss.syntax import quote

_INVERTER_CONTROLS = ("InvControl", "ExpControl")
_STRAY_PREFIX = "gridloop_stray_"
_HOLDS_VOLTAGE = 3  # a generator's model
_DAMPING = 3  # a loop converges below a gain of 2, so the first try that does has over 2/3
_MOST_DAMPINGS = 8


def is_solved(dss: Any) -> bool:
    return bool(dss.Solution.Converged and np.isfinite(dss.YNodeVarray()).all())


def give_bases(dss: Any) -> None:
    """Without a base, OpenDSS judges a node's change against its own voltage, which can be noise.

    These bases serve that test alone.
    """
    missing = np.flatnonzero(np.asarray(dss.Bus.kVBase()) <= 0).tolist()
    if missing:
        dss.Solution.SolveDirect()
        names, volts = dss.BusNames(), np.nan_to_num(dss.BusVMag(), posinf=0)
        counts = np.asarray(dss.Bus.NumNodes())
        highest_v = np.maximum.reduceat(np.append(volts, 0), np.cumsum(counts) - counts)
        for bus in missing:
            dss.Command(f"setkvbase {quote(names[bus])} kvln={max(highest_v[bus], 100) / 1e3:.6g}")


def ground_islands(dss: Any) -> int:
    """Give each node with no supply a leak to ground, without which Y can be singular."""
    from scipy.sparse import csc_array
    from scipy.sparse.csgraph import connected_components

    names = dss.YNodeOrder()
    matrix = csc_array(dss.YMatrix.GetCompressedYMatrix(), shape=(len(names), len(names)))
    _, island = connected_components(abs(matrix) > 0, directed=False)
    fed = [node - 1 for s in dss.Vsource if s.Enabled for node in s.NodeRef() if node]
    dead = np.flatnonzero(~np.isin(island, island[fed])).tolist()
    for node in dead:
        _leak(dss, f"leak_{node}", names[node])
    return len(dead)


def damp_generators(dss: Any) -> bool:
    """Solve again with smaller steps in the vars of generators that hold a voltage.

    OpenDSS sizes those steps by the bus's own admittance, so beside a switch they swing for ever.
    Their size does not change the solution. Return whether there now is one.
    """
    holding = [each for each in enabled(dss.Generator) if int(each.Model) == _HOLDS_VOLTAGE]
    factors = [generator.PVFactor for generator in holding]
    for power in (*range(1, _MOST_DAMPINGS + 1), 0) if holding else ():
        for generator, factor in zip(holding, factors, strict=True):
            generator.PVFactor = factor / _DAMPING**power
        dss.Solution.SolveNoControl()
        if is_solved(dss):
            return True
    return False


def ground_stray_nodes(dss: Any) -> None:
    """Give a leak to each node that only an inverter control touches.

    Such a control takes the bus of its first inverter and the phases of its last. The node that
    this may add makes Y singular, and OpenDSS then reports whatever its memory held as converged.
    """
    if not any(enabled(getattr(dss, kind)) for kind in _INVERTER_CONTROLS):
        return
    with controls_held(dss, _INVERTER_CONTROLS):
        dss("makebuslist")
        real = set(dss.NodeNames())
    dss("makebuslist")
    for node in [name for name in dss.NodeNames() if name not in real]:
        _leak(dss, f"{_STRAY_PREFIX}{len(dss.Reactor)}", node)


def drop_stray_nodes(dss: Any) -> None:
    """Take those leaks out again, once the controls are."""
    for reactor in enabled(dss.Reactor):
        if reactor.Name.startswith(_STRAY_PREFIX):
            reactor.Enabled = False


def _leak(dss: Any, name: str, node: str) -> None:
    dss.Command(f"new reactor.{name} phases=1 bus1={quote(node)} r=1e8 x=0")
