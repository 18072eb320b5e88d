"""The power flow linearised at an operating point: how any reading moves with any input.

The current balance Y V + I(V, s) = I_source is differentiated with respect to the real and
imaginary parts of V, and factored once. A sensitivity is then never formed unless it is asked
for: a product with it, or with its transpose, is one sparse solve.

    model = LinearModel(PowerFlow(network, sites).solve())
    dv_dq = model.sensitivity(model.node_pu(served), model.site_kvar)
    dv_dq @ kvar, dv_dq.T @ prices, dv_dq.dense(rows=worst)

Power drawn is positive, so voltage sensitivities are mostly negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from gridloop_feeders.base.arrays import Indices, Matrix, Phasors, Vector
from gridloop_feeders.powerflow.admittance import Sparse, across, diagonal, pick
from gridloop_feeders.powerflow.solver import OperatingPoint

_BLOCK = 32  # right-hand sides solved at once, which bounds the memory of a dense block
_DEAD_V = 1e-6


@dataclass(frozen=True, eq=False)
class Output:
    """Readings at the operating point, and their derivatives by the state."""

    value: Vector
    rows: Sparse

    def combined(self, weights: Sparse) -> "Output":
        """Return weighted sums of the readings, one for each row of `weights`."""
        return Output(weights @ self.value, weights @ self.rows)

    @staticmethod
    def stack(*outputs: "Output") -> "Output":
        rows = sparse.vstack([output.rows for output in outputs], format="csr")
        return Output(np.concatenate([output.value for output in outputs]), rows)


@dataclass(frozen=True, eq=False)
class Flows:
    """Power into each conductor of one terminal of some elements."""

    element: Indices
    conductor: Indices  # counted from 0, the phases first
    kw: Output
    kvar: Output


class Sensitivity(LinearOperator):
    """The derivative of some readings by some inputs. `@` and `.T @` take vectors or matrices."""

    def __init__(self, model: "LinearModel", rows: Sparse, inputs: Sparse) -> None:
        super().__init__(float, (rows.shape[0], inputs.shape[1]))
        self._model, self._rows, self._inputs = model, rows, sparse.csc_array(inputs)

    def _matmat(self, change: Matrix) -> Matrix:
        return self._rows @ self._model.solve(self._inputs @ change)

    def _rmatmat(self, weights: Matrix) -> Matrix:
        return self._inputs.T @ self._model.solve(self._rows.T @ weights, transposed=True)

    _matvec, _rmatvec = _matmat, _rmatmat

    def dense(self, rows: Indices | None = None, columns: Indices | None = None) -> Matrix:
        """Return a block of the matrix, by one solve for each row or column, whichever is less."""
        left = self._rows if rows is None else self._rows[rows]
        right = self._inputs if columns is None else self._inputs[:, columns]
        transposed = left.shape[0] < right.shape[1]
        if transposed:
            left, right = right.T, left.T
        block = np.empty((left.shape[0], right.shape[1]))
        for first in range(0, right.shape[1], _BLOCK):
            part = slice(first, first + _BLOCK)
            block[:, part] = left @ self._model.solve(right[:, part].toarray(), transposed)
        return np.ascontiguousarray(block.T) if transposed else block


class LinearModel:
    """With `regulating`, the taps move as real numbers to hold every relay's voltage still."""

    def __init__(self, point: OperatingPoint, regulating: bool = False) -> None:
        self.point, self._flow = point, point.model
        self._network = self._flow.network
        self._count = len(point.voltage_v)
        self._matrices = self._flow.matrices(point.switching)
        self._leg_v = self._matrices.legs @ point.voltage_v
        self._step_ratio = self._tap_ratios()
        jacobian = sparse.vstack([self._current_balance(), self._tap_equations(regulating)])
        self._scale = 1 / abs(jacobian).max(axis=1).toarray().ravel()
        self._factors = splu(sparse.csc_array(diagonal(self._scale) @ jacobian))

    # The state is the real parts of the node voltages, their imaginary parts, then the taps.

    def solve(self, right: Matrix, transposed: bool = False) -> Matrix:
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        if transposed:
            return scale * self._factors.solve(right, "T")
        return self._factors.solve(scale * right)

    def sensitivity(self, output: Output, inputs: Sparse) -> Sensitivity:
        """Inputs are matrices, so they can be combined: `model.load_kw @ pattern` is one too."""
        return Sensitivity(self, output.rows, inputs)

    # Inputs. A load's kW and kvar are those at its rated voltage.

    @cached_property
    def site_kw(self) -> Sparse:
        return self._power(self._flow.site_shares, reactive=False)

    @cached_property
    def site_kvar(self) -> Sparse:
        return self._power(self._flow.site_shares, reactive=True)

    @cached_property
    def load_kw(self) -> Sparse:
        return self._power(self._flow.load_shares, reactive=False)

    @cached_property
    def load_kvar(self) -> Sparse:
        return self._power(self._flow.load_shares, reactive=True)

    @cached_property
    def taps(self) -> Sparse:
        """One step of each regulator; while it is `regulating`, one volt on its target."""
        count = len(self._network.regulators)
        return sparse.csr_array(pick(2 * self._count + np.arange(count), len(self._scale)).T)

    # Outputs.

    def node_pu(self, nodes: Indices | None = None) -> Output:
        """Return node voltages, read through the network's gauge."""
        gauge = self._network.gauge
        per_unit = diagonal(1 / np.maximum(gauge.base_v, _DEAD_V)) @ across(gauge, self._count)
        return self._magnitude(per_unit if nodes is None else per_unit[nodes])

    def site_pu(self) -> Output:
        """Return each site's terminal voltage: the mean of its legs'."""
        legs = self._magnitude(diagonal(1 / self._flow.legs.base_v) @ self._matrices.legs)
        return legs.combined(sparse.csr_array(self._flow.site_shares.T))

    def relay_v(self) -> Output:
        """Return what each regulator's relay sees, line-drop compensation included."""
        relays, taps = self._flow.relays, self.point.switching.taps
        voltage_v, count = self.point.voltage_v, len(taps)
        by_tap = np.zeros((count, count), dtype=complex)
        _, amps_by_tap = self._currents_by_state
        for index, regulator in enumerate(self._network.regulators):
            wires = self._flow.admittance.conductors(regulator.element, regulator.sensed_winding)
            amps = amps_by_tap[wires[[regulator.phase]]].toarray()[0]
            by_tap[index] = amps * regulator.compensator_v / regulator.ct_amps
        matrix = relays.matrix(taps, voltage_v)
        return _magnitude(matrix @ voltage_v, self._by_state(matrix, sparse.csr_array(by_tap)))

    def flows(self, elements: Sequence[int] | Indices, terminal: int = 0) -> Flows:
        stack = self._flow.admittance
        each = [stack.conductors(element, terminal) for element in elements]
        wires = np.concatenate([np.zeros(0, np.intp), *each])
        by_voltage, by_tap = (part[wires] for part in self._currents_by_state)
        at = stack.incidence[wires]
        volts, amps = at @ self.point.voltage_v, by_voltage @ self.point.voltage_v
        kva = volts * amps.conj() / 1e3
        rows = diagonal(amps.conj() / 1e3) @ self._by_state(at)
        rows += diagonal(volts / 1e3) @ self._by_state(by_voltage, by_tap).conj()
        conductor = np.concatenate([np.zeros(0, np.intp), *(np.arange(len(w)) for w in each)])
        active, reactive = Output(kva.real, rows.real), Output(kva.imag, rows.imag)
        return Flows(stack.element[wires], conductor, active, reactive)

    def head(self) -> Output:
        """Return two readings: the kW and the kvar that the source supplies."""
        source = self._network.source
        at = pick(source.nodes, self._count)
        volts = at @ self.point.voltage_v
        amps = source.admittance_s @ (source.emf_v - volts)
        kva = volts @ amps.conj() / 1e3
        row = sparse.csr_array(amps.conj()[None, :] / 1e3) @ self._by_state(at)
        row -= sparse.csr_array(volts[None, :] @ source.admittance_s.conj() / 1e3) @ (
            self._by_state(at).conj()
        )
        return Output(np.array([kva.real, kva.imag]), sparse.vstack([row.real, row.imag], "csr"))

    # Derivatives.

    def _by_state(self, by_voltage: Sparse, by_tap: Sparse | None = None) -> Sparse:
        """Return the complex derivative by the state of what is linear in the node voltages."""
        if by_tap is None:
            by_tap = sparse.csr_array((by_voltage.shape[0], len(self._network.regulators)))
        return sparse.hstack([by_voltage, 1j * by_voltage, by_tap], format="csr")

    def _magnitude(self, phasors: Sparse) -> Output:
        return _magnitude(phasors @ self.point.voltage_v, self._by_state(phasors))

    def _tap_ratios(self) -> Sparse:
        """Return the relative change in each conductor's scale for one step of each tap."""
        stack, regulators = self._flow.admittance, self._network.regulators
        ratios = sparse.lil_array((len(regulators), len(stack.node)))
        for index, (regulator, tap) in enumerate(
            zip(regulators, self.point.switching.taps, strict=True)
        ):
            wires = stack.conductors(regulator.element, regulator.winding)
            ratios[index, wires] = -regulator.step_pu / (1 + regulator.step_pu * tap)
        return sparse.csr_array(ratios.T)

    @cached_property
    def _currents_by_state(self) -> tuple[Sparse, Sparse]:
        """Return the derivatives of the conductors' currents by node voltage, and by tap."""
        stack, voltage_v = self._flow.admittance, self.point.voltage_v
        currents = self._matrices.currents
        by_tap = diagonal(currents @ voltage_v) @ self._step_ratio
        by_tap += stack.scaled(self.point.switching) @ (
            diagonal(stack.incidence @ voltage_v) @ self._step_ratio
        )
        return currents, sparse.csr_array(by_tap)

    def _current_balance(self) -> Sparse:
        """A leg draws y(|u|) u, which changes by y du + y' u d|u|."""
        flow, legs, rated_va = self._flow, self._matrices.legs, self.point.rated_va
        magnitude = _magnitude(self._leg_v, self._by_state(legs))
        size_v = np.maximum(magnitude.value, _DEAD_V)
        below, here, above = (
            flow.leg_admittance(rated_va, size_v * (1 + nudge)) for nudge in (-1e-7, 0, 1e-7)
        )
        # The gentler side is taken, since a load model may jump at the edge of its range.
        up, down = above - here, here - below
        slope = np.where(np.abs(up) < np.abs(down), up, down) / (1e-7 * size_v)
        matrix = self._matrices.matrix + legs.T @ diagonal(here) @ legs
        by_tap = flow.admittance.incidence.T @ self._currents_by_state[1]
        balance = self._by_state(matrix, by_tap)
        balance += legs.T @ diagonal(slope * self._leg_v) @ magnitude.rows
        return sparse.vstack([balance.real, balance.imag], format="csr")

    def _tap_equations(self, regulating: bool) -> Sparse:
        """Hold each tap still, or its relay's voltage if it has any say over that."""
        taps, relays = self.point.switching.taps, self._flow.relays
        held = pick(2 * self._count + np.arange(len(taps)), 2 * self._count + len(taps))
        if not regulating or not len(taps):
            return held
        relay = self.relay_v()
        lowest, highest = relays.tap_range.T
        acting = (taps > lowest) & (taps < highest) & (relay.value > relays.target_v / 2)
        # A trace of droop shares the work between regulators in parallel.
        return diagonal(acting.astype(float)) @ relay.rows + diagonal(1 - 0.9999 * acting) @ held

    def _power(self, shares: Sparse, reactive: bool) -> Sparse:
        unit = np.full(len(self._leg_v), 1e3j if reactive else 1e3 + 0j)
        amps = self._flow.leg_admittance(unit, np.abs(self._leg_v)) * self._leg_v
        drawn = -self._matrices.legs.T @ diagonal(amps) @ shares
        no_taps = sparse.csr_array((len(self._network.regulators), shares.shape[1]))
        return sparse.vstack([drawn.real, drawn.imag, no_taps], format="csr")


def _magnitude(phasors: Phasors, by_state: Sparse) -> Output:
    """d|u| = Re(conj(u) du) / |u|, and 0 where there is no voltage."""
    size = np.abs(phasors)
    direction = phasors.conj() / np.maximum(size, _DEAD_V)
    return Output(size, sparse.csr_array((diagonal(direction) @ by_state).real))
