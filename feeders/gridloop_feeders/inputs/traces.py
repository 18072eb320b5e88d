"""Turns a recording into the trace of one run: placed in time, scaled, mended and cut."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from typing import Literal

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import listing, nearest, quoted
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.recording import (
    Recording,
    only_column,
    read_recording,
    time_columns_of,
)
from gridloop_feeders.inputs.scaling import to_multipliers
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.formats import open_table
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.time_reader import is_dated
from gridloop_feeders.inputs.times.stamps import DAY_US, HOUR_US, SECOND_US
from gridloop_feeders.inputs.times.zones import micros, moment_at, offset_minutes, shift_onto_run
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace

_LONGEST_US = 300 * 365 * DAY_US


@dataclass(frozen=True, eq=False)
class Use:
    """What a trace is for: the loads or inverters that it drives, and for how long."""

    kind: Literal["load", "solar", "target"]
    timeline: Timeline
    names: Sequence[str]
    ratings_kw: Vector
    ahead_s: float = 0.0  # how far beyond the run's end it is looked at


def load_trace(settings: TraceSettings, use: Use) -> tuple[Trace, list[str]]:
    """Return the trace in `settings.file`, and notes on what was assumed or mended."""
    assert settings.file is not None
    table = open_table(settings.file, settings)
    time_columns, candidates = time_columns_of(table, settings)
    columns, column_of = _choose_columns(table, settings, use, candidates)
    recording = read_recording(table, settings, time_columns, columns)
    for column, values in zip(columns, recording.values.T, strict=True):
        if np.isnan(values).all():
            what = f"{quoted(table.label(column))} has no values."
            raise table.error(None, what, "Choose another column.")
    time_us, step_us = _place(table, settings, recording, use.timeline)
    owners = np.zeros(len(use.ratings_kw), np.intp) if column_of is None else column_of
    rated_kw = np.bincount(owners, use.ratings_kw, len(columns))[: len(columns)].astype(float)
    values = to_multipliers(table, settings, recording, step_us, use.kind, rated_kw)
    trace = _Fit(table, settings, use, step_us).trace(time_us, values)
    if column_of is not None and len(columns) in column_of:
        trace = replace(trace, values=np.column_stack([trace.values, trace.values.mean(axis=1)]))
    if trace.values.shape[1] > 1:
        trace = replace(trace, column_of=column_of)
    return trace, [f"{table.path.name}: {note}." for note in table.notes]


def _choose_columns(
    table: InputTable, settings: TraceSettings, use: Use, candidates: list[int]
) -> tuple[list[int], Indices | None]:
    """Return the columns to read and each device's among them; one more stands for their mean."""
    rest = None if settings.column is None else table.find(settings.column)
    if settings.columns is None:
        if rest is None:
            rest = only_column(table, candidates, sunny=use.kind == "solar")
        return [rest], None
    if use.kind == "target":
        raise table.error(None, "a target has one column.", "Use `column`, not `columns`.")
    own = _own_columns(table, settings, use)
    if not own:
        what = f"no column is named after one of {listing(use.names, 4)}."
        raise table.error(None, what, "Rename the columns, or map them with `columns`.")
    if (others := len(use.names) - len(own)) > 0:
        follow = "the mean of the other columns" if rest is None else quoted(table.label(rest))
        table.notes.append(f"{others:,} of {len(use.names):,} have no column and follow {follow}")
    chosen = [own.get(device, rest) for device in range(len(use.names))]
    columns = sorted({column for column in chosen if column is not None})
    if unused := sorted(set(candidates) - set(columns)):
        table.notes.append(f"these columns drive nothing: {table.labels(unused)}")
    index: dict[int | None, int] = {column: i for i, column in enumerate(columns)}
    return columns, np.array([index.get(column, len(columns)) for column in chosen], np.intp)


def _own_columns(table: InputTable, settings: TraceSettings, use: Use) -> dict[int, int]:
    devices = {name.casefold(): device for device, name in enumerate(use.names)}
    exact = {name: device for device, name in enumerate(use.names)}
    if isinstance(settings.columns, dict):
        pairs = [(name, table.find(column)) for name, column in settings.columns.items()]
    else:
        pairs = [(name, column) for column, name in enumerate(table.names)]
    own: dict[int, int] = {}
    problems = Problems()
    for name, column in pairs:
        bare = name.split("[")[0].split("(")[0].strip().casefold()
        forms = (name.casefold(), bare, bare.removeprefix("load."), bare.removesuffix("_kw"))
        device = exact.get(name, next((devices[form] for form in forms if form in devices), None))
        if device in own:
            problems.add(table.path, None, f"{quoted(name)} has two columns.", "Keep one.")
        elif device is not None:
            own[device] = column
        elif isinstance(settings.columns, dict):
            close = nearest(name, use.names)
            remedy = f"Did you mean {quoted(close)}?" if close else f"Use {listing(use.names)}."
            problems.add(table.path, "`columns`", f"nothing is named {quoted(name)}.", remedy)
    problems.raise_any()
    return own


