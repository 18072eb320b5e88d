"""The multiphase semidefinite relaxation of the branch-flow model.

Gan, Distributed Load Control, section 4.3. Each branch has the matrix

    M = [[v_i, S], [Sᴴ, ℓ]] = y yᴴ,    y = [V_i, J_j],

in which voltages, powers and losses are all linear. Dropping rank one leaves M ⪰ 0.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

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
from gridloop_controller.opf.socp import LEAST_RESISTANCE_PU
from gridloop_feeders.base.arrays import Indices, Matrix, Phasors, Vector

EXACT_RANK_RATIO = 1e-4


def solve_sdp(problem: Problem, *, near: Phasors | None = None) -> Answer | None:
    """Solve the relaxation on a grounded model. None proves that no dispatch is feasible."""
    return settle(problem, _Relaxation(problem).solve, is_exact, near)


def is_exact(answer: Answer) -> bool:
    return answer.gap is not None and answer.gap <= EXACT_RANK_RATIO


@dataclass(frozen=True, eq=False)
class _Block:
    """The matrix of one branch. Its real variables give that of y / scale, which is of order 1."""

    used: Indices  # the parent's nodes that feed the branch
    scale: Vector
    first: int  # its first variable

    def terms(self, left: Phasors, right: Phasors) -> Phasors:
        """Return the entries of left M rightᴴ, row by row, as rows over the block's variables."""
        basis = _basis(len(self.scale))
        terms = np.einsum("ia,abk,jb->ijk", left * self.scale, basis, (right * self.scale).conj())
        return terms.reshape(-1, basis.shape[2])

    def matrix(self, variables: Vector) -> Phasors:
        own = variables[self.first : self.first + len(self.scale) ** 2]
        return _basis(len(self.scale)) @ own * np.outer(self.scale, self.scale)


class _Relaxation:
    """Variables are the blocks' entries, then each device's p and q over its rating."""

    def __init__(self, problem: Problem) -> None:
        self.problem, model = problem, problem.model
        self.sizes = branch_sizes(problem)
        self.blocks: dict[int, _Block] = {}
        self.devices = 0  # the first of their variables
        for index, bus in enumerate(model.buses[1:], start=1):
            used = np.flatnonzero(np.abs(bus.ratio).max(axis=0) > 1e-7)
            scale = np.append(np.ones(len(used)), np.full(bus.size, self.sizes[index]))
            self.blocks[index] = _Block(used, scale, self.devices)
            self.devices += len(scale) ** 2
        self.count = self.devices + 2 * len(problem.controls)
        self.loss, self.charge = np.zeros(self.count), np.zeros(self.count)
        self._assemble()

    def _assemble(self) -> None:
        model = self.problem.model
        offset = np.append(0, np.cumsum(np.diff(model.first) ** 2))
        square, spare, copies, cones = [], [], [], []
        copied: list[int] = []
        for index, block in self.blocks.items():
            bus, width, at = model.buses[index], len(block.used), block.first
            ratio = bus.ratio[:, block.used]
            above, current = np.split(np.eye(len(block.scale), dtype=complex), [width])
            voltage = np.hstack([ratio, -bus.impedance])
            square.append((offset[index], at, block.terms(voltage, voltage)))
            # The power that each node has left for its loads, after shunts and branches.
            delivered = block.terms(voltage, current - bus.shunt @ voltage)[:: bus.size + 1]
            spare.append((model.first[index], at, delivered))
            sent = np.zeros((bus.ratio.shape[1], delivered.shape[1]), complex)
            sent[block.used] = block.terms(above, ratio.T @ current)[:: width + 1]
            spare.append((model.first[bus.parent], at, -sent))
            # Hermitian matrices agree if the sums of their real and imaginary parts do.
            copies.append((len(copied), at, block.terms(above, above)))
            entries = block.used[:, None] * bus.ratio.shape[1] + block.used
            copied.extend(offset[bus.parent] + entries.ravel())
            cones.append(_embedding(len(block.scale)))

            kept = np.append(block.used, bus.ratio.shape[1] + np.arange(bus.size))
            form = model.loss_form(index)[np.ix_(kept, kept)]
            resistance, directions = np.linalg.eigh(form[width:, width:])
            lacking = directions * np.maximum(LEAST_RESISTANCE_PU - resistance, 0)
            charge = current.T @ lacking @ directions.conj().T @ current
            for total, weights in ((self.loss, form), (self.charge, charge)):
                terms = block.terms(weights, np.eye(len(kept), dtype=complex))[:: len(kept) + 1]
                total[at : at + terms.shape[1]] = terms.sum(axis=0).real

        self.square = _place(square, (offset[-1], self.count))
        self.spare = _place(spare, (model.size, self.count))
        mismatch = _place(copies, (len(copied), self.count)) - self.square[copied]
        self.copies = mismatch.real + mismatch.imag
        self.cones = sparse.block_diag([*cones, np.zeros((0, self.count - self.devices))], "csr")

    def solve(self, loads: Tangent) -> Answer | None:
        import clarabel

        problem, model, controls = self.problem, self.problem.model, self.problem.controls
        count = len(controls)
        unit = sparse.eye_array(2 * count, self.count, k=self.devices, format="csr")
        dispatch = sparse.csr_array((unit[0::2] + 1j * unit[1::2]) * controls.rating[:, None])
        weight = 1 / self.sizes[model.node_bus]
        balance = self.spare - loads.by_square @ self.square - loads.by_dispatch @ dispatch
        balance, demand = (balance * weight[:, None]).tocsr()[1:], (loads.constant * weight)[1:]
        limited = (band_squares(problem) @ self.square).real
        rating = np.maximum(np.repeat(controls.rating, 2), 1e-12)
        low, high = (
            np.column_stack([e.real, e.imag]).ravel() / rating
            for e in (controls.low, controls.high)
        )
        pinned = high - low < 1e-9
        circle = sparse.kron(sparse.eye_array(count), [[0, 0], [1, 0], [0, 1]]) @ unit

        # Clarabel takes rows with b - A x in a cone. Only the source's own v is a constant.
        source = np.eye(1, self.copies.shape[0])[0]
        equal = [(self.copies, source), (balance.real, demand.real), (balance.imag, demand.imag)]
        equal.append((unit[pinned], low[pinned]))
        below = [(limited, problem.band.high**2), (-limited, -(problem.band.low**2))]
        below += [(unit[~pinned], high[~pinned]), (-unit[~pinned], -low[~pinned])]
        conic = [
            (-circle, np.tile([1.0, 0, 0], count)),
            (-self.cones, np.zeros(self.cones.shape[0])),
        ]
        cones = [
            clarabel.ZeroConeT(sum(len(bound) for _, bound in equal)),
            clarabel.NonnegativeConeT(sum(len(bound) for _, bound in below)),
            *[clarabel.SecondOrderConeT(3)] * count,
            *(clarabel.PSDTriangleConeT(2 * len(block.scale)) for block in self.blocks.values()),
        ]
        cost, constant = self.loss + dispatch.real.sum(axis=0), -controls.low.real.sum()
        if problem.objective == "import":
            cost = cost + (loads.load_by_square @ self.square).real
            constant += loads.load_constant
        solution = _solve(100 * (cost + self.charge), [*equal, *below, *conic], cones)
        if solution is None:
            return None
        variables = np.array(solution.x)
        voltage, ratio = self._recover(variables)
        return Answer(
            dispatch @ variables,
            voltage,
            float(self.loss @ variables),
            float(cost @ variables + constant),
            solution.iterations,
            gap=ratio,
        )

    def _recover(self, variables: Vector) -> tuple[Phasors, float]:
        """Return the voltages by Gan's Algorithm 4, and the blocks' worst λ₂ / λ₁."""
        model = self.problem.model
        voltage, worst = model.flat_voltage.copy(), 0.0
        for index, block in self.blocks.items():
            bus, matrix, width = model.buses[index], block.matrix(variables), len(block.used)
            above = voltage[model.nodes(bus.parent)]
            current = matrix[width:, :width] @ above[block.used] / np.trace(matrix[:width, :width])
            voltage[model.nodes(index)] = bus.ratio @ above - bus.impedance @ current
            second, first = np.sort(np.abs(np.linalg.eigvalsh(matrix)))[-2:]
            worst = max(worst, float(second / first))
        return voltage, worst


