"""Groups the served nodes into zones that answer the inverters alike.

A zone is watched through its highest and lowest measured voltage, and steered through the mean of
its nodes' sensitivities. So the work of a step is linear in the size of the feeder, and needs no
sparse solve. On a feeder with fewer nodes than zones, each node is a zone.
"""

import numpy as np
from scipy import sparse

from gridloop_controller.voltage.response import FeederResponse
from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.network import DEAD_PU
from gridloop_feeders.powerflow.linear import Output

_PROBES = 24
_ROUNDS = 4
_APART = 100.0  # so that no zone straddles a regulator


class Zones:
    """Matrices have a row for each zone, then one for each regulator's relay, all in pu."""

    def __init__(self, feeder: FeederResponse, most: int, regulating: bool = True) -> None:
        """`regulating` says that the regulators follow their relays."""
        grid, response = feeder.grid, feeder.typical
        model, served = response.model, grid.served
        nodes = model.node_pu(served)
        zone: Indices = np.arange(len(served))
        if len(served) > most:
            zone = _cluster(_signatures(feeder, nodes), most)
        size = np.bincount(zone)
        self.count = len(size)
        self._nodes = served[np.argsort(zone, kind="stable")]
        self._starts = np.cumsum(size) - size
        means = sparse.csr_array((1 / size[zone], (zone, np.arange(len(zone)))))
        target_v = np.array([r.target_v for r in grid.network.regulators], dtype=float)
        relays = model.relay_v().combined(sparse.csr_array(np.diag(1 / target_v)))
        watched = Output.stack(nodes.combined(means), relays)
        self.per_kvar: Matrix = model.sensitivity(watched, response.kvar).dense().astype(np.float32)
        self.per_kw: Matrix = model.sensitivity(watched, response.kw).dense().astype(np.float32)
        self.per_tap: Matrix = model.sensitivity(watched, model.taps).dense()
        tap_per_relay = np.linalg.pinv(self.per_tap[self.count :], rcond=1e-3)
        self.follows_relays: Matrix = self.per_tap[: self.count] @ tap_per_relay * regulating
        of_node, of_site = (
            np.zeros(len(grid.network.node_bus), np.intp),
            np.zeros(len(grid.sites), np.intp),
        )
        of_node[served] = zone
        of_site[grid.site_legs.site] = of_node[grid.site_legs.plus]
        self.of_inverter: Indices = of_site[grid.inverters.site]

    def read(self, voltage_pu: Vector) -> tuple[Vector, Vector, int]:
        """Return each zone's highest and lowest voltage, and how many nodes were read."""
        pu = voltage_pu[self._nodes]
        if pu.min() > DEAD_PU:  # false if any is NaN
            read = len(pu)
        else:
            read = int(np.count_nonzero(~np.isnan(pu)))
            pu[pu <= DEAD_PU] = np.nan
        return np.fmax.reduceat(pu, self._starts), np.fmin.reduceat(pu, self._starts), read

    def nodes_of(self, zone: int) -> Indices:
        return np.split(self._nodes, self._starts[1:])[zone]

    def lasting(self, sensitivity: Matrix) -> Matrix:
        """Return what is left of each zone's sensitivity once the regulators have answered."""
        return sensitivity[: self.count] - self.follows_relays @ sensitivity[self.count :]


def _signatures(feeder: FeederResponse, nodes: Output) -> Matrix:
    """Return each node's answer to random patterns of vars, and to each regulator's tap."""
    response, kva = feeder.typical, feeder.grid.inverters.kva
    patterns = np.random.default_rng(0).standard_normal((len(kva), _PROBES))
    # Scaled so that a distance is the most that the whole fleet can move two nodes apart.
    patterns *= np.sqrt(kva * kva.sum() / _PROBES)[:, None]
    by_vars = response.model.sensitivity(nodes, response.kvar) @ patterns
    by_taps = response.model.sensitivity(nodes, response.model.taps).dense()
    return np.hstack([by_vars, _APART * by_taps])


def _cluster(points: Matrix, count: int) -> Indices:
    """Return each point's cluster, by k-means from the points that lie farthest apart."""
    squares = np.einsum("ij,ij->i", points, points)
    seeds, distance = [0], np.full(len(points), np.inf)
    for _ in range(count - 1):
        seed = seeds[-1]
        distance = np.minimum(distance, squares - 2 * points @ points[seed] + squares[seed])
        seeds.append(int(np.argmax(distance)))
    centres = points[seeds]
    for _ in range(_ROUNDS):
        nearest = np.argmax(points @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)
        cluster = np.unique(nearest, return_inverse=True)[1]
        members = sparse.csr_array((np.ones(len(points)), (cluster, np.arange(len(points)))))
        centres = members @ points / members.sum(axis=1)[:, None]
    return cluster
