"""Coordinates for a radial feeder that comes without any."""

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix


def tree_layout(parent: Indices) -> Matrix:
    """Draw a tree as a one-line diagram: the trunk runs east, and each leaf has a row of its own.

    `parent[i] < i` for every bus but the root, bus 0.
    """
    count = len(parent)
    children: list[list[int]] = [[] for _ in range(count)]
    reach, rows = np.zeros(count, int), np.zeros(count, int)
    for bus in range(count - 1, 0, -1):
        children[parent[bus]].append(bus)
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus] + 1)
    xy = np.zeros((count, 2))
    side = np.zeros(count, int)
    used = {1: 0, -1: 0}
    pending = [(0, False)]
    while pending:
        bus, forks = pending.pop()
        if bus:
            above = parent[bus]
            side[bus], rows[bus] = side[above], rows[above]
            if forks:
                side[bus] = side[above] or min(used, key=used.__getitem__)
                used[side[bus]] += 1
                rows[bus] = side[bus] * used[side[bus]]
            xy[bus] = xy[above, 0] + 1, rows[bus] / 2
        # The longest branch goes straight on, and is drawn first so that no line crosses it.
        ranked = sorted(children[bus], key=lambda child: reach[child])
        pending += [(child, child != ranked[-1]) for child in ranked]
    return xy
