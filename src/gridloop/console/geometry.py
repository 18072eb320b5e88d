"""Where to draw each bus, when the model gives all of their coordinates, some, or none."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridloop_federates.messages.layout import Layout
from gridloop_feeders.base.arrays import Indices, Mask, Matrix

_LEAST_SHARE_KNOWN = 0.2  # with fewer coordinates, a one-line diagram is clearer than a map
_STRAY_SPANS = 20  # a bus this far from the others has a placeholder, such as (0, 0)


@dataclass(frozen=True, eq=False)
class Tree:
    """A spanning forest. The source's tree comes first, and parents come before their children."""

    order: list[int]
    parent: list[int]  # -1 at a root
    depth: list[int]
    children: list[list[int]]  # the one with the longest path below it comes first

    @classmethod
    def of(cls, layout: Layout) -> "Tree":
        count = len(layout.buses)
        neighbours: list[list[int]] = [[] for _ in range(count)]
        for one, other in layout.branches:
            neighbours[one].append(other)
            neighbours[other].append(one)
        order, parent, depth, seen = [], [-1] * count, [0] * count, [False] * count
        children: list[list[int]] = [[] for _ in range(count)]
        for root in (layout.source_bus, *range(count)):
            reached = [] if seen[root] else [root]
            seen[root] = True
            for bus in reached:
                for other in neighbours[bus]:
                    if not seen[other]:
                        seen[other], parent[other], depth[other] = True, bus, depth[bus] + 1
                        children[bus].append(other)
                        reached.append(other)
            order += reached
        height = [0] * count
        for bus in reversed(order):
            children[bus].sort(key=lambda child: -height[child])
            height[bus] = 1 + max((height[child] for child in children[bus]), default=0)
        return cls(order, parent, depth, children)


def place(layout: Layout, tree: Tree) -> tuple[Matrix, bool]:
    """Return each bus's x and y, and whether they form a one-line diagram instead of a map."""
    xy = np.array([point or (np.nan, np.nan) for point in layout.bus_xy], dtype=float)
    known = _trusted(xy)
    if known.sum() < max(_LEAST_SHARE_KNOWN * len(xy), 2) or not np.ptp(xy[known], axis=0).any():
        return _one_line(tree), True
    xy = xy - xy[known].min(axis=0)
    return (xy if known.all() else _fill_in(xy, known, tree)), False


def _trusted(xy: Matrix) -> Mask:
    known = np.isfinite(xy.sum(axis=1))
    if known.sum() >= 10:
        low, middle, high = np.percentile(xy[known], [10, 50, 90], axis=0)
        if span := np.hypot(*(high - low)):
            known &= np.hypot(*(xy - middle).T) < _STRAY_SPANS * span
    return known


def _one_line(tree: Tree) -> Matrix:
    """Run the longest path from left to right, and stack the laterals above and below it.

    Laterals are placed from the far end back, each in the first lane that is free along its whole
    length, so no two lines cross.
    """
    xy = np.column_stack([tree.depth, np.zeros(len(tree.depth))])
    taken = {side: np.zeros(max(tree.depth) + 1) for side in (1, -1)}
    waiting = [(bus, -1) for bus in reversed(tree.order) if tree.parent[bus] < 0]
    while waiting:
        first, side = waiting.pop()
        path = [first]
        while tree.children[path[-1]]:
            path.append(tree.children[path[-1]][0])
        along = slice(max(tree.depth[first] - 1, 0), tree.depth[path[-1]] + 1)
        if first == tree.order[0]:
            side = 0  # the trunk's laterals take whichever side has more room
        else:
            side = side or min(taken, key=lambda choice: taken[choice][along].max())
            taken[side][along] = taken[side][along].max() + 1
            xy[path, 1] = side * taken[side][along.start]
        waiting += [(child, side) for bus in path for child in tree.children[bus][1:]]
    return xy


def _fill_in(xy: Matrix, known: Mask, tree: Tree) -> Matrix:
    """Space missing buses evenly between known ones, and fan out those that only dangle."""
    parent = np.array(tree.parent)
    child = np.flatnonzero(parent >= 0)
    xy = _interpolate(xy, known, child, parent[child])
    anchored, size = known.copy(), np.ones(len(xy))
    for bus in reversed(tree.order):
        if parent[bus] >= 0:
            anchored[parent[bus]] |= anchored[bus]
            size[parent[bus]] += size[bus]
    lengths = np.hypot(*(xy[child] - xy[parent[child]]).T)[anchored[child]]
    extent = float(np.ptp(xy[known], axis=0).max())
    stride = min(0.6 * np.median(lengths[lengths > 0]) if lengths.any() else np.inf, extent / 25)
    heading, opening = np.zeros(len(xy)), np.full(len(xy), 0.8 * np.pi)
    for bus in tree.order:
        if anchored[bus] and parent[bus] >= 0:
            dx, dy = xy[bus] - xy[parent[bus]]
            passes_on = any(anchored[other] for other in tree.children[bus])
            heading[bus] = np.arctan2(dy, dx) + passes_on * np.pi * (bus % 2 - 0.5)
        loose = [other for other in tree.children[bus] if not anchored[other]]
        edge = heading[bus] - opening[bus] / 2
        for other in loose:
            opening[other] = opening[bus] * size[other] / size[loose].sum()
            heading[other], edge = edge + opening[other] / 2, edge + opening[other]
            xy[other] = xy[bus] + stride * np.array(
                [np.cos(heading[other]), np.sin(heading[other])]
            )
    return xy


def _interpolate(xy: Matrix, known: Mask, child: Indices, parent: Indices) -> Matrix:
    """Put each missing bus at the mean of its neighbours."""
    links = sparse.csr_array((np.ones(len(child)), (child, parent)), shape=(len(xy), len(xy)))
    links = links + links.T
    # The small term sends an island with no coordinates at all to the corner of the map.
    laplacian = (sparse.diags_array(links.sum(axis=1) + 1e-9) - links).tocsr()[~known]
    xy = xy.copy()
    xy[~known] = splu(laplacian[:, ~known].tocsc()).solve(-(laplacian[:, known] @ xy[known]))
    return xy
