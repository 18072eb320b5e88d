"""The voltage that each regulator's relay compares with its band."""

import numpy as np
from scipy import sparse

from gridloop_feeders.base.arrays import Matrix, Phasors, Vector
from gridloop_feeders.model.network import GROUND, Network, Regulator
from gridloop_feeders.powerflow.admittance import Sparse


class Relays:
    """Reads V / PT + (R + jX) I / CT, with I the current into the sensed winding.

    A control that follows its highest or lowest phase has a row for each, and one is picked.
    """

    def __init__(self, network: Network) -> None:
        self._network, regulators = network, network.regulators
        self.target_v: Vector = np.array([r.target_v for r in regulators], dtype=float)
        self.band_v: Vector = np.array([r.band_v for r in regulators], dtype=float)
        self.tap_range: Matrix = np.array([r.tap_range for r in regulators], float).reshape(-1, 2)
        self._phases = [(r, r.phase, r.sensed) for r in regulators]
        self._choices = []
        for index, regulator in enumerate(regulators):
            if regulator.pick != "one":
                self._choices.append((index, len(self._phases), regulator))
                self._phases += [(regulator, *each) for each in enumerate(regulator.candidates)]
        ends = [[*pt, *network.elements[r.element].nodes.ravel()] for r, _, pt in self._phases]
        self._nodes = np.array(sorted({n for row in ends for n in row} - {GROUND}), dtype=np.intp)
        self._taps = np.full(len(regulators), np.nan).tobytes()
        self._rows: Phasors = np.zeros((len(self._phases), len(self._nodes)), dtype=complex)

    def read_v(self, voltage_v: Phasors, taps: Vector) -> Vector:
        """Return each relay's voltage, on its PT's secondary."""
        return np.abs(self._followed(voltage_v, taps) @ voltage_v[self._nodes])

    def matrix(self, taps: Vector, near_v: Phasors | None = None) -> Sparse:
        """Return the matrix that gives each relay's phasor from node voltages near `near_v`."""
        voltage_v = self._network.voltage_v if near_v is None else near_v
        rows = sparse.coo_array(self._followed(voltage_v, taps))
        shape = len(self.target_v), len(self._network.node_bus)
        return sparse.csr_array((rows.data, (rows.row, self._nodes[rows.col])), shape=shape)

    def _followed(self, voltage_v: Phasors, taps: Vector) -> Phasors:
        rows = self._at(taps)
        if not self._choices:
            return rows
        followed = np.arange(len(self.target_v))
        for index, first, regulator in self._choices:
            ends = np.array(regulator.candidates)
            volts = np.abs(np.where(ends == GROUND, 0, voltage_v[ends]) @ [1, -1])
            followed[index] = first + (
                volts.argmax() if regulator.pick == "max" else volts.argmin()
            )
        return rows[followed]

    def _at(self, taps: Vector) -> Phasors:
        if (taps := np.asarray(taps, dtype=float)).tobytes() != self._taps:
            moved = np.flatnonzero(taps != np.frombuffer(self._taps))
            elements = {self._network.regulators[index].element for index in moved}
            self._taps = taps.tobytes()
            for row, phase in enumerate(self._phases):
                if phase[0].element in elements:
                    self._rows[row] = self._row(*phase, taps)
        return self._rows

    def _row(self, regulator: Regulator, phase: int, pt: tuple[int, int], taps: Vector) -> Phasors:
        element = self._network.elements[regulator.element]
        scale = np.ones(element.nodes.shape)
        for other, tap in zip(self._network.regulators, taps, strict=True):
            if other.element == regulator.element:
                scale[other.winding] = (1 + other.step_pu * other.tap) / (1 + other.step_pu * tap)
        at = regulator.sensed_winding * len(scale[0]) + phase
        amps = scale.flat[at] * element.admittance_s[at] * scale.ravel()
        nodes = np.append(element.nodes, pt)
        weights = np.append(
            amps * regulator.compensator_v / regulator.ct_amps,
            np.array([1, -1]) / regulator.pt_ratio,
        )
        return (self._nodes[:, None] == nodes) @ weights
