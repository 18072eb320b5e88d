"""Reads a recording as it was recorded: its times in order, and its values in their own unit."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector
from gridloop_feeders.base.errors import InputError
from gridloop_feeders.base.names import listing, quoted, squash
from gridloop_feeders.inputs.columns import label_columns, names_sources, read_labels
from gridloop_feeders.inputs.instants import Learnt, Recording, in_order, in_utc
from gridloop_feeders.inputs.missing import Flags, blank_codes
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.details import unit_above
from gridloop_feeders.inputs.tables.header import cell_kind
from gridloop_feeders.inputs.tables.numerals import FAULT_WORDS
from gridloop_feeders.inputs.tables.table import UNIT_NAMES, Batch, InputTable
from gridloop_feeders.inputs.tables.text import too_large
from gridloop_feeders.inputs.tables.time_columns import TimeColumns, is_dated
from gridloop_feeders.inputs.tables.time_reader import TimeReader, Times
from gridloop_feeders.inputs.tables.units import conversion
from gridloop_feeders.inputs.times.stamps import DAY_US

MAX_ROWS = 100_000_000
MAX_VALUES = 200_000_000
# Of the one column of values, in a table that gives its unit elsewhere.
_PLAIN_NAMES = ("value", "usage", "consumption", "reading", "quantity", "volume", "state")
_SUNNY_NAME = re.compile(r"(?i)irradiance|(?<![a-z])(ghi|dni|dhi|poa)(?![a-z])|^G[bd]?\([ihn]\)$")


def read_recording(
    table: InputTable, settings: TraceSettings, time_columns: TimeColumns, columns: Sequence[int]
) -> Recording:
    """Read these columns of values. What was assumed or mended goes into the table's notes."""
    read, rows = _as_written(table, settings, time_columns, columns)
    if read.time_us is None:
        if np.any(np.diff(rows) > 1):
            row = rows[np.argmax(np.diff(rows) > 1)] + 1
            table.notes.append(f"empty rows, the first at row {row}, were not counted as samples")
        return read
    _refuse_several_series(table, read, columns)
    return in_order(table, in_utc(table, settings, read, rows))


def read_series(
    table: InputTable,
    settings: TraceSettings,
    time_columns: TimeColumns,
    column: int,
    series_of_row: Indices,
) -> Recording:
    """Read a long table into a column for each series. Rows of series -1 are passed over."""
    read, rows = _as_written(table, settings, time_columns, [column])
    assert read.time_us is not None and read.offset_min is not None
    order = np.argsort(series_of_row[: len(rows)], kind="stable")
    firsts = np.searchsorted(series_of_row[order], np.arange(series_of_row.max() + 1))
    parts = []
    for own in np.split(order, firsts)[1:]:
        part = in_utc(table, settings, read.taken(own), rows[own])
        parts.append(in_order(table, part))
    table.notes[:] = list(dict.fromkeys(table.notes))[:10]
    times = [part.time_us for part in parts if part.time_us is not None]
    time_us, first = np.unique(np.concatenate(times), return_index=True)
    if len(time_us) * len(parts) > MAX_VALUES:
        raise too_large(table.path, f"{MAX_VALUES:,} values")
    values = np.full((len(time_us), len(parts)), np.nan)
    for series, part in enumerate(parts):
        values[np.searchsorted(time_us, times[series]), series] = part.values[:, 0]
    offsets = [part.offset_min for part in parts if part.offset_min is not None]
    offset_min = np.concatenate(offsets)[first] if len(offsets) == len(parts) else None
    units = read.units * len(parts)
    return replace(parts[0], time_us=time_us, offset_min=offset_min, values=values, units=units)


