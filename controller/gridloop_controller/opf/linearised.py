"""What the two relaxations share: loads as linear terms, and the loop that settles them.

A constant-power or constant-impedance wye load is linear in v = V Vᴴ as it stands. Any other load
is replaced by its tangent, and the relaxation is solved again until the tangent is taken at the
answer's own voltages.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gridloop_controller.opf.problem import Answer, Problem
from gridloop_feeders.base.arrays import Indices, Phasors
from gridloop_feeders.model.network import GROUND
from gridloop_feeders.powerflow.branchflow.model import BranchFlow
from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward, leg_power

SETTLED_PU = 2e-5  # of the feeder's load, between the tangents and the loads themselves
MAX_ROUNDS = 5


class SolverFailed(Exception):
    """The conic solver gave neither an answer nor a proof that there is none."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """Nodes draw `constant + by_square @ v + by_dispatch @ dispatch`.

    `v` lists the entries of each bus's V Vᴴ, row by row. With `load_constant` and `load_by_square`
    it also gives the loads' total power.
    """

    constant: Phasors
    by_square: sparse.csr_array
    by_dispatch: sparse.csr_array
    load_constant: float
    load_by_square: Phasors

    def node_power(self, square: Phasors, dispatch: Phasors) -> Phasors:
        return self.constant + self.by_square @ square + self.by_dispatch @ dispatch


def settle(
    problem: Problem,
    relax: Callable[[Tangent], Answer | None],
    is_exact: Callable[[Answer], bool],
    near: Phasors | None = None,
) -> Answer | None:
    """Solve a relaxation, from tangents at the dispatch `near`. None means it is infeasible."""
    model, sweep = problem.model, BackwardForward(problem.model)

    def tangent_at(dispatch: Phasors) -> Tangent:
        flow = sweep.solve(problem.draws(dispatch))
        return tangent(problem, flow.voltage if flow.converged else model.flat_voltage, dispatch)

    used = tangent_at(problem.controls.idle if near is None else near)
    rounds = 0
    while (answer := relax(used)) is not None:
        fresh, rounds = tangent_at(answer.dispatch), rounds + 1
        at = squares(model, answer.voltage), answer.dispatch
        if np.abs(fresh.node_power(*at) - used.node_power(*at)).sum() < SETTLED_PU:
            break
        if rounds == MAX_ROUNDS or (rounds > 1 and not is_exact(answer)):
            return replace(answer, converged=False)
        used = fresh
    return answer


def tangent(problem: Problem, voltage: Phasors, dispatch: Phasors) -> Tangent:
    model, legs = problem.model, problem.draws(dispatch)
    loads, count = len(problem.loads), len(legs)
    power, slope = leg_power(legs, voltage)
    across = legs.across(voltage)
    size = np.abs(across) ** 2
    relative = sparse.diags_array(1 / size, shape=(count, count))
    # A leg's power divides between its ends as V[plus] conj(u) to -V[minus] conj(u).
    ends = [
        (legs.plus, relative @ products(model, legs.plus, legs.plus, legs.minus)),
        (legs.minus, relative @ products(model, legs.minus, legs.minus, legs.plus)),
    ]
    growth = ends[0][1] + ends[1][1]  # |u|² over its present value
    fixed = np.where(np.arange(count) < loads, power - slope / 2, 0)
    shares = sparse.csr_array(
        (problem.devices.power, (np.arange(loads, count), problem.devices.owner)),
        shape=(count, len(dispatch)),
    )
    now = squares(model, voltage)
    constant, by_square, by_dispatch = 0, 0, 0
    for nodes, part in ends:
        split, into = part @ now, _spread(nodes, model.size)
        constant = constant + into @ (split * fixed)
        by_square = by_square + into @ (
            part * power[:, None] + growth * (split * (slope / 2 - power))[:, None]
        )
        by_dispatch = by_dispatch + into @ (shares * split[:, None])
    return Tangent(
        constant,  # type: ignore[arg-type]
        _without_dust(by_square),
        _without_dust(by_dispatch),
        float(fixed.real.sum()),
        (slope.real / 2) @ growth,
    )


def products(model: BranchFlow, node: Indices, plus: Indices, minus: Indices) -> sparse.csr_array:
    """Return the matrix that gives V[node] conj(V[plus] - V[minus]) from the entries of V Vᴴ."""
    sizes = np.diff(model.first)
    offset, bus = np.append(0, np.cumsum(sizes**2)), model.node_bus[node]
    row = offset[bus] + (node - model.first[bus]) * sizes[bus] - model.first[bus]

    def entries(other: Indices) -> sparse.csr_array:
        at = np.flatnonzero((node != GROUND) & (other != GROUND))
        shape = len(node), offset[-1]
        return sparse.csr_array((np.ones(len(at)), (at, (row + other)[at])), shape=shape)

    return entries(plus) - entries(minus)


def band_squares(problem: Problem) -> sparse.csr_array:
    """Return the matrix that gives the square of each limited voltage from the entries of V Vᴴ."""
    model, plus, minus = problem.model, problem.band.plus, problem.band.minus
    both = products(model, plus, plus, minus) + products(model, minus, minus, plus)
    return sparse.csr_array(both * problem.band.scale[:, None] ** 2)


def squares(model: BranchFlow, voltage: Phasors) -> Phasors:
    width = np.diff(model.first)[model.node_bus]
    row = np.repeat(np.arange(model.size), width)
    column = np.arange(len(row)) - (np.cumsum(width) - width - model.first[model.node_bus])[row]
    return voltage[row] * voltage[column].conj()


def branch_sizes(problem: Problem) -> np.ndarray:
    """Return the most power that each branch can carry, which is the scale of its variables."""
    model, legs = problem.model, problem.draws(problem.controls.rating.astype(complex))
    sizes = np.bincount(model.node_bus[legs.plus], np.abs(legs.power), len(model.buses)) + 0.0
    for index in range(len(sizes) - 1, 0, -1):
        bus = model.buses[index]
        sizes[index] += np.abs(bus.shunt).sum()
        sizes[bus.parent] += sizes[index]
    return np.maximum(sizes, 1e-4 * max(sizes[0], 1e-2))


def _spread(nodes: Indices, count: int) -> sparse.csr_array:
    at = np.flatnonzero(nodes != GROUND)
    return sparse.csr_array((np.ones(len(at)), (nodes[at], at)), shape=(count, len(nodes)))


def _without_dust(matrix: sparse.sparray) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    matrix.data[np.abs(matrix.data) < 1e-14] = 0
    matrix.eliminate_zeros()
    return matrix
