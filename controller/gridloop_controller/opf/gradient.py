"""Gradient projection on the multiphase power flow (Gan, Distributed Load Control, chapter 5).

Only the devices' powers are variables. A sweep gives the voltages that follow from them, so every
iterate is a true power flow, and once one is inside the limits all later ones are. A second sweep,
of prices, gives the exact gradient. Gan keeps the limits with a barrier, whose curvature stalls
the steps as it sharpens; here each step is projected onto the tangents of the nearest limits.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridloop_controller.opf.derivatives import Derivatives
from gridloop_controller.opf.problem import Answer, Problem
from gridloop_controller.opf.projection import SOFTNESS, project, project_within
from gridloop_feeders.base.arrays import Indices, Phasors, Vector
from gridloop_feeders.powerflow.branchflow.kernels import two_passes
from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward, Flow

MARGIN_PU = 2e-6  # steps aim this far inside the limits
_MEMORY = 4  # a step must improve on the worst of this many iterates
_NEW_LIMITS = 6  # taken in at once
_MOST_LIMITS = 240  # with more than this in play, steps are shortened rather than projected again


class Collapsed(Exception):
    """The power flow has no solution at the starting point."""


@dataclass(frozen=True, eq=False)
class Guards:
    """Further limits, on the magnitudes of `rows` times the node voltages."""

    rows: sparse.csr_array
    low: Vector
    high: Vector


@dataclass(frozen=True, eq=False)
class Iterate:
    dispatch: Phasors
    flow: Flow
    cost: float
    ports: Phasors  # the limited voltages
    excess: Vector  # under each lower limit, then over each upper one, with the margin
    feasible: bool
    merit: float


class Gradient:
    """Solves problems on one model. Each starts from the answer to the one before."""

    def __init__(
        self, sweep: BackwardForward, tolerance: float = 5e-4, max_iterations: int = 400
    ) -> None:
        """Stop once several steps together gain less than `tolerance`, as a share of the loss."""
        self._sweep, self._tolerance, self._max_iterations = sweep, tolerance, max_iterations
        self._metric: Vector | None = None
        self.start: Phasors | None = None
        self._voltage: Phasors | None = None
        self._length, self._crowded = 1.0, False

    def solve(self, problem: Problem, guards: Guards | None = None) -> Answer:
        """Return a local optimum; if the limits cannot be met, what comes nearest to them."""
        points = self.iterates(problem, guards)
        best, merits, converged = next(points), [], True
        for point in points:
            merits.append(best.merit)
            best = (
                point
                if (not point.feasible, point.merit) < (not best.feasible, best.merit)
                else best
            )
            stake = (
                best.flow.loss + problem.controls.curtailed(best.dispatch) + best.merit - best.cost
            )
            if len(merits) >= _MEMORY and merits[-_MEMORY] - best.merit < self._tolerance * stake:
                break
            if len(merits) == self._max_iterations:
                converged = False
                break
        converged = converged and not self._crowded
        self.start, self._voltage = best.dispatch, best.flow.voltage
        return Answer(
            best.dispatch, best.flow.voltage, best.flow.loss, best.cost, len(merits), converged
        )

    def iterates(self, problem: Problem, guards: Guards | None = None) -> Iterator[Iterate]:
        """Yield the starting point and then each step, until no step helps."""
        search = _Search(problem, self._sweep, guards, min(1e-5, self._tolerance / 50))
        point = search.first(self.start, self._voltage)
        yield point
        if not len(problem.controls):
            return
        if self._metric is None:
            self._metric = _metric(problem, self._sweep)
        recent, before = [point.merit], None
        while True:
            gradient = search.linearise(point)
            if before is not None:  # Barzilai and Borwein's step length
                moved, turned = point.dispatch - before[0], gradient + search.pull() - before[1]
                bend = np.vdot(moved, turned).real
                length = np.vdot(moved, moved / self._metric).real / bend if bend > 0 else np.inf
                self._length = min(max(float(length), 1e-3), 30 * self._length, 1e5)
            for _ in range(12):
                trial = search.step(point, gradient, self._length * self._metric, max(recent))
                if trial is not None:
                    break
                self._length /= 4
            self._crowded = len(search.active) > _MOST_LIMITS
            if trial is None or np.array_equal(trial.dispatch, point.dispatch):
                self._length = 1.0
                return
            before = point.dispatch, gradient + search.pull()
            recent = [*recent[1 - _MEMORY :], trial.merit] if point.feasible else [trial.merit]
            yield (point := trial)


class _Search:
    """Power flows and derivatives of one problem, and the limits that are in play."""

    def __init__(
        self, problem: Problem, sweep: BackwardForward, guards: Guards | None, fine: float
    ) -> None:
        self.problem, self.sweep, self.guards, self.fine = problem, sweep, guards, fine
        self.low, self.high = problem.band.low, problem.band.high
        if guards is not None:
            self.low, self.high = np.append(self.low, guards.low), np.append(self.high, guards.high)
        self.derivatives = Derivatives(problem, sweep, 30 * fine)
        self.active: Indices = np.zeros(0, np.intp)
        self.price: Vector = np.zeros(0)
        self.rows: Phasors = np.zeros((0, len(problem.controls)), complex)

    def first(self, dispatch: Phasors | None, voltage: Phasors | None) -> Iterate:
        controls = self.problem.controls
        starts = [(dispatch, voltage)] if dispatch is not None else []
        # A feeder that collapses with idle devices may stand with all their vars, or with no sun.
        starts += [(controls.idle, None), (controls.low, None), (0 * controls.low, None)]
        for wish, near in starts:
            point = self.evaluate(project(controls, wish), near)
            if point.flow.converged:
                return point
        raise Collapsed

    def evaluate(self, dispatch: Phasors, near: Phasors | None) -> Iterate:
        problem, band = self.problem, self.problem.band
        tolerance = min(self.fine, 1e-9) if len(self.active) else self.fine
        flow = self.sweep.solve(problem.draws(dispatch), near, tolerance)
        ports = band.scale * (flow.voltage[band.plus] - flow.voltage[band.minus])
        if self.guards is not None:
            ports = np.append(ports, self.guards.rows @ flow.voltage)
        pu = np.abs(ports)
        excess = np.concatenate([self.low - pu, pu - self.high]) + MARGIN_PU
        cost, over = problem.cost(flow, dispatch), excess[excess > 0]
        feasible = flow.converged and not np.any(over > MARGIN_PU)
        merit = cost + over @ over / (2 * SOFTNESS) if flow.converged else np.inf
        return Iterate(dispatch, flow, cost, ports, excess, feasible, merit)

    def linearise(self, point: Iterate) -> Phasors:
        """Return the cost's gradient, and take the tangents of the limits that still matter."""
        if len(self.active):
            kept = (self.price > 0) | (point.excess[self.active] > -1e-5)
            self.active, self.price = self.active[kept], self.price[kept]
            self.rows = self._tangents(point, self.active)
        return self.derivatives.of_cost(point.flow)

    def pull(self) -> Phasors | float:
        """Return the limits' part of the Lagrangian's gradient."""
        return self.price @ self.rows if len(self.active) else 0.0

    def step(self, point: Iterate, gradient: Phasors, step: Vector, beat: float) -> Iterate | None:
        """Return the projected step, or None if it is too long."""
        controls, wish = self.problem.controls, point.dispatch - step * gradient
        trial, corrections, base = point, 0, point
        while corrections < 5:
            if not trial.flow.converged:
                return None
            self._take_in(point, trial)
            if len(self.active):
                # Limits curve, so the tangents are moved to pass through the last trial.
                bound = (self.rows.conj() @ base.dispatch).real - base.excess[self.active]
                dispatch, self.price = project_within(
                    controls, wish, step, self.rows, bound, self.price
                )
            else:
                dispatch = project(controls, wish)
            base = trial = self.evaluate(dispatch, trial.flow.voltage)
            moved = dispatch - point.dispatch
            gain = 1e-4 * np.vdot(moved, moved / step).real
            if trial.feasible >= point.feasible and trial.merit <= beat - gain:
                return trial
            if not len(self._unheeded(trial)):
                corrections += 1 if len(self.active) else 5
            elif len(self.active) > _MOST_LIMITS:
                corrections += 1
        return None

    def _unheeded(self, point: Iterate) -> Indices:
        over = np.flatnonzero(point.excess > 0)
        return over[~np.isin(over, self.active)] if len(over) else over

    def _take_in(self, point: Iterate, trial: Iterate) -> None:
        new = self._unheeded(trial)
        if len(new):
            # Neighbours have nearly the same tangent, so beyond the worst few take a spread.
            new = new[np.argsort(-trial.excess[new])]
            new = new[np.unique(np.geomspace(1, len(new), _NEW_LIMITS).astype(int)) - 1]
            self.active = np.append(self.active, new)
            self.price = np.append(self.price, np.zeros(len(new)))
            self.rows = np.vstack([self.rows, self._tangents(point, new)])

    def _tangents(self, point: Iterate, limits: Indices) -> Phasors:
        band, flow = self.problem.band, point.flow
        rows = np.empty((len(limits), len(point.dispatch)), complex)
        for row, limit in zip(rows, limits.tolist(), strict=True):
            upper, port = divmod(limit, len(point.ports))
            outward = (1 if upper else -1) * np.exp(-1j * np.angle(point.ports[port]))
            by_voltage = np.zeros_like(flow.voltage)
            if self.guards is not None and port >= len(band.low):
                by_voltage += outward * self.guards.rows[[port - len(band.low)]].toarray()[0]
            else:
                by_voltage[[band.plus[port], band.minus[port]]] = (
                    outward * band.scale[port] * np.array([1, -1])
                )
            row[:] = self.derivatives.of_voltages(flow, by_voltage)
        return rows


def _metric(problem: Problem, sweep: BackwardForward) -> Vector:
    """Return each device's step: its rating over the marginal loss there if all drew theirs."""
    devices, rating = problem.devices, np.maximum(problem.controls.rating, 1e-9)
    across = devices.across(problem.model.flat_voltage)
    amps = (devices.power * rating[devices.owner] / across).conj()
    current, drop = np.zeros((2, problem.model.size + 1), complex)
    np.add.at(current, devices.plus, amps)
    np.subtract.at(current, devices.minus, amps)
    two_passes(sweep.ratio, sweep.impedance, current, drop)
    relative = -devices.power.real * devices.across(drop) / across
    marginal = np.bincount(
        devices.owner, np.abs(relative.real) + 0.05 * np.abs(relative), len(rating)
    )
    return rating / (2 * np.maximum(marginal, 1e-3 * marginal.max() + 1e-12))
