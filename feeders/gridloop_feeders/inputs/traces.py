"""Turns a recording into the trace of one run: placed in time, scaled, mended and cut."""

from dataclasses import replace
from datetime import datetime, time

import numpy as np
from msgspec.structs import replace as replaced

from gridloop_feeders.base.arrays import Indices
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import listing, nearest, quoted
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.columns import label_columns, only_column, open_trace, read_labels
from gridloop_feeders.inputs.energy import energy_to_power, shifts_us
from gridloop_feeders.inputs.fitting import LONGEST_US, Fit, Use
from gridloop_feeders.inputs.instants import Recording
from gridloop_feeders.inputs.meaning import Meaning, meaning_of
from gridloop_feeders.inputs.recording import read_recording, read_series
from gridloop_feeders.inputs.scaling import to_multipliers
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.time_columns import TimeColumns, is_dated
from gridloop_feeders.inputs.tables.units import is_energy
from gridloop_feeders.inputs.times.stamps import DAY_US, MINUTE_US, SECOND_US
from gridloop_feeders.inputs.times.typical_years import in_year
from gridloop_feeders.inputs.times.zones import micros, offset_minutes, shift_onto_run
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace


def load_trace(settings: TraceSettings, use: Use) -> tuple[Trace, list[str]]:
    """Return the trace in `settings.file`, and notes on what was assumed or mended."""
    assert settings.file is not None
    table, time_columns, candidates = open_trace(settings.file, settings)
    read = _long_table(table, settings, use, time_columns, candidates)
    if read is None:
        columns, column_of = _choose_columns(table, settings, use, candidates)
        recording = read_recording(table, settings, time_columns, columns)
    else:
        columns, column_of, recording = read
    for column, values in zip(columns, recording.values.T, strict=True):
        if np.isnan(values).all():
            what = f"{quoted(table.label(column))} has no values."
            raise table.error(None, what, "Choose another column.")
    meaning = meaning_of(table, settings, recording, columns)
    time_us, step_us = _place(table, settings, recording, use.timeline)
    # A sample stands for its step, wherever in that step the file turns out to put it.
    moved = settings.stamp is None and meaning.stamp.value != "instant"
    fit = Fit(table, settings, use, step_us, meaning.held.value, step_us + moved * step_us // 2)
    fit = _to_power(fit, meaning, recording, time_us)
    owners = np.zeros(len(use.ratings_kw), np.intp) if column_of is None else column_of
    rated_kw = np.bincount(owners, use.ratings_kw, len(columns))[: len(columns)].astype(float)
    cumulative = meaning.cumulative.value
    values = to_multipliers(table, settings, recording, use.kind, rated_kw, cumulative)
    trace = fit.trace(time_us, values)
    if column_of is not None and len(columns) in column_of:
        trace = replace(trace, values=np.column_stack([trace.values, trace.values.mean(axis=1)]))
    if trace.values.shape[1] > 1:
        trace = replace(trace, column_of=column_of)
    return trace, [f"{table.path.name}: {note}." for note in table.notes]


def _long_table(
    table: InputTable,
    settings: TraceSettings,
    use: Use,
    time_columns: TimeColumns,
    candidates: list[int],
) -> tuple[list[int], Indices | None, Recording] | None:
    """Read a table with a row for each meter and time, if its labels are what `columns` names."""
    if settings.columns is None or not time_columns or use.kind == "target":
        return None
    if settings.column is None and len(candidates) != 1:
        return None
    column = candidates[0] if settings.column is None else table.find(settings.column)
    mapped = settings.columns if isinstance(settings.columns, dict) else {}
    wanted = [str(name) for name in mapped.values() or use.names]
    numbered = any(isinstance(name, int) for name in mapped.values())
    if numbered or any(table.matches(name) for name in wanted):
        return None
    for labelled in label_columns(table, [*time_columns, column]):
        labels, label_of = read_labels(table, labelled, [column])
        wide = replace(table, names=tuple(labels), units=("",) * len(labels), above=(), aliases=())
        if any(wide.matches(name) for name in wanted):
            every = list(range(len(labels)))
            chosen, column_of = _choose_columns(wide, replaced(settings, column=None), use, every)
            series_of = np.full(len(labels), -1)
            series_of[chosen] = range(len(chosen))
            recording = read_series(table, settings, time_columns, column, series_of[label_of])
            return [column] * len(chosen), column_of, recording
    return None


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
        if not 0 < step_us * count < LONGEST_US:
            remedy = 'Give the time between its rows, as `step = "15min"`, or a `time_column`.'
            unread = "".join(f"; {note}" for note in table.notes if "`time_format`" in note)
            raise table.error(None, f"no column tells the time{unread}.", remedy)
        time_us = np.arange(count) * step_us
    midnight = datetime.combine(timeline.start.date(), time(), timeline.start.tzinfo)
    roles = set(recording.time_columns.values())
    if settings.start:
        time_us -= time_us[0] - micros(settings.start)
    elif not is_dated(recording.time_columns):
        origin = midnight if roles & {"clock", "hhmm", "hour"} else timeline.start
        time_us += micros(origin)
        table.notes.append(f"it has no dates, so its time counts from {origin}; `start` moves it")
    elif settings.day or recording.yearless:
        time_us += _shift_by_day(table, settings, recording, timeline.start)
    elif recording.offset_min is None:
        what = f"its times, such as {recording.moment(0)}, have no zone."
        raise table.error(None, what, 'Set `timezone`, such as "Europe/Berlin", "UTC" or "-07:00".')
    time_us -= micros(timeline.start)
    return time_us, step_us


def _shift_by_day(
    table: InputTable, settings: TraceSettings, recording: Recording, start: datetime
) -> int:
    """Return what puts `day`, or a typical year's own such day, on the run's first day."""
    assert recording.time_us is not None
    day, offsets = settings.day or start.date(), recording.offset_min
    if recording.yearless:
        day = in_year(day, recording.moment(len(recording.values) // 2).year)
    if offsets is None:
        table.notes.append("its times were taken to be on the run's clock, whatever their zone")
    if settings.day:
        return shift_onto_run(recording.time_us, offsets, day, start, recording.at_site)
    if not recording.moment(0).date() <= day <= recording.moment(-1).date():
        day = recording.moment(0).date()
    table.notes.append(f"it stands for any year, and its {day:%d %B} is run; `day` chooses another")
    own_us = 0 if offsets is not None else -offset_minutes(start) * MINUTE_US
    return (start.date() - day).days * DAY_US + own_us


def _to_power(fit: Fit, meaning: Meaning, recording: Recording, time_us: Indices) -> Fit:
    """Turn energy into power, and move each time to where its value stands; both in place."""
    table, stamp, total = fit.table, meaning.stamp.value, meaning.cumulative.value
    energy = [total or is_energy(unit.value) for unit in recording.units]
    if any(energy) and not fit.step_us:
        raise table.error(None, "one energy reading gives no power.", "Give `step`.")
    intervals = energy_to_power(recording.values, energy, time_us, fit.step_us, stamp, total)
    if total and np.isnan(recording.values).all(axis=0).any():
        raise table.error(None, "a running total needs two readings.", "Check `cumulative`.")
    if intervals.jumps:
        note = f"its total jumps {intervals.jumps:,} times, and the power before each jump goes on"
        table.notes.append(note)
    odd_us = intervals.odd_us
    if len(odd_us := odd_us[(odd_us > -fit.step_us) & (odd_us <= fit.last_us)]):
        what = f"the interval of its energy readings changes at {fit.shown(odd_us[0])}"
        if stamp == "instant":
            raise table.error(None, f"{what}.", 'Set `stamp` to "start" or "end".')
        table.notes.append(f"{what}; each was divided by its own")
    time_us += shifts_us(intervals, fit.held)
    outermost_us = 0 if total else int(np.ravel(intervals.length_us)[[0, -1]].max())
    return replace(fit, reach_us=max(fit.reach_us, outermost_us))
