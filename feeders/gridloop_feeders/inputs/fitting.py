"""Fits timed samples to one run: checks that they cover it, mends their gaps and cuts them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.times.stamps import DAY_US, HOUR_US, SECOND_US
from gridloop_feeders.inputs.times.zones import micros, moment_at, offset_minutes
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace

LONGEST_US = 300 * 365 * DAY_US


@dataclass(frozen=True, eq=False)
class Use:
    """What a trace is for: the loads or inverters that it drives, and for how long."""

    kind: Literal["load", "solar", "target"]
    timeline: Timeline
    names: Sequence[str]
    ratings_kw: Vector
    ahead_s: float = 0.0  # how far beyond the run's end it is looked at


@dataclass(frozen=True)
class Fit:
    """Fits samples, timed from the start of the run, to that run."""

    table: InputTable
    settings: TraceSettings
    use: Use
    step_us: int
    held: bool  # each value stands until the next
    reach_us: int  # how far beyond its first and last sample the run may go

    @property
    def last_us(self) -> float:
        """The time of the run's last step."""
        timeline = self.use.timeline
        return float(np.round((timeline.end_s - timeline.step_s) * SECOND_US))

    def trace(self, time_us: Indices, values: Matrix) -> Trace:
        ahead_us = (self.use.timeline.end_s + self.use.ahead_s) * SECOND_US
        if self.settings.outside == "repeat" and len(time_us) > 1:
            span_us = int(time_us[-1] - time_us[0])
            closed = span_us % DAY_US == 0 and self.step_us < DAY_US  # it ends where it began
            period_us = span_us if closed else span_us + self.step_us
            time_us += (-time_us[0] // period_us) * period_us
            if ahead_us > time_us[-1]:
                kept = slice(-1 if closed else None)
                values = self._filled(time_us[kept], values[kept], -np.inf, np.inf)
                self.table.notes.append(f"it repeats every {Duration(period_us / SECOND_US)}")
                time_s, period_s = time_us[kept] / SECOND_US, period_us / SECOND_US
                return Trace(time_s, values, period_s=period_s, held=self.held)
        else:
            self._check_cover(time_us)
        first = max(int(np.searchsorted(time_us, 0, "right")) - 1, 0)
        last = int(np.searchsorted(time_us, int(min(ahead_us, LONGEST_US))))
        values, kept = self._filled(time_us, values, 0, self.last_us), slice(first, last + 1)
        if (last - first) * 2 < len(values):  # let the rest go
            time_us, values, kept = time_us[kept], values[kept].copy(), slice(None)
        zero = self.settings.outside == "zero"
        return Trace(time_us[kept] / SECOND_US, values[kept], zero_outside=zero, held=self.held)

    def shown(self, time_us: float) -> str:
        start = self.use.timeline.start
        return str(moment_at(micros(start) + time_us, offset_minutes(start)))

    def _check_cover(self, time_us: Indices) -> None:
        first, last = time_us[0] - self.reach_us, time_us[-1] + self.reach_us
        if first <= 0 and last >= self.last_us:
            return
        covers = f"it covers {self.shown(time_us[0])} to {self.shown(time_us[-1])}"
        end = "has no end" if np.isinf(self.last_us) else f"ends at {self.shown(self.last_us)}"
        what = f"{covers}, but the run starts at {self.shown(0)} and {end}"
        if self.settings.outside == "error":
            remedy = (
                'Move it with `day` or `start`, or set `outside` to "zero", "hold" or "repeat".'
            )
            raise self.table.error(None, f"{what}.", remedy)
        if first > self.last_us or last < 0:
            self.table.notes.append(what)

    def _filled(self, time_us: Indices, values: Matrix, begin_us: float, end_us: float) -> Matrix:
        """Interpolate over missing values, refusing a long gap between `begin_us` and `end_us`."""
        most_us = max(HOUR_US, 2 * self.step_us)
        if self.settings.max_gap is not None:
            most_us = round(self.settings.max_gap * SECOND_US)
        count, longest = 0, 0
        patient = self.held and self.settings.max_gap is None  # a log is silent until a change
        for column in values.T:
            missing = np.isnan(column)
            before, after = _gaps(time_us, missing, self.step_us)
            matter = (after > begin_us) & (before < end_us)
            lengths = np.where(matter, after - before - self.step_us, 0)
            if lengths.max(initial=0) > most_us and not patient:
                worst = int(lengths.argmax())
                what = f"it has no values for {Duration(lengths[worst] / SECOND_US)} after "
                what += (
                    f"{self.shown(before[worst])}; `max_gap` is {Duration(most_us / SECOND_US)}."
                )
                remedy = "Raise `max_gap` to draw a straight line over it, or run on another day."
                raise self.table.error(None, what, remedy)
            count, longest = count + int(matter.sum()), max(longest, lengths.max(initial=0))
            if missing.any():
                edges = np.flatnonzero(missing[1:] != missing[:-1])
                known = np.where(missing[edges], edges + 1, edges)
                if self.held:
                    latest = np.searchsorted(known, np.flatnonzero(missing)) - 1
                    column[missing] = column[known[np.maximum(latest, 0)]]
                else:
                    column[missing] = np.interp(time_us[missing], time_us[known], column[known])
        if self.held and longest > most_us:
            length = Duration((longest + self.step_us) / SECOND_US)
            self.table.notes.append(f"one value holds for {length}; `max_gap` would refuse that")
        elif count and not self.held:
            length = Duration(longest / SECOND_US)
            self.table.notes.append(f"gaps were interpolated: {count:,}, the longest {length}")
        return values


def _gaps(time_us: Indices, missing: np.ndarray, step_us: int) -> tuple[Indices, Indices]:
    """Return the times of the good samples on either side of each gap."""
    good = time_us[~missing] if missing.any() else time_us
    wide = np.flatnonzero(np.diff(good) > 1.5 * step_us)
    before, after = good[wide], good[wide + 1]
    if missing[0]:
        before, after = np.append(time_us[0] - step_us, before), np.append(good[0], after)
    if missing[-1]:
        before, after = np.append(before, good[-1]), np.append(after, time_us[-1] + step_us)
    return before, after
