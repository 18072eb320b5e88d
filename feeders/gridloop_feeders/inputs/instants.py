"""A recording's clock readings become instants, in order and each only once."""

from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Matrix
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.details import zones_above
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.time_columns import TimeColumns, is_dated, offset_in_header
from gridloop_feeders.inputs.times.stamps import DAY_US, MINUTE_US, NO_OFFSET
from gridloop_feeders.inputs.times.typical_years import on_typical_year
from gridloop_feeders.inputs.times.zones import (
    find_zone,
    moment_at,
    offset_name,
    offsets_of_clock,
    offsets_of_count,
    offsets_of_instants,
)

Value = TypeVar("Value")


@dataclass(frozen=True)
class Learnt(Generic[Value]):
    """A fact about a recording, and where it came from."""

    value: Value
    source: str | None = None  # as in "from its header"; None if nothing told it


@dataclass(frozen=True, eq=False)
class Recording:
    time_us: Indices | None  # since 1970 in UTC, or by the clock if there is no zone
    offset_min: Indices | None  # None without a zone
    values: Matrix  # (samples, columns); NaN where missing
    units: tuple[Learnt[str | None], ...]
    time_columns: TimeColumns
    zone: Learnt[str | None] = Learnt(None)
    at_site: bool = False  # the offsets are known to be those of the site's own clock
    yearless: bool = False  # a typical year, which stands for any

    @cached_property
    def step_us(self) -> int | None:
        """The usual time between samples."""
        if self.time_us is None or len(self.time_us) < 2:
            return None
        stride = 1 + len(self.time_us) // 1_000_000
        steps = np.sort(self.time_us[1::stride] - self.time_us[:-1:stride])
        return int(steps[(len(steps) - 1) // 2])

    def moment(self, sample: int) -> datetime:
        assert self.time_us is not None
        offset = None if self.offset_min is None else self.offset_min[sample]
        return moment_at(self.time_us[sample], offset)

    def taken(self, samples: np.ndarray) -> "Recording":
        assert self.time_us is not None
        offsets = None if self.offset_min is None else self.offset_min[samples]
        times, values = self.time_us[samples], self.values[samples]
        return replace(self, time_us=times, offset_min=offsets, values=values)


def in_utc(table: InputTable, settings: TraceSettings, read: Recording, rows: Indices) -> Recording:
    """Turn clock readings into instants, where the file or the user gives a zone."""
    time_us, offsets = read.time_us, read.offset_min
    assert time_us is not None and offsets is not None
    if not is_dated(read.time_columns):
        return replace(read, offset_min=None)
    roles = set(read.time_columns.values())
    yearless = on_typical_year(time_us)
    read = replace(read, yearless=yearless or bool(table.convention and table.convention.yearless))
    above, site = zones_above(table)
    naive = offsets == NO_OFFSET
    learnt = _zone_of(table, settings, read, above, naive)
    keep = None
    if naive.any() and learnt.value:
        zone = find_zone(learnt.value, table.path)
        if yearless and zone.utcoffset(None) is None:
            return replace(read, offset_min=None)  # with no year, nothing dates its clock changes
        found, skipped = offsets_of_clock(time_us, zone, series=True)
        if roles & {"hour", "period"} and zone.utcoffset(None) is None:
            found, skipped = _by_clock_or_count(time_us, zone, found, skipped)
        np.copyto(offsets, found, where=naive)
        keep = _without_skipped(table, read, rows, skipped & naive, learnt.value)
    elif naive.all():
        return replace(read, offset_min=None)
    elif naive.any():
        what = "this time has no UTC offset, though others have."
        raise table.error(rows[naive.argmax()], what, "Set `timezone` (--timezone).")
    time_us -= offsets * np.int64(MINUTE_US)
    site = settings.timezone or site
    if site and (site != learnt.value or not naive.all() or roles & {"hour", "period"}):
        read = replace(read, offset_min=offsets_of_instants(time_us, find_zone(site, table.path)))
    read = replace(read, zone=learnt, at_site=bool(site))
    return read if keep is None else read.taken(keep)


def _zone_of(
    table: InputTable, settings: TraceSettings, read: Recording, above: str | None, naive: Mask
) -> Learnt[str | None]:
    """Return the zone of the times. Where the file says UTC, `timezone` is only the site's."""
    if not naive.any():
        assert read.offset_min is not None
        names = dict.fromkeys(map(offset_name, (read.offset_min.min(), read.offset_min.max())))
        known = table.convention
        return Learnt(" and ".join(names), known.source if known and known.certain else "its times")
    header = offset_in_header(table, read.time_columns)
    stated: Learnt[str | None] = Learnt(above, above and "the lines above its header")
    stated = stated if header is None else Learnt(offset_name(header), "its header")
    offset = find_zone(stated.value, table.path).utcoffset(None) if stated.value else None
    if settings.timezone and (offset is None or offset):
        given = find_zone(settings.timezone, table.path).utcoffset(None)
        if stated.value not in (None, settings.timezone) and (given is None or given != offset):
            table.notes.append(f"`timezone` was followed, not {stated.value} from {stated.source}")
        return Learnt(settings.timezone, "`timezone`")
    if stated.value:
        table.notes.append(f"its times are in {stated.value}, from {stated.source}")
    return stated


def _by_clock_or_count(
    local_us: Indices, zone: tzinfo, by_clock: Indices, skipped: Mask
) -> tuple[Indices, Mask]:
    """Numbered hours may follow the clock, or count on to 23 or 25. Take the evener reading."""

    def uneven(offsets: Indices) -> int:
        steps = np.diff(np.sort(local_us - offsets * np.int64(MINUTE_US)))
        return int(np.sum(steps != np.median(steps))) if len(steps) else 0

    if by_clock.min() != by_clock.max():
        counted = offsets_of_count(local_us, zone)
        if uneven(counted) < uneven(by_clock):
            return counted, np.zeros_like(skipped)
    return by_clock, skipped


def _without_skipped(
    table: InputTable, read: Recording, rows: Indices, skipped: Mask, zone: str
) -> Mask | None:
    """Return the rows to keep, if some only fill the hour that the clocks skip.

    Many meters number that hour as if the clocks had not yet changed, and skip the next. Such
    rows are good. Where the file has both hours, they must be empty.
    """
    local_us, offsets = read.time_us, read.offset_min
    assert local_us is not None and offsets is not None
    if not skipped.any():
        return None
    filler = np.zeros_like(skipped)
    for day in np.unique(local_us[skipped] // DAY_US):
        near = np.flatnonzero((local_us >= (day - 1) * DAY_US) & (local_us < (day + 2) * DAY_US))
        near = near[np.argsort(local_us[near], kind="stable")]
        steps = np.diff(local_us[near] - offsets[near] * np.int64(MINUTE_US))
        leaving = steps[skipped[near][:-1] & ~skipped[near][1:]]
        if len(leaving) and leaving[0] < 0.9 * np.median(steps):
            filler[near] = skipped[near]
    first = int((filler if filler.any() else skipped).argmax())
    if np.nan_to_num(read.values[filler]).any():
        what = f"{moment_at(local_us[first], None)} does not exist in {zone}."
        standard = offset_name(offsets[first])
        remedy = f'If the logger keeps standard time all year, set `timezone = "{standard}"`.'
        raise table.error(rows[first], what, remedy)
    fate = "left out" if filler.any() else "read by the clock before the change"
    table.notes.append(f"rows in the hour that the clocks skip, as row {rows[first]}, were {fate}")
    return ~filler if filler.any() else None


def in_order(table: InputTable, recording: Recording) -> Recording:
    """Sort by time, and merge the rows of a repeated time into their mean."""
    times = recording.time_us
    assert times is not None
    if not len(times):
        raise table.error(None, "it has no rows of data.", "Export it again.")
    if np.any(times[1:] < times[:-1]):
        order = np.argsort(times, kind="stable")
        for array in (times, recording.offset_min, recording.values):
            if array is not None:
                array[:] = array[order]
        table.notes.append("its rows were not in order of time, and were sorted")
    again = np.flatnonzero(times[1:] == times[:-1]) + 1
    if not len(again):
        return recording
    members = np.union1d(again - 1, again)
    starts = np.flatnonzero(~np.isin(members, again))
    values = recording.values[members]
    differ = (np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)).any(axis=1)
    distinct = len(times) - len(again)
    if differ.sum() > max(2, distinct / 2) or (differ.any() and len(again) > 2 * distinct):
        example = recording.moment(members[starts[differ][0]])
        what = f"most times, such as {example}, have several values."
        remedy = "Choose one meter's rows with `where`, or give the whole time with `time_column`."
        raise table.error(None, what, remedy)
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
    sums = np.add.reduceat(np.nan_to_num(values), starts)
    recording.values[members[starts]] = sums / np.where(counts, counts, np.nan)
    note = f"{len(again):,} rows repeat a time, the first at {recording.moment(again[0])}"
    table.notes.append(note + ("; differing values were averaged" if differ.any() else ""))
    keep = np.ones(len(times), bool)
    keep[again] = False
    return recording.taken(keep)