def _place(
    table: InputTable, settings: TraceSettings, recording: Recording, timeline: Timeline
) -> tuple[Indices, int]:
    """Return the samples' times from the start of the run, and the step between them."""
    time_us, count = recording.time_us, len(recording.values)
    stated_us = round(settings.step * SECOND_US) if settings.step else None
    step_us = recording.step_us or stated_us or 0
    if stated_us and abs(stated_us - step_us) > step_us / 100:
        what = (
            f"its times are {Duration(step_us / SECOND_US)} apart, but `step` is {settings.step}."
        )
        raise table.error(None, what, "Leave `step` out: it is for files without times.")
    if time_us is None:
        if not 0 < step_us * count < _LONGEST_US:
            remedy = 'Give the time between its rows, as `step = "15min"`, or a `time_column`.'
            raise table.error(None, "no column tells the time.", remedy)
        time_us = np.arange(count) * step_us
    midnight = datetime.combine(timeline.start.date(), time(), timeline.start.tzinfo)
    roles = set(recording.time_columns.values())
    if settings.start:
        time_us -= time_us[0] - micros(settings.start)
    elif not is_dated(recording.time_columns):
        origin = midnight if roles & {"clock", "hhmm", "hour"} else timeline.start
        time_us += micros(origin)
        table.notes.append(f"it has no dates, so its time counts from {origin}; `start` moves it")
    elif settings.day:
        offsets, zoned = recording.offset_min, bool(settings.timezone)
        time_us += shift_onto_run(time_us, offsets, settings.day, timeline.start, zoned)
    elif recording.offset_min is None:
        what = f"its times, such as {recording.moment(0)}, have no zone."
        raise table.error(None, what, 'Set `timezone`, such as "Europe/Berlin", "UTC" or "-07:00".')
    time_us -= micros(timeline.start)
    time_us += {"instant": 0, "start": step_us // 2, "end": -step_us // 2}[settings.stamp]
    return time_us, step_us


@dataclass(frozen=True)
class _Fit:
    """Fits samples, timed from the start of the run, to that run."""

    table: InputTable
    settings: TraceSettings
    use: Use
    step_us: int

    @property
    def last_us(self) -> float:
        """The time of the run's last step."""
        timeline = self.use.timeline
        return float(np.round((timeline.end_s - timeline.step_s) * SECOND_US))

    def trace(self, time_us: Indices, values: Matrix) -> Trace:
        reach_us = (self.use.timeline.end_s + self.use.ahead_s) * SECOND_US
        if self.settings.outside == "repeat" and len(time_us) > 1:
            span_us = int(time_us[-1] - time_us[0])
            closed = span_us % DAY_US == 0 and self.step_us < DAY_US  # it ends where it began
            period_us = span_us if closed else span_us + self.step_us
            time_us += (-time_us[0] // period_us) * period_us
            if reach_us > time_us[-1]:
                kept = slice(-1 if closed else None)
                values = self._filled(time_us[kept], values[kept], -np.inf, np.inf)
                self.table.notes.append(f"it repeats every {Duration(period_us / SECOND_US)}")
                return Trace(time_us[kept] / SECOND_US, values, period_s=period_us / SECOND_US)
        else:
            self._check_cover(time_us)
        first = max(int(np.searchsorted(time_us, 0, "right")) - 1, 0)
        last = int(np.searchsorted(time_us, int(min(reach_us, _LONGEST_US))))
        values, kept = self._filled(time_us, values, 0, self.last_us), slice(first, last + 1)
        if (last - first) * 2 < len(values):  # let the rest go
            time_us, values, kept = time_us[kept], values[kept].copy(), slice(None)
        zero = self.settings.outside == "zero"
        return Trace(time_us[kept] / SECOND_US, values[kept], zero_outside=zero)

    def _shown(self, time_us: float) -> str:
        start = self.use.timeline.start
        return str(moment_at(micros(start) + time_us, offset_minutes(start)))

    def _check_cover(self, time_us: Indices) -> None:
        """A sample stands for its step, so the run may reach that far beyond either end."""
        first, last = time_us[0] - self.step_us, time_us[-1] + self.step_us
        if first <= 0 and last >= self.last_us:
            return
        covers = f"it covers {self._shown(time_us[0])} to {self._shown(time_us[-1])}"
        end = "has no end" if np.isinf(self.last_us) else f"ends at {self._shown(self.last_us)}"
        what = f"{covers}, but the run starts at {self._shown(0)} and {end}"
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
        for column in values.T:
            missing = np.isnan(column)
            before, after = _gaps(time_us, missing, self.step_us)
            matter = (after > begin_us) & (before < end_us)
            lengths = np.where(matter, after - before - self.step_us, 0)
            if lengths.max(initial=0) > most_us:
                worst = int(lengths.argmax())
                what = f"it has no values for {Duration(lengths[worst] / SECOND_US)} after "
                what += (
                    f"{self._shown(before[worst])}; `max_gap` is {Duration(most_us / SECOND_US)}."
                )
                remedy = "Raise `max_gap` to draw a straight line over it, or run on another day."
                raise self.table.error(None, what, remedy)
            count, longest = count + int(matter.sum()), max(longest, lengths.max(initial=0))
            if missing.any():
                edges = np.flatnonzero(missing[1:] != missing[:-1])
                known = np.where(missing[edges], edges + 1, edges)
                column[missing] = np.interp(time_us[missing], time_us[known], column[known])
        if count:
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
