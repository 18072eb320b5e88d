"""The route of an invented feeder: a tree of streets that fans out from its substation."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Streets:
    """Pole 0 is the root, and every other pole comes after its parent."""

    parent: Indices
    xy: Matrix  # in spans

    @property
    def span(self) -> Vector:
        return np.hypot(*(self.xy - self.xy[self.parent]).T)

    def below(self, values: Vector) -> Vector:
        """Return the sum of `values` over each pole and all those that it supplies."""
        total, parent = values.tolist(), self.parent.tolist()
        for pole in range(len(total) - 1, 0, -1):
            total[parent[pole]] += total[pole]
        return np.array(total)

    def along(self, values: Vector) -> Vector:
        """Return the sum of `values` over the path from the root to each pole."""
        total, parent = values.tolist(), self.parent.tolist()
        for pole in range(1, len(total)):
            total[pole] += total[parent[pole]]
        return np.array(total)

    def path_to(self, pole: int) -> Indices:
        path = []
        while pole:
            path.append(pole)
            pole = int(self.parent[pole])
        return np.array(path[::-1], np.intp)


def grow_streets(poles: int, half_angle: float, rng: np.random.Generator) -> Streets:
    """Grow a tree eastwards within a wedge.

    The routes are the shortest paths over a street grid whose blocks have random costs. Such
    paths merge into a few trunks with many short laterals, as a real feeder's do.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    slope = np.tan(half_angle)
    length = int(np.sqrt(2 * poles / slope)) + 3
    width = int(length * slope) + 1
    x, y = np.meshgrid(np.arange(length), np.arange(-width, width + 1), indexing="ij")
    inside = np.abs(y) <= x * slope
    cell = np.cumsum(inside).reshape(inside.shape) - 1
    east, north = inside[:-1] & inside[1:], inside[:, :-1] & inside[:, 1:]
    first = np.concatenate([cell[:-1][east], cell[:, :-1][north]])
    second = np.concatenate([cell[1:][east], cell[:, 1:][north]])
    size = int(inside.sum())
    blocks = coo_array((0.05 + rng.exponential(size=len(first)), (first, second)), (size, size))
    cost, before = dijkstra(blocks.tocsr(), directed=False, indices=0, return_predecessors=True)
    nearest = np.argsort(cost, kind="stable")[:poles]
    rank = np.zeros(size, np.intp)
    rank[nearest] = np.arange(poles)
    xy = np.column_stack([x[inside], y[inside]])[nearest] + rng.uniform(-0.22, 0.22, (poles, 2))
    return Streets(rank[np.maximum(before[nearest], 0)], xy - xy[0])
