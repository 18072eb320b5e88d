"""A recording that drives a run, or a forecast of one."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector

_ROUNDING = 1e-9  # of an interval: a step that falls this short of a sample has reached it


@dataclass(frozen=True, eq=False)
class Trace:
    """Multipliers against time, interpolated linearly unless each is `held` until the next.

    Beyond its samples a trace repeats when it has a period, is zero when `zero_outside`, and
    otherwise holds its end values.
    """

    time_s: Vector  # ascending, from the start of the run
    values: Matrix  # (samples, columns)
    column_of: Indices | None = None  # the column of each load or inverter; None with one column
    period_s: float | None = None
    zero_outside: bool = False
    held: bool = False

    @classmethod
    def constant(cls, value: float) -> "Trace":
        return cls(np.zeros(1), np.full((1, 1), value))

    def at(self, time_s: Vector) -> Matrix:
        """Return the multipliers at these times, one row each."""
        known = self.time_s
        if self.period_s is not None:
            time_s = known[0] + (time_s - known[0]) % self.period_s
        left = np.clip(np.searchsorted(known, time_s, side="right") - 1, 0, len(known) - 1)
        right = np.minimum(left + 1, len(known) - 1)
        span = known[right] - known[left]
        if self.period_s is not None:
            last = right == left
            right = np.where(last, 0, right)
            span = np.where(last, known[0] + self.period_s - known[-1], span)
        weight = np.clip((time_s - known[left]) / np.where(span > 0, span, np.inf), 0, 1)[:, None]
        if self.held:
            weight = np.floor(weight + _ROUNDING)
        values = self.values[left] * (1 - weight) + self.values[right] * weight
        if self.zero_outside and self.period_s is None:
            values[(time_s < known[0]) | (time_s > known[-1])] = 0
        return values

    def total_at(self, time_s: Vector, ratings: Vector) -> Vector:
        """Return the sum of `ratings`, each times its multiplier, at these times."""
        column_of = np.zeros(len(ratings), np.intp) if self.column_of is None else self.column_of
        return self.at(time_s) @ np.bincount(column_of, ratings, self.values.shape[1])


class Playback:
    """Reads a trace step by step, interpolating a block of steps at a time."""

    def __init__(self, trace: Trace, step_s: float, ratings: Vector) -> None:
        self._trace, self._step_s = trace, step_s
        columns = trace.values.shape[1]
        self._block = max(1, 4096 // columns)
        self._weights = np.eye(1, columns)[0]
        if trace.column_of is not None and np.abs(ratings).sum() > 0:
            shares = np.abs(ratings) / np.abs(ratings).sum()
            self._weights = np.bincount(trace.column_of, shares, columns).astype(float)
        self._first = -self._block

    def at(self, step: int) -> tuple[float, float | Vector]:
        """Return the mean multiplier, weighted by rating, and that of each load or inverter."""
        if not 0 <= step - self._first < self._block:
            self._first = step
            self._values = self._trace.at((step + np.arange(self._block)) * self._step_s)
            self._means: list[float] = (self._values @ self._weights).tolist()
        row, column_of = step - self._first, self._trace.column_of
        mean = self._means[row]
        return mean, mean if column_of is None else self._values[row, column_of]
