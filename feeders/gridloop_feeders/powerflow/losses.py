"""Losses of lines and transformers from the node voltages alone.

An element with symmetric admittance Y loses Re(v* Y v) = v* Re(Y) v. One sparse product gives the
feeder's total, many times faster than asking OpenDSS for each element's.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridloop_feeders.base.arrays import Mask, Phasors, Vector
from gridloop_feeders.model.network import GROUND, Network


class SolvedVoltages(NamedTuple):
    """A solved power flow. `taps` and `closed` stay the same objects until they change."""

    voltage_v: Phasors
    taps: Vector
    closed: Mask
    # The admittance of each element that protection has opened, perhaps on only some phases.
    # These are not `closed`.
    tripped_s: Mapping[int, Phasors] = MappingProxyType({})

    def tripped_amps(self, network: Network) -> dict[int, tuple[Phasors, Phasors]]:
        """Return the voltage and current at each conductor of those elements."""
        grounded_v = np.append(self.voltage_v, 0) if self.tripped_s else self.voltage_v
        volts = {i: grounded_v[network.elements[i].nodes.ravel()] for i in self.tripped_s}
        return {index: (volts[index], self.tripped_s[index] @ volts[index]) for index in volts}


class Losses:
    def __init__(self, network: Network) -> None:
        self._network = network
        elements = network.elements
        wires = [element.nodes.ravel() for element in elements]
        sizes = np.array([len(nodes) for nodes in wires], np.intp)
        self._first_wire = np.cumsum(sizes) - sizes
        self._element = np.repeat(np.arange(len(elements)), sizes)
        node = np.concatenate([np.zeros(0, np.intp), *wires])
        owner = np.repeat(np.arange(len(elements)), sizes**2)
        within = np.arange(len(owner)) - (np.cumsum(sizes**2) - sizes**2)[owner]
        row, column = np.divmod(within, sizes[owner]) + self._first_wire[owner]
        conductance = np.concatenate([[], *(each.admittance_s.real.ravel() for each in elements)])
        kept = (node[row] != GROUND) & (node[column] != GROUND) & (conductance != 0)
        self._row, self._column, self._conductance = row[kept], column[kept], conductance[kept]
        count = len(network.node_bus)
        cells, self._cell = np.unique(
            node[self._row] * count + node[self._column], return_inverse=True
        )
        starts = np.searchsorted(cells, np.arange(count + 1) * count)
        self._matrix = sparse.csr_array(
            (np.zeros(len(cells)), cells % count, starts), shape=(count, count)
        )
        self._state: tuple[Vector | None, Mask | None] = (None, None)

    def kw(self, flows: Sequence[SolvedVoltages]) -> Vector:
        """Return the losses of each flow. How flows are batched does not change a digit."""
        watts = []
        for _, group in groupby(flows, lambda flow: (id(flow.taps), id(flow.closed))):
            voltages_v, (taps, *_), (closed, *_), _ = zip(*group, strict=True)
            if taps is not self._state[0] or closed is not self._state[1]:
                self._assemble(taps, closed)
            parts = np.array(voltages_v).T.copy().view(float)  # a real, then an imaginary column
            sums = (parts * (self._matrix @ parts)).sum(axis=0)
            watts.append(sums[::2] + sums[1::2])
        tripped = (flow.tripped_amps(self._network).values() for flow in flows)
        tripped_w = np.array([sum(np.vdot(*pair).real for pair in each) for each in tripped])
        return (np.concatenate(watts) + tripped_w) / 1e3

    def _assemble(self, taps: Vector, closed: Mask) -> None:
        self._state = (taps, closed)
        scale = closed[self._element].astype(float)
        for regulator, tap in zip(self._network.regulators, taps, strict=True):
            conductors = self._network.elements[regulator.element].nodes.shape[1]
            start = self._first_wire[regulator.element] + regulator.winding * conductors
            ratio = (1 + regulator.tap * regulator.step_pu) / (1 + tap * regulator.step_pu)
            scale[start : start + conductors] = ratio
        weights = self._conductance * scale[self._row] * scale[self._column]
        self._matrix.data[:] = np.bincount(self._cell, weights, len(self._matrix.data))
