"""Reads a recording as it was recorded: its times in order, and its values in their own unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np
import pyarrow as pa

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector
from gridloop_feeders.base.names import quoted
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.header import cell_kind
from gridloop_feeders.inputs.tables.numerals import SPREADSHEET_ERRORS
from gridloop_feeders.inputs.tables.table import Batch, InputTable
from gridloop_feeders.inputs.tables.text import too_large
from gridloop_feeders.inputs.tables.time_columns import (
    TimeColumns,
    find_time_columns,
    offset_in_header,
)
from gridloop_feeders.inputs.tables.time_reader import TimeReader, Times, is_dated
from gridloop_feeders.inputs.tables.units import is_irradiance
from gridloop_feeders.inputs.times.stamps import DAY_US, MINUTE_US, NO_OFFSET
from gridloop_feeders.inputs.times.zones import (
    find_zone,
    moment_at,
    offsets_of_clock,
    offsets_of_instants,
)

MAX_ROWS = 100_000_000
MAX_VALUES = 200_000_000
MISSING_CODES = (-6999, -7999, -8888, -9900, -9999, -9999.9, -9999.99, -32768, -99999, -999999)
DOUBTFUL_CODES = (-99, -99.9, -999, -999.9, -999.99, 9999, 9999.9, 99999, 999999)  # if far out
_LARGEST = 1e15  # beyond this a value is a logger's mark for "no data", such as 9.9e37


@dataclass(frozen=True, eq=False)
class Recording:
    time_us: Indices | None  # since 1970 in UTC, or by the clock if there is no zone
    offset_min: Indices | None  # None without a zone
    values: Matrix  # (samples, columns); NaN where missing
    units: tuple[str | None, ...]
    time_columns: TimeColumns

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


def time_columns_of(table: InputTable, settings: TraceSettings) -> tuple[TimeColumns, list[int]]:
    """Return the columns that tell the time, and those that hold other numbers."""
    if not table.sample:
        raise table.error(None, "it has no rows of data.", "Export it again.")
    named = settings.time_column
    given = [table.find(c) for c in (named if isinstance(named, tuple) else (named,)) if c]
    if settings.time_format:
        columns = dict.fromkeys(given or [0], "both")
        timelike = set(columns)
    else:
        columns, timelike = find_time_columns(table, given)
    if settings.column is not None and table.find(settings.column) in columns:
        if len(columns) > 1 or is_dated(columns):
            what = f"column {quoted(settings.column)} holds the time."
            raise table.error(None, what, "Name a column of values.")
        columns = {}
    others = [column for column in range(len(table.names)) if column not in timelike]
    return columns, [column for column in others if _holds_numbers(table, column)]


def _holds_numbers(table: InputTable, column: int) -> bool:
    cells = table.cells(column)
    kinds = [cell_kind(cell) for cell in cells[:: 1 + len(cells) // 20]]
    counts_rows = len(cells) > 2 and any(
        cells == [str(first + row) for row in range(len(cells))] for first in (0, 1)
    )
    name = table.names[column].lower()
    if counts_rows and len(table.names) > 1 and name in ("", "index", "record", "row", "no", "n"):
        return column > 0 and not name
    if not cells:  # a meter that starts late
        return bool(name) and len(table.sample) > 300
    return not name.startswith("unnamed:") and kinds.count("text") * 2 <= len(kinds)


def only_column(table: InputTable, candidates: Sequence[int], sunny: bool = False) -> int:
    """Return the column of values, when the user has named none."""
    if len(candidates) > 1 and sunny:
        horizontal = [
            c for c in candidates if table.names[c] == "ghi" and is_irradiance(table.unit(c))
        ]
        candidates = horizontal or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        what = f"no column holds values; the columns are {table.labels()}."
        raise table.error(None, what, "Check the export, or set `separator` or `column`.")
    what = f"{len(candidates)} columns hold numbers: {table.labels(candidates)}."
    raise table.error(None, what, "Choose one with `column` (--column), by name or number.")


def read_recording(
    table: InputTable, settings: TraceSettings, time_columns: TimeColumns, columns: Sequence[int]
) -> Recording:
    """Read these columns of values. What was assumed or mended goes into the table's notes."""
    rows, times, values, typed = _read_batches(table, settings, time_columns, columns)
    _blank_codes(table, values, settings)
    units = tuple(
        settings.unit or unit or table.unit(column) or _implied_unit(table.names[column], read)
        for column, unit, read in zip(columns, typed, values.T, strict=True)
    )
    if times is None:
        if np.any(np.diff(rows) > 1):
            row = rows[np.argmax(np.diff(rows) > 1)] + 1
            table.notes.append(f"empty rows, the first at row {row}, were not counted as samples")
        return Recording(None, None, values, units, {})
    if not is_dated(time_columns) and {"clock", "hhmm", "hour"} & set(time_columns.values()):
        times.local_us[1:] += DAY_US * np.cumsum(np.diff(times.local_us) < -DAY_US // 2)
    recording = Recording(times.local_us, times.offset_min, values, units, time_columns)
    return _in_order(table, _in_utc(table, settings, recording, rows))


def _implied_unit(name: str, values: Vector) -> str | None:
    sunny = re.search(r"(?i)irradiance|(?<![a-z])(ghi|dni|dhi|poa)(?![a-z])", name)
    return "W/m2" if sunny and 2 < np.fmax.reduce(values) < 2000 else None


def _read_batches(
    table: InputTable, settings: TraceSettings, time_columns: TimeColumns, columns: Sequence[int]
) -> tuple[Indices, Times | None, Matrix, list[str | None]]:
    words = SPREADSHEET_ERRORS | {code for code in settings.missing if isinstance(code, str)}
    readers = [table.number_reader(settings.decimal, words) for _ in columns]
    clock, most = TimeReader(table, settings), min(MAX_ROWS, MAX_VALUES // len(columns))
    rows, times, values, footer = _Column(), [], _Column(), None
    stamps = _Column(), _Column()
    for batch in table.batches([*time_columns, *columns]):
        if max(table.expected_rows, rows.count + len(batch.rows)) > most:
            raise too_large(table.path, f"{MAX_ROWS:,} rows and {MAX_VALUES:,} values")
        if not len(batch.rows):
            continue
        if footer:
            raise footer
        keep = len(batch.rows)
        if time_columns:
            times.append(clock.read(batch, time_columns))
            keep, footer = _before_footer(table, batch, time_columns, times[-1].bad)
            times[-1] = times[-1].first(keep)
        if batch.ragged[:keep].any():
            what = f"its cells do not match the {len(table.names)} columns."
            remedy = "Put quotes around a number with a comma in it, or set `separator`."
            raise table.error(batch.rows[batch.ragged.argmax()], what, remedy)
        read = [table.numbers(r, batch, c) for r, c in zip(readers, columns, strict=True)]
        for column, (numbers, unread) in zip(columns, read, strict=True):
            if (unread := unread[:keep] & ~np.isinf(numbers[:keep])).any():
                cell = quoted(batch.text(column, int(unread.argmax())))
                what = f"{cell} in {quoted(table.label(column))} is not a number."
                remedy = f"Correct it, or list it as a missing value: `missing = [{cell}]`."
                raise table.error(batch.rows[unread.argmax()], what, remedy)
        rows.extend(batch.rows[:keep])
        values.extend(np.column_stack([numbers[:keep] for numbers, _ in read]))
    pa.default_memory_pool().release_unused()
    if not rows.count:
        raise footer or table.error(None, "it has no rows of data.", "Export it again.")
    typed = [reader.unit for reader in readers]
    if not time_columns:
        return rows.whole(), None, values.whole(), typed
    clock.settle(times)
    while times:
        piece = times.pop(0)
        if piece.bad.any():
            row = rows.whole()[stamps[0].count + piece.bad.argmax()]
            what = "this date does not exist with the day and month in that order."
            raise table.error(row, what, "Check `dayfirst`.")
        stamps[0].extend(piece.local_us)
        stamps[1].extend(piece.offset_min)
    joined = Times(stamps[0].whole(), stamps[1].whole(), np.zeros(0, bool))
    return rows.whole(), joined, values.whole(), typed


class _Column:
    """An array that grows in place, so that a long recording is never held twice."""

    def __init__(self) -> None:
        self._bytes, self._empty, self.count = bytearray(), np.zeros(0), 0

    def extend(self, part: np.ndarray) -> None:
        self._bytes += part.tobytes()
        self._empty, self.count = part[:0].copy(), self.count + len(part)

    def whole(self) -> np.ndarray:
        return np.frombuffer(self._bytes, self._empty.dtype).reshape(-1, *self._empty.shape[1:])


def _before_footer(
    table: InputTable, batch: Batch, columns: TimeColumns, bad: Mask
) -> tuple[int, Exception | None]:
    """Count the rows before any closing remarks. The error is due if more data follows."""
    if not bad.any():
        return len(bad), None
    first = int(bad.argmax())
    cell = " ".join(batch.text(column, first) for column in columns).strip()
    what = f"{quoted(cell)} is not a time." if cell else "the time is missing."
    error = table.error(batch.rows[first], what, "Correct the row, or set `time_format`.")
    if not bad[first:].all() or len(bad) - first > 20 or cell[:1].isdigit():
        raise error
    table.notes.append(f"rows from {batch.rows[first]} on have no time and were left out")
    return first, error


def _blank_codes(table: InputTable, values: Matrix, settings: TraceSettings) -> None:
    listed = [code for code in settings.missing if not isinstance(code, str)]
    usual = (*MISSING_CODES, *DOUBTFUL_CODES) if settings.missing_codes else ()
    found: dict[float, int] = {}
    for column in values.T:
        column[np.abs(column) > _LARGEST] = np.nan
        low, high = np.fmin.reduce(column) - 1, np.fmax.reduce(column) + 1
        codes = [code for code in (*listed, *usual) if low <= code <= high]
        coded = np.isin(column, codes) | np.isin(column, np.array(codes, np.float32))
        if not coded.any():
            continue
        low = np.fmin.reduce(column, where=~coded, initial=0)
        high = np.fmax.reduce(column, where=~coded, initial=0)
        for code in codes:
            if code in DOUBTFUL_CODES and code not in listed and low < code / 4 < high:
                continue
            hits = (column == code) | (column == np.float32(code))
            column[hits] = np.nan
            found[code] = found.get(code, 0) + int(hits.sum())
    table.notes.extend(
        f"{code:g} was taken as missing ({n:,} times)" for code, n in found.items() if n
    )


def _in_utc(
    table: InputTable, settings: TraceSettings, read: Recording, rows: Indices
) -> Recording:
    """Turn clock readings into instants, where the file or the user gives a zone."""
    time_us, offsets = read.time_us, read.offset_min
    assert time_us is not None and offsets is not None
    naive, keep = offsets == NO_OFFSET, None
    zone = find_zone(settings.timezone, table.path) if settings.timezone else None
    stated = offset_in_header(table, read.time_columns)
    if not is_dated(read.time_columns):
        return replace(read, offset_min=None)
    if naive.any() and stated is not None and (zone is None or stated == 0):
        offsets[naive] = stated
        table.notes.append(f"its header puts its times at UTC{stated / 60:+g}")
    elif naive.any() and zone:
        found, skipped = offsets_of_clock(time_us, zone, series=True)
        np.copyto(offsets, found, where=naive)
        if stated is not None and np.any(found != stated):
            table.notes.append(f"its header says UTC{stated / 60:+g}, but `timezone` was followed")
        if (skipped := skipped & naive).any():
            first = int(skipped.argmax())
            if np.nan_to_num(read.values[skipped]).any():
                what = f"{moment_at(time_us[first], None)} does not exist in {settings.timezone}."
                remedy = (
                    'If the logger keeps standard time, give `timezone` as "-07:00" or the like.'
                )
                raise table.error(rows[first], what, remedy)
            table.notes.append(f"row {rows[first]} and others fill an hour that the clocks skipped")
            keep = ~skipped
    elif naive.all():
        return replace(read, offset_min=None)
    elif naive.any():
        what = "this time has no UTC offset, though others have."
        raise table.error(rows[naive.argmax()], what, "Set `timezone` (--timezone).")
    time_us -= offsets * np.int64(MINUTE_US)
    if zone and (stated == 0 or not naive.all()):
        read = replace(read, offset_min=offsets_of_instants(time_us, zone))
    return read if keep is None else _taken(read, keep)


def _taken(recording: Recording, index: np.ndarray) -> Recording:
    assert recording.time_us is not None
    offsets = None if recording.offset_min is None else recording.offset_min[index]
    times, values = recording.time_us[index], recording.values[index]
    return replace(recording, time_us=times, offset_min=offsets, values=values)


def _in_order(table: InputTable, recording: Recording) -> Recording:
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
    if differ.sum() > max(2, (len(times) - len(again)) / 2):
        example = recording.moment(members[starts[differ][0]])
        what = f"most times, such as {example}, have several values."
        remedy = (
            "Give each meter a column of its own, and check that the times have all their digits."
        )
        raise table.error(None, what, remedy)
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
    sums = np.add.reduceat(np.nan_to_num(values), starts)
    recording.values[members[starts]] = sums / np.where(counts, counts, np.nan)
    note = f"{len(again):,} rows repeat a time, the first at {recording.moment(again[0])}"
    table.notes.append(note + ("; differing values were averaged" if differ.any() else ""))
    keep = np.ones(len(times), bool)
    keep[again] = False
    return _taken(recording, keep)