def _solve(cost: Vector, rows: list[tuple[Any, Vector]], cones: list[Any]) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.chordal_decomposition_enable = False  # the blocks are the cliques already
    matrix = sparse.csc_matrix(sparse.vstack([matrix for matrix, _ in rows]))
    bounds = np.concatenate([bound for _, bound in rows])
    empty = sparse.csc_matrix((len(cost), len(cost)))
    # A complex matrix written as a real one has each eigenvalue twice, and the solver's linear
    # systems then need more than its usual regularisation.
    for regularisation in (1e-6, 1e-7, 1e-5):
        settings.static_regularization_constant = regularisation
        solution = clarabel.DefaultSolver(empty, cost, matrix, bounds, cones, settings).solve()
        status = str(solution.status)
        if status.endswith("PrimalInfeasible"):
            return None
        if status.endswith("Solved"):
            return solution
    raise SolverFailed(status)


@cache
def _basis(size: int) -> Phasors:
    """Return B such that B @ x is Hermitian: real parts lie below x's diagonal, imaginary above."""
    units = np.eye(size * size).reshape(size, size, -1)
    real, imag = (mask[:, :, None] * units for mask in (np.tri(size, k=-1), np.tri(size, k=-1).T))
    half = real + 1j * imag
    return half + half.conj().transpose(1, 0, 2) + np.eye(size)[:, :, None] * units


@cache
def _embedding(size: int) -> Matrix:
    """Return the rows that give the real matrix [[Re, -Im], [Im, Re]], packed as Clarabel's."""
    real, imag = _basis(size).real, _basis(size).imag
    whole = np.vstack([np.hstack([real, -imag]), np.hstack([imag, real])])
    column, row = np.tril_indices(2 * size)
    return sparse.csr_array(whole[row, column] * np.where(row == column, 1, 2**0.5)[:, None])


def _place(blocks: list[tuple[int, int, Phasors]], shape: tuple[int, int]) -> sparse.csr_array:
    """Return the sum of dense blocks, each with its top left corner at a row and a column."""
    rows, columns, values = [], [], []
    for top, left, block in blocks:
        row, column = np.nonzero(np.abs(block) > 1e-15)
        rows.append(top + row)
        columns.append(left + column)
        values.append(block[row, column])
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where), shape=shape)
