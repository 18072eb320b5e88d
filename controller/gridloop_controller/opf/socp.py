"""The second-order cone relaxation for balanced feeders, and when it is known to be exact.

Gan, Distributed Load Control, chapter 6. Here S = P + jQ enters a branch's impedance, w is the
squared voltage there, ℓ the squared current and v the squared voltage at its far end:

    v = w - 2 (r P + x Q) + |z|² ℓ,    ℓ w ≥ P² + Q²
"""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from gridloop_controller.opf.linearised import (
    SolverFailed,
    Tangent,
    band_squares,
    branch_sizes,
    settle,
)
from gridloop_controller.opf.problem import Answer, Problem
from gridloop_feeders.base.arrays import Indices, Phasors, Vector

EXACT_CONE_GAP = 1e-4
# A branch without resistance could carry any ℓ for nothing, so it is charged as if it had this.
LEAST_RESISTANCE_PU = 1e-5


@dataclass(frozen=True, eq=False)
class _Branches:
    """One entry for each of the buses 1, 2, ..., n."""

    parent: Indices
    ratio: Phasors
    impedance: Phasors
    shunt: Phasors

    @classmethod
    def of(cls, problem: Problem) -> Self:
        buses = problem.model.buses[1:]
        blocks = np.array([(bus.ratio, bus.impedance, bus.shunt) for bus in buses])
        return cls(np.array([bus.parent for bus in buses]), *blocks.reshape(-1, 3).T)


def solve_socp(
    problem: Problem, *, modified: bool = False, near: Phasors | None = None
) -> Answer | None:
    """Solve the relaxation on a model of one phase. None proves that no dispatch is feasible.

    `modified` is Gan's OPF-m, which keeps the lossless voltages under the upper limit too.
    """
    return settle(problem, lambda loads: relax(problem, loads, modified), is_exact, near)


def is_exact(answer: Answer) -> bool:
    return answer.gap is not None and answer.gap <= EXACT_CONE_GAP


