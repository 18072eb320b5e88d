"""Follows the feeder's state from step to step."""

from dataclasses import replace

import numpy as np

from gridloop_controller.estimation.model import MeterJacobian, Model
from gridloop_controller.estimation.readings import HEAD, MeterSet, MeterValues
from gridloop_controller.estimation.wls import REJECT_SIGMAS, Fit, LeastSquares
from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.model.network import DEAD_PU

DRIFT_PU = 0.015  # the model is linearised again once a voltage has moved this far,
DRIFT_WAIT_S = 60.0  # but no more often than this
FAR_PU = 0.06  # unless it has moved this far
_ROUNDS = 3


class StateTracker:
    """Takes one Gauss-Newton step a call, from the last state, with a gain that is kept.

    The gain costs a sparse solve for each meter, so it is made once for each set of switches. It
    only steers: the fixed point is set by the model's own residuals.
    """

    def __init__(self, grid: Grid, settings: MeterSettings, seed: int) -> None:
        self.readings = MeterSet(grid, settings, seed)
        self.model = Model(grid, settings, self.readings)
        self._made_s = self._retry_s = -np.inf
        switching, loads = self.model.as_modelled, grid.network.loads
        self._nominal = MeterValues(
            np.zeros(len(self.readings.rows)),
            np.zeros(len(grid.sites), complex),
            (loads.kw + 1j * loads.kvar)[self.readings.loads],
            switching.taps,
            switching.capacitors,
        )
        if not self.rewire(switching.closed, self._nominal):
            raise RunError(
                "The estimator's power flow has no solution for this feeder.\n"
                "Remove [meters] to run with exact voltages."
            )

    def rewire(self, closed: Mask, snapshot: MeterValues) -> bool:
        """Work with these switches from now on, if the feeder can be solved with them."""
        state = np.zeros(self.model.states)
        tangent = self.model.linearise(state, snapshot, closed)
        if tangent is None:
            return False
        self.closed, self._made_s = closed, -np.inf
        self._state: Vector = state
        self._tangent: MeterJacobian = tangent
        self._wls = LeastSquares(tangent.sensitivity(self.readings), self.readings.sigma, HEAD)
        self._explained: Vector = np.zeros(len(self.readings.rows))
        return True

    def update(self, snapshot: MeterValues, time_s: float) -> tuple[Vector, Fit]:
        """Return the estimate of every node, site and the head, and the fit behind it."""
        values, fit = self._improve(snapshot)
        for _ in range(_ROUNDS):
            if not self._is_stale(values, snapshot, time_s):
                break
            self._made_s = time_s
            tangent = self.model.linearise(self._state, snapshot, self.closed)
            if tangent is None:
                self._retry_s = time_s + DRIFT_WAIT_S
                break
            self._tangent = tangent
            values, fit = self._improve(snapshot)
        return values, fit

    def cost_with(self, closed: Mask, snapshot: MeterValues, own_gain: bool = False) -> float:
        """Return how badly the full power flow with these switches can fit the readings.

        The present gain is quick, but may overstate the cost of switches far from the present.
        """
        state: Vector = np.zeros(self.model.states)  # the present one may be bent to fit
        wls, best = self._wls, np.inf
        if own_gain and (tangent := self.model.linearise(state, snapshot, closed)):
            wls = LeastSquares(tangent.sensitivity(self.readings), self.readings.sigma, HEAD)
        explained = wls.explain(state)
        for _ in range(_ROUNDS + 1):
            point = self.model.solve(state, snapshot, closed)
            if not point.converged:
                break
            error, usable, outages = _compare(snapshot.values, self.model.read(point))
            fit = wls.fit(error + explained, usable)
            usable[fit.rejected] = False
            misfit = (error / wls.sigma)[usable]
            unexplained = REJECT_SIGMAS**2 * (len(fit.rejected) + outages)
            best = min(best, float(state @ state + misfit @ misfit + unexplained))
            if np.abs((fit.explained - explained) / wls.sigma).max() < 0.1:
                break
            state, explained = fit.state, fit.explained
        return best

    def _improve(self, snapshot: MeterValues) -> tuple[Vector, Fit]:
        expected = self._tangent.predict(self._state, snapshot)[self.readings.rows]
        error, usable, outages = _compare(snapshot.values, expected)
        fit = self._wls.fit(error + self._explained, usable)
        self._state, self._explained = fit.state, fit.explained
        if outages:
            dark = np.flatnonzero(((snapshot.values < DEAD_PU) & (expected >= DEAD_PU))[:-HEAD])
            fit = replace(fit, cost=fit.cost + REJECT_SIGMAS**2 * outages, dark=dark)
        return self._tangent.predict(fit.state, snapshot), fit

    def _is_stale(self, values: Vector, snapshot: MeterValues, time_s: float) -> bool:
        if time_s < self._retry_s:
            return False
        if (snapshot.capacitors != self._tangent.capacitors).any():
            return True
        drift_pu = np.abs(values - self._tangent.value)[:-HEAD].max()
        return drift_pu > (DRIFT_PU if time_s - self._made_s >= DRIFT_WAIT_S else FAR_PU)


def _compare(read: Vector, expected: Vector) -> tuple[Vector, Mask, int]:
    """Return the errors, which can be fitted, and how many disagree on having a voltage at all."""
    usable = np.isfinite(read)
    is_dead, should_be = read[:-HEAD] < DEAD_PU, expected[:-HEAD] < DEAD_PU
    outages = np.count_nonzero((is_dead != should_be) & usable[:-HEAD])
    usable[:-HEAD] &= ~(is_dead | should_be)
    return read - expected, usable, int(outages)
