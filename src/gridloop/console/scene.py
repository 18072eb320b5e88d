"""What the page is told once about a feeder: its names, its shape and its devices."""

from typing import Any, get_args

import numpy as np

from gridloop.console.geometry import Tree, place
from gridloop_controller.loads.settings import LoadMode
from gridloop_controller.voltage.settings import VoltageMode
from gridloop_federates.messages.layout import Layout

_PHASES = {"1": 0, "2": 1, "3": 2}


def scene(run: str, layout: Layout) -> dict[str, Any]:
    tree = Tree.of(layout)
    xy, schematic = place(layout, tree)
    phase, upstream = _phases(layout, tree)
    offset = layout.start.utcoffset()
    copied = (
        *("name", "step_s", "steps", "buses", "bus_distance_km", "source_bus", "branches", "nodes"),
        *("node_bus", "served", "estimated", "regulators", "inverters", "batteries", "chargers"),
        *("synthetic", "rated", "field", "shadow"),
    )
    return {
        "run": run,
        **{name: getattr(layout, name) for name in copied},
        "start_s": layout.start.timestamp(),
        "offset_s": offset.total_seconds() if offset else 0,
        "xy": np.asarray(xy, "<f4").tobytes(),
        "schematic": schematic,
        "parent": tree.parent,
        "depth": tree.depth,
        "phase": phase,
        "upstream": upstream,
        "modes": {"loads": get_args(LoadMode), "voltage": get_args(VoltageMode)},
    }


def _phases(layout: Layout, tree: Tree) -> tuple[list[int], list[int]]:
    """Return each node's phase (-1 for a neutral), and the node that feeds it (-1 for none).

    Whatever hangs from a single-phase bus is on that phase, so both legs of a split-phase
    secondary count under their primary's.
    """
    conductor = [_PHASES.get(name.rpartition(".")[2], -1) for name in layout.nodes]
    phase, upstream = list(conductor), [-1] * len(conductor)
    at_bus: list[list[int]] = [[] for _ in layout.buses]
    for node, bus in enumerate(layout.node_bus):
        if conductor[node] >= 0:
            at_bus[bus].append(node)
    primary = {bus: node for node, bus in layout.service_feeds}
    for bus in tree.order:
        above = at_bus[tree.parent[bus]] if tree.parent[bus] >= 0 else []
        if bus in primary:
            above = [primary[bus]]
        single = len({phase[node] for node in above}) == 1 and len(at_bus[bus]) < 3
        for node in at_bus[bus]:
            same = [other for other in above if conductor[other] == conductor[node]]
            if single:
                phase[node], same = phase[above[0]], same or above
            upstream[node] = same[0] if same else -1
    return phase, upstream
