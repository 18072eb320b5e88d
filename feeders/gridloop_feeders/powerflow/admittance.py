"""A network's admittance matrix at any taps, capacitor steps and switch states.

With every element's primitive matrix on the diagonal of P, and C picking each conductor's node,
Y = Cᵀ D P D C. The diagonal D holds all that moves: a tap scales the conductors of its winding.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridloop_feeders.base.arrays import Indices, Mask, Phasors, Vector
from gridloop_feeders.model.network import GROUND, Network, Ports

Sparse: TypeAlias = sparse.csr_array


@dataclass(frozen=True, eq=False)
class Switching:
    """The position of everything that switches."""

    taps: Vector  # of each regulator; need not be whole numbers
    capacitors: Vector  # share of each that is in service
    closed: Mask  # each element

    @classmethod
    def of(
        cls, network: Network, taps: Vector | None = None, capacitors: Vector | None = None
    ) -> Self:
        """Return these positions, with the model's own for any that is missing or NaN."""

        def known(given: Vector | None, own: Sequence[float]) -> Vector:
            return np.array(own, float) if given is None else np.where(np.isnan(given), own, given)

        return cls(
            known(taps, [regulator.tap for regulator in network.regulators]),
            known(capacitors, [capacitor.on_fraction for capacitor in network.capacitors]),
            np.array([element.is_closed for element in network.elements], dtype=bool),
        )


def pick(nodes: Indices, count: int) -> Sparse:
    """Return the matrix that takes these nodes' entries from a vector; the ground gives 0."""
    rows = np.flatnonzero(nodes != GROUND)
    return sparse.csr_array((np.ones(len(rows)), (rows, nodes[rows])), shape=(len(nodes), count))


def across(ports: Ports, count: int) -> Sparse:
    """Return the matrix that gives the voltage across each port from the node voltages."""
    return pick(ports.plus, count) - pick(ports.minus, count)


def diagonal(values: Vector | Phasors) -> Sparse:
    return sparse.diags_array(values, format="csr", shape=(len(values), len(values)))


class Admittance:
    """The elements of a network, stacked conductor by conductor."""

    def __init__(self, network: Network) -> None:
        self.network = network
        elements = network.elements
        self.count = len(network.node_bus)
        size = np.array([element.nodes.size for element in elements], dtype=np.intp)
        self.first = np.concatenate([[0], np.cumsum(size)])  # each element's first conductor
        self.element = np.repeat(np.arange(len(elements)), size)  # of each conductor
        self.node = np.concatenate([np.zeros(0, np.intp), *(e.nodes.ravel() for e in elements)])
        self.incidence = pick(self.node, self.count)
        width = size[self.element]
        starts = np.concatenate([[0], np.cumsum(width)])
        columns = np.arange(starts[-1]) + np.repeat(self.first[self.element] - starts[:-1], width)
        values = np.concatenate([np.zeros(0, complex), *(e.admittance_s.ravel() for e in elements)])
        self.primitive = sparse.csr_array((values, columns, starts), shape=(len(width),) * 2)

        sources = (network.source, *network.extra_sources)
        self._source_nodes = np.concatenate([source.nodes for source in sources])
        at = pick(self._source_nodes, self.count)
        internal = sparse.block_diag([source.admittance_s for source in sources], format="csr")
        self._supply = at.T @ internal @ at
        self.source_amps: Phasors = at.T @ (internal @ np.concatenate([s.emf_v for s in sources]))

    def conductors(self, element: int, terminal: int) -> Indices:
        """Return the places in the stack of one terminal's conductors."""
        width = self.network.elements[element].nodes.shape[1]
        return self.first[element] + terminal * width + np.arange(width)

    def currents(self, switching: Switching) -> Sparse:
        """Return the matrix that gives the current into each conductor from the node voltages."""
        return self.scaled(switching) @ self.incidence

    def scaled(self, switching: Switching) -> Sparse:
        """Return D P D."""
        scale = diagonal(self.scale(switching))
        return scale @ self.primitive @ scale

    def scale(self, switching: Switching) -> Vector:
        """Return the diagonal of D."""
        scale = switching.closed[self.element].astype(float)
        for regulator, tap in zip(self.network.regulators, switching.taps, strict=True):
            ratio = (1 + regulator.step_pu * regulator.tap) / (1 + regulator.step_pu * tap)
            scale[self.conductors(regulator.element, regulator.winding)] *= ratio
        for capacitor, share in zip(self.network.capacitors, switching.capacitors, strict=True):
            scale[self.first[capacitor.element] : self.first[capacitor.element + 1]] *= share**0.5
        return scale

    def matrix(self, currents: Sparse) -> Sparse:
        """Return the nodal admittance matrix, in siemens, with the sources' own admittance."""
        return sparse.csr_array(self.incidence.T @ currents + self._supply)

    def supplied(self, matrix: Sparse) -> Mask:
        """Return which nodes `matrix` joins to a source."""
        _, island = connected_components(abs(matrix) > 0, directed=False)
        return np.isin(island, island[self._source_nodes])
