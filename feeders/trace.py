"""A recording that drives a run, or a forecast of one."""

from dataclasses import dataclass

import numpy as np

from gridloop.feeders.arrays import Indices, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Trace:
    """Multipliers against time, interpolated linearly.

    Beyond its samples a trace repeats when it has a period, is zero when `zero_outside`, and
    otherwise holds its end values.
    """

    time_s: Vector  # ascending, from the start of the run
    values: Matrix  # (samples, columns)
    column_of: Indices | None = None  # the column of each load or inverter; None with one column
    period_s: float | None = None
    zero_outside: bool = False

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
        values = self.values[left] * (1 - weight) + self.values[right] * weight
        if self.zero_outside and self.period_s is None:
            values[(time_s < known[0]) | (time_s > known[-1])] = 0
        return values

    def total_at(self, time_s: Vector, ratings: Vector) -> Vector:
        """Return the sum of `ratings`, each times its multiplier, at these times."""
        column_of = np.zeros(len(ratings), np.intp) if self.column_of is None else self.column_of
        return self.at(time_s) @ np.bincount(column_of, ratings, self.values.shape[1])