def relax(problem: Problem, loads: Tangent, modified: bool = False) -> Answer | None:
    """Solve the cone program once, with the loads as these linear terms."""
    import cvxpy as cp

    program = _Program(problem, loads)
    constraints = program.constraints() + (program.lossless_limits() if modified else [])
    loss, charge = program.loss()
    cost = loss + cp.sum(program.p) - problem.controls.low.real.sum()
    if problem.objective == "import":
        cost = cost + loads.load_constant + loads.load_by_square.real @ program.v
    relaxation = cp.Problem(cp.Minimize(100 * (cost + charge)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # accuracy is judged by the cone gap
            relaxation.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise SolverFailed(str(error)) from error
    if relaxation.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return None
    if relaxation.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverFailed(relaxation.status)
    flow, square = program.flow_p.value + 1j * program.flow_q.value, program.v.value
    slack = program.ell.value - np.abs(flow) ** 2 / (program.sending @ square)
    return Answer(
        dispatch=(program.p.value + 1j * program.q.value)[:-1],
        voltage=_voltages(program.branches, square, flow),
        loss=float(loss.value),
        cost=float(cost.value),
        iterations=relaxation.solver_stats.num_iters or 0,
        gap=max(float(slack.max()), 0.0),
    )


class _Program:
    """The variables. Those that the solver sees are over the size of their branch or device."""

    def __init__(self, problem: Problem, loads: Tangent) -> None:
        import cvxpy as cp

        self._problem, self._loads, self._size = problem, loads, branch_sizes(problem)[1:]
        self.branches = branches = _Branches.of(problem)
        count = len(branches.parent)
        self._above = sparse.csr_array(
            (np.ones(count), (np.arange(count), branches.parent)), shape=(count, count + 1)
        )
        self.sending = sparse.csr_array(self._above * np.abs(branches.ratio[:, None]) ** 2)
        self._limited = band_squares(problem)
        # A spare device keeps these variables from being empty.
        self._rating = np.append(np.maximum(problem.controls.rating, 1e-12), 1.0)
        self._unit, self._scaled = cp.Variable((2, len(self._rating))), cp.Variable((3, count))
        self.v: Any = cp.Variable(count + 1)
        self.p, self.q = _rows_times(self._unit, self._rating, self._rating)
        self.flow_p, self.flow_q, self.ell = _rows_times(
            self._scaled, self._size, self._size, self._size**2
        )

    def constraints(self) -> list[Any]:
        import cvxpy as cp

        controls, band, scaled = self._problem.controls, self._problem.band, self._scaled
        low, high = (np.append(end, 0) / self._rating for end in (controls.low, controls.high))
        w, limited = self.sending @ self.v, self._limited @ self.v if len(band.low) else None
        return [
            *self._distflow(self.v, self.flow_p, self.flow_q, self.ell),
            cp.SOC(scaled[2] + w, cp.vstack([2 * scaled[0], 2 * scaled[1], scaled[2] - w])),
            self._unit >= np.array([low.real, low.imag]),
            self._unit <= np.array([high.real, high.imag]),
            cp.SOC(cp.Constant(np.ones(len(self._rating))), self._unit),
            *([] if limited is None else [limited >= band.low**2, limited <= band.high**2]),
        ]

    def lossless_limits(self) -> list[Any]:
        import cvxpy as cp

        high, size = self._problem.band.high, self._size
        v = cp.Variable(len(size) + 1)
        flow_p, flow_q = _rows_times(cp.Variable((2, len(size))), size, size)
        limits = [self._limited @ v <= high**2] if len(high) else []
        return self._distflow(v, flow_p, flow_q, 0 * size) + limits

    def loss(self) -> tuple[Any, Any]:
        """Return the loss, and the charge on branches without resistance."""
        forms = _loss_forms(self.branches)
        forms[0] = self._problem.model.loss_form(1)
        # With S = A V_i conj(J), a form's entries multiply v_i, S / A and ℓ.
        cross, resistance = 2 * forms[:, 1, 0] / self.branches.ratio, forms[:, 1, 1].real
        loss = forms[:, 0, 0].real @ self._above @ self.v + resistance @ self.ell
        loss = loss + cross.real @ self.flow_p - cross.imag @ self.flow_q
        return loss, np.maximum(LEAST_RESISTANCE_PU - resistance, 0) @ self.ell

    def _distflow(self, v: Any, flow_p: Any, flow_q: Any, ell: Any) -> list[Any]:
        import cvxpy as cp

        branches, loads, weight = self.branches, self._loads, 1 / self._size
        r, x = branches.impedance.real, branches.impedance.imag
        # A child takes S conj(A) / A from its parent: S itself, unless shunts were folded into A.
        passed = (self._above.T * (branches.ratio.conj() / branches.ratio)).tocsr()[1:]
        shunts = sparse.diags_array(branches.shunt.conj(), offsets=1, shape=self._above.shape)
        by_square = loads.by_square[1:] + shunts
        by_dispatch = sparse.hstack([loads.by_dispatch[1:], sparse.csr_array((len(r), 1))], "csr")
        out_p, out_q = _times(passed, flow_p, flow_q)
        own_p, own_q = _times(by_dispatch, self.p, self.q)
        own_p = own_p + loads.constant.real[1:] + by_square.real @ self.v
        own_q = own_q + loads.constant.imag[1:] + by_square.imag @ self.v
        drop = 2 * (cp.multiply(r, flow_p) + cp.multiply(x, flow_q))
        return [
            v[0] == 1,
            cp.multiply(weight, flow_p - cp.multiply(r, ell) - out_p - own_p) == 0,
            cp.multiply(weight, flow_q - cp.multiply(x, ell) - out_q - own_q) == 0,
            v[1:] == self.sending @ v - drop + cp.multiply(r * r + x * x, ell),
        ]


def _rows_times(variable: Any, *scales: Vector) -> list[Any]:
    import cvxpy as cp

    return [cp.multiply(scale, variable[row]) for row, scale in enumerate(scales)]


def _times(matrix: sparse.csr_array, real: Any, imag: Any) -> tuple[Any, Any]:
    return matrix.real @ real - matrix.imag @ imag, matrix.imag @ real + matrix.real @ imag


def _loss_forms(branches: _Branches) -> Phasors:
    """Return `BranchFlow.loss_form` of every branch at once."""
    voltage = np.column_stack([branches.ratio, -branches.impedance])
    forms = voltage.conj()[:, :, None] * branches.shunt[:, None, None] * voltage[:, None, :]
    forms[:, 1] -= voltage
    forms[:, 1, 0] += branches.ratio.conj()
    return (forms + forms.conj().transpose(0, 2, 1)) / 2


def _voltages(branches: _Branches, square: Vector, flow: Phasors) -> Phasors:
    """Give each voltage the angle that the flows imply."""
    sent = np.abs(branches.ratio) ** 2 * square[branches.parent]
    shift = np.angle(branches.ratio * (sent - branches.impedance * flow.conj()))
    angle = [0.0]
    for parent, step in zip(branches.parent.tolist(), shift.tolist(), strict=True):
        angle.append(angle[parent] + step)
    return np.append(np.sqrt(np.maximum(square, 0)) * np.exp(1j * np.array(angle)), 0)


def c1_margin(problem: Problem, lowest_pu: float) -> float:
    """Return the factor by which inverters and capacitors could grow before condition C1 fails.

    Above 1, the relaxation is exact unless an upper voltage limit binds, and OPF-m always is
    (Gan, Theorems 6.2 and 6.5). The model should still have every bus that is not a switch's.
    """
    branches, controls, devices = _Branches.of(problem), problem.controls, problem.devices
    count = len(branches.parent) + 1
    fixed, growing = np.zeros(count, complex), np.zeros(count, complex)
    np.subtract.at(fixed, problem.loads.plus, problem.loads.power)
    fixed[1:] -= branches.shunt.conj()
    is_inverter = controls.high.imag > 0
    most = controls.rating * np.where(is_inverter, 1 + 1j, 1j)
    np.add.at(growing, devices.plus, devices.power * most[devices.owner])
    for bus in range(count - 1, 0, -1):
        fixed[branches.parent[bus - 1]] += fixed[bus]
        growing[branches.parent[bus - 1]] += growing[bus]
    parent, impedance = np.append(0, branches.parent), np.append(0, branches.impedance)

    def holds(factor: float) -> bool:
        reverse = fixed + factor * growing
        p, q = np.maximum(reverse.real, 0), np.maximum(reverse.imag, 0)
        bus = np.flatnonzero((impedance.real > 0) & (impedance.imag > 0))
        vector = impedance[bus]  # carried up toward the source through each branch's matrix A
        while len(bus := parent[bus]):
            bus, vector = bus[bus > 0], vector[bus > 0]
            pushed = p[bus] * vector.real + q[bus] * vector.imag
            vector = vector - 2 / lowest_pu**2 * impedance[bus] * pushed
            if np.any((vector.real <= 0) | (vector.imag <= 0)):
                return False
        return True

    if holds(1e6):
        return np.inf
    good, bad = 0.0, 1e6
    while bad - good > 1e-5 * max(good, 1):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
