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

from gridloop.controller.opf.linearised import (
    SolverFailed,
    Tangent,
    band_squares,
    branch_sizes,
    settle,
)
from gridloop.controller.opf.problem import Answer, Problem
from gridloop.feeders.arrays import Indices, Phasors, Vector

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

    branches, controls, band = _Branches.of(problem), problem.controls, problem.band
    count, size = len(branches.parent), branch_sizes(problem)[1:]
    above = sparse.csr_array(
        (np.ones(count), (np.arange(count), branches.parent)), shape=(count, count + 1)
    )
    r, x, shunt = branches.impedance.real, branches.impedance.imag, branches.shunt
    # A child takes S A / conj(A) from its parent: S itself, unless shunts were folded into A.
    passed = (above.T * (branches.ratio.conj() / branches.ratio)).tocsr()[1:]
    by_square = loads.by_square[1:] + sparse.diags_array(shunt.conj(), offsets=1, shape=above.shape)
    # A spare device keeps these variables from being empty.
    low, high = np.append(controls.low, 0), np.append(controls.high, 0)
    rating = np.append(controls.rating, 1.0)
    unit = cp.Variable((2, len(rating)))
    p, q = cp.multiply(rating, unit[0]), cp.multiply(rating, unit[1])

    def distflow(v: Any, flow_p: Any, flow_q: Any, ell: Any) -> list[Any]:
        out_p, out_q = _times(passed, flow_p, flow_q)
        own_p, own_q = _times(loads.by_dispatch[1:], p[:-1], q[:-1]) if len(controls) else (0, 0)
        own_p = own_p + loads.constant.real[1:] + by_square.real @ square
        own_q = own_q + loads.constant.imag[1:] + by_square.imag @ square
        drop = 2 * (cp.multiply(r, flow_p) + cp.multiply(x, flow_q))
        return [
            v[0] == 1,
            cp.multiply(1 / size, flow_p - cp.multiply(r, ell) - out_p - own_p) == 0,
            cp.multiply(1 / size, flow_q - cp.multiply(x, ell) - out_q - own_q) == 0,
            v[1:] == sending @ v - drop + cp.multiply(r * r + x * x, ell),
        ]

    sending = sparse.csr_array(above * np.abs(branches.ratio[:, None]) ** 2)
    square, scaled = cp.Variable(count + 1), cp.Variable((3, count))
    flow_p, flow_q = cp.multiply(size, scaled[0]), cp.multiply(size, scaled[1])
    ell, w, limited = cp.multiply(size**2, scaled[2]), sending @ square, band_squares(problem)
    constraints = [
        *distflow(square, flow_p, flow_q, ell),
        cp.SOC(scaled[2] + w, cp.vstack([2 * scaled[0], 2 * scaled[1], scaled[2] - w])),
        unit >= np.array([low.real, low.imag]) / np.maximum(rating, 1e-12),
        unit <= np.array([high.real, high.imag]) / np.maximum(rating, 1e-12),
        cp.SOC(np.ones(len(rating)), unit),
    ]
    if len(band.low):
        constraints += [limited @ square >= band.low**2, limited @ square <= band.high**2]
    if modified and len(band.low):
        lossless, flows = cp.Variable(count + 1), cp.Variable((2, count))
        sized = cp.multiply(size, flows[0]), cp.multiply(size, flows[1])
        constraints += [*distflow(lossless, *sized, np.zeros(count))]
        constraints += [limited @ lossless <= band.high**2]

    forms = np.array([problem.model.loss_form(1), *_loss_forms(branches)[1:]])
    # With S = A V_i conj(J), the form's entries multiply v_i, S / A and ℓ.
    cross = 2 * forms[:, 1, 0] / branches.ratio
    loss = forms[:, 0, 0].real @ above @ square + forms[:, 1, 1].real @ ell
    loss = loss + cross.real @ flow_p - cross.imag @ flow_q
    cost = loss + cp.sum(p) - low.real.sum()
    if problem.objective == "import":
        cost = cost + loads.load_constant + loads.load_by_square.real @ square
    charge = np.maximum(LEAST_RESISTANCE_PU - forms[:, 1, 1].real, 0)
    relaxation = cp.Problem(cp.Minimize(100 * (cost + charge @ ell)), constraints)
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
    flow = flow_p.value + 1j * flow_q.value
    return Answer(
        dispatch=(p.value + 1j * q.value)[:-1],
        voltage=_voltages(branches, square.value, flow),
        loss=float(loss.value),
        cost=float(cost.value),
        iterations=relaxation.solver_stats.num_iters,
        gap=max(float(np.max(ell.value - np.abs(flow) ** 2 / w.value)), 0.0),
    )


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
