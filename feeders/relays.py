"""The voltage that each regulator's relay compares with its band."""

import numpy as np
from scipy import sparse

from gridloop.feeders.admittance import Sparse
from gridloop.feeders.arrays import Matrix, Phasors, Vector
from gridloop.feeders.network import GROUND, Network, Regulator


class Relays:
    """Reads V / PT + (R + jX) I / CT, with I the current into the regulated winding."""

    def __init__(self, network: Network) -> None:
        self._network, regulators = network, network.regulators
        self.target_v: Vector = np.array([r.target_v for r in regulators], dtype=float)
        self.band_v: Vector = np.array([r.band_v for r in regulators], dtype=float)
        self.tap_range: Matrix = np.array([r.tap_range for r in regulators], float).reshape(-1, 2)
        ends = [[*r.sensed, *network.elements[r.element].nodes.ravel()] for r in regulators]
        self._nodes = np.array(sorted({n for row in ends for n in row} - {GROUND}), dtype=np.intp)
        self._taps = b"unread"
        self._rows: Phasors = np.zeros((0, 0), dtype=complex)

    def read_v(self, voltage_v: Phasors, taps: Vector) -> Vector:
        """Return each relay's voltage, on its PT's secondary."""
        return np.abs(self._at(taps) @ voltage_v[self._nodes])

    def matrix(self, taps: Vector) -> Sparse:
        """Return the matrix that gives each relay's phasor from the node voltages."""
        rows = sparse.coo_array(self._at(taps))
        shape = len(self.target_v), len(self._network.node_bus)
        return sparse.csr_array((rows.data, (rows.row, self._nodes[rows.col])), shape=shape)

    def _at(self, taps: Vector) -> Phasors:
        if taps.tobytes() != self._taps:
            self._taps = taps.tobytes()
            rows = [self._row(regulator, taps) for regulator in self._network.regulators]
            self._rows = np.array(rows, dtype=complex).reshape(len(rows), len(self._nodes))
        return self._rows

    def _row(self, regulator: Regulator, taps: Vector) -> Phasors:
        element = self._network.elements[regulator.element]
        scale = np.ones(element.nodes.shape)
        for other, tap in zip(self._network.regulators, taps, strict=True):
            if other.element == regulator.element:
                scale[other.winding] = (1 + other.step_pu * other.tap) / (1 + other.step_pu * tap)
        at = regulator.winding * scale.shape[1] + regulator.phase
        amps = scale.flat[at] * element.admittance_s[at] * scale.ravel()
        nodes = np.append(element.nodes, regulator.sensed)
        weights = np.append(
            amps * regulator.compensator_v / regulator.ct_amps,
            np.array([1, -1]) / regulator.pt_ratio,
        )
        return (self._nodes[:, None] == nodes) @ weights