def _as_written(
    table: InputTable, settings: TraceSettings, time_columns: TimeColumns, columns: Sequence[int]
) -> tuple[Recording, Indices]:
    """Return the clock readings and values in the file's order, and the number of each row."""
    rows, times, values, typed = _read_batches(table, settings, time_columns, columns)
    blank_codes(table, values, settings)
    units = tuple(
        _unit(table, settings, column, in_cells, read)
        for column, in_cells, read in zip(columns, typed, values.T, strict=True)
    )
    if times is None:
        return Recording(None, None, values, units, {}), rows
    if not is_dated(time_columns) and {"clock", "hhmm", "hour"} & set(time_columns.values()):
        times.local_us[1:] += DAY_US * np.cumsum(np.diff(times.local_us) < -DAY_US // 2)
    return Recording(times.local_us, times.offset_min, values, units, time_columns), rows


def _unit(
    table: InputTable, settings: TraceSettings, column: int, in_cells: str | None, values: Vector
) -> Learnt[str | None]:
    if settings.unit and in_cells and (factor := conversion(in_cells, settings.unit)):
        values *= factor
    if settings.unit or in_cells:
        return Learnt(settings.unit or in_cells, "`unit`" if settings.unit else "its cells")
    names = [squash(name) for name in table.names]
    listed = next((c for c, name in enumerate(names) if name in UNIT_NAMES), None)
    if unit := table.unit(column):
        if table.convention and table.convention.certain:
            return Learnt(unit, table.convention.source)
        return Learnt(unit, "its column of units" if listed == column + 1 else "its header")
    first = table.sample[0]
    numbers = [c for c, cell in enumerate(first[:100]) if cell_kind(cell) == "number"]
    alone = set(numbers) <= {column} or names[column] in _PLAIN_NAMES
    if alone and listed is not None and (unit := table.unit_listed(column, listed)):
        return Learnt(unit, "its column of units")
    if unit := unit_above(table, column, alone):
        table.notes.append(f"{quoted(table.label(column))} is in {unit}, from the lines above it")
        return Learnt(unit, "the lines above its header")
    if _SUNNY_NAME.search(table.names[column]) and 2 < np.fmax.reduce(values) < 2000:
        return Learnt("W/m2", "its name and its values")
    return Learnt(None)


def _refuse_several_series(table: InputTable, read: Recording, columns: Sequence[int]) -> None:
    """Refuse a long table, whose rows belong to several series, naming the column of labels."""
    times = read.time_us
    assert times is not None
    labelled = label_columns(table, [*read.time_columns, *columns])
    mixed = any(names_sources(table, c) and len(set(table.cells(c))) > 1 for c in labelled)
    if not labelled or (not mixed and np.all(times[1:] > times[:-1])):
        return
    order = np.argsort(times, kind="stable")
    steps, values = np.diff(times[order]), np.nan_to_num(read.values[order, 0])
    again = np.flatnonzero(steps == 0)
    clash = len(again) * 10 > len(times) and np.any(values[again] != values[again + 1])
    for column in labelled:
        is_source = names_sources(table, column) and len(steps) and np.ptp(steps) > 0
        if not (clash or is_source):
            continue
        labels, label_of = read_labels(table, column, columns)
        label_of = label_of[order]
        if clash:  # the rows of one time have different labels
            several = np.mean(label_of[again] != label_of[again + 1]) > 0.5
        else:  # the labels take turns, and not one reading after the other as tariffs do
            changes = np.count_nonzero(np.diff(label_of))
            several = changes >= len(labels) and np.mean(steps == np.median(steps)) < 0.9
        if several:
            name, example = quoted(table.label(column)), quoted(labels[label_of[0]])
            what = f"its rows hold several series, by {name}: {listing(labels)}."
            remedy = f"Choose with `where = {{ {name} = {example} }}` (--where), or list several."
            raise table.error(None, what, remedy)


def _read_batches(
    table: InputTable, settings: TraceSettings, time_columns: TimeColumns, columns: Sequence[int]
) -> tuple[Indices, Times | None, Matrix, list[str | None]]:
    words = FAULT_WORDS | {code for code in settings.missing if isinstance(code, str)}
    readers = [table.number_reader(settings.decimal, words) for _ in columns]
    clock, most = TimeReader(table, settings), min(MAX_ROWS, MAX_VALUES // len(columns))
    rows, times, values, footer = _Column(), [], _Column(), None
    stamps, flags = (_Column(), _Column()), Flags(table, settings, columns)
    for batch in table.batches([*time_columns, *columns, *flags.columns]):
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
                raise _not_numbers(table, batch, column, unread)
        rows.extend(batch.rows[:keep])
        part = np.column_stack([numbers[:keep] for numbers, _ in read])
        flags.blank(batch, part)
        values.extend(part)
    table.notes.extend(flags.notes())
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


def _not_numbers(table: InputTable, batch: Batch, column: int, unread: Mask) -> InputError:
    labels, label_of = batch.labels(column)
    words = [labels[label] for label in np.unique(label_of[: len(unread)][unread])[:13]]
    first = quoted(batch.text(column, int(unread.argmax())))
    what = f"{first} in {quoted(table.label(column))} is not a number."
    remedy = f"Correct it, or list such cells as missing values: `missing = [{listing(words)}]`."
    return table.error(batch.rows[unread.argmax()], what, remedy)
