"""Reads columns of times in batches. The order of day and month is settled at the end."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridloop_feeders.base.arrays import Indices, Mask
from gridloop_feeders.base.names import quoted
from gridloop_feeders.inputs.settings import TimedFormat
from gridloop_feeders.inputs.tables.table import Batch, InputTable
from gridloop_feeders.inputs.tables.time_columns import (
    EPOCH_US,
    HOUR_MARKS,
    TimeColumns,
    dayfirst_in_header,
    holds_intervals,
    periods_a_day,
)
from gridloop_feeders.inputs.times.stamps import (
    DAY_US,
    HOUR_US,
    INTERVAL,
    MINUTE_US,
    NO_DAY,
    NO_OFFSET,
    NO_YEAR,
    SECOND_US,
    YEARS,
    Days,
    parse_clock,
    parse_date,
    parse_offset,
    split_stamp,
)
from gridloop_feeders.inputs.times.zones import (
    find_zone,
    micros,
    offset_minutes,
    offsets_of_instants,
)

TEXT_ROLES = ("both", "date", "clock")
_LENGTH_US = {"hour": HOUR_US, "minute": MINUTE_US, "second": SECOND_US, **EPOCH_US}
_SERIAL_1970 = 25569  # a spreadsheet's number for that year's first day
_RANGE_US = [micros(datetime(year, 1, 1, tzinfo=UTC)) for year in (YEARS.start, YEARS.stop)]
_REMEMBERED_CLOCKS = 500_000
_UNREAD = 0  # the first entry of the list of dates
_UNDATED = 1  # and the second


@dataclass(eq=False)
class Times:
    """Clock readings as written, in microseconds since 1970."""

    local_us: Indices
    offset_min: Indices  # NO_OFFSET where none is written
    bad: Mask
    date: Indices | None = None  # until it is settled, the date to add, by its index

    def first(self, count: int) -> "Times":
        date = None if self.date is None else self.date[:count]
        return Times(self.local_us[:count], self.offset_min[:count], self.bad[:count], date)


class TimeReader:
    """Reads all of the times in one file, which share one order of day and month."""

    def __init__(self, table: InputTable, form: TimedFormat) -> None:
        self._table, self._form = table, form
        self._index: dict[str, int] = {}
        self._dates = [Days(NO_DAY, NO_DAY, NO_DAY), Days(0, 0, 0)]
        self._dayfirst = form.dayfirst
        self._clocks = pa.array([], pa.string())  # each time of day that has been read,
        self._readings = np.zeros((2, 0), np.int64)  # and what it came to
        self._rows = 0

    def read(self, batch: Batch, columns: TimeColumns) -> Times:
        if self._dayfirst is None:
            self._dayfirst = dayfirst_in_header(self._table, columns)
        count = len(batch.rows)
        self._rows += count
        cells = {column: self._bare(batch, column, role) for column, role in columns.items()}
        if texts := {c: role for c, role in columns.items() if role in TEXT_ROLES}:
            times = self._texts([cells[column] for column in texts], list(texts.values()))
        else:
            offset = 0 if set(columns.values()) & set(EPOCH_US) else NO_OFFSET
            offsets = np.full(count, offset, np.int16)
            times = Times(np.zeros(count, np.int64), offsets, np.zeros(count, bool))
        parts = {
            role: self._table.number_reader(self._form.decimal).read(cells[column])[0]
            for column, role in columns.items()
            if role not in TEXT_ROLES
        }
        for column in (column for column, role in columns.items() if role == "period"):
            parts["hour"] = parts.pop("period") * 24 / (periods_a_day(self._table, column) or 24)
        if parts:
            total = _sum_of_parts(parts)
            times.bad |= ~(np.abs(total) < _RANGE_US[1])
            times.local_us += np.rint(np.where(times.bad, 0, total)).astype(np.int64)
        times.bad |= (times.local_us < _RANGE_US[0]) | (times.local_us >= _RANGE_US[1])
        times.local_us[times.bad] = 0
        return times

    def _bare(self, batch: Batch, column: int, role: str) -> pa.Array:
        """Return a column's cells: of an interval its start, and of an hour its number."""
        cells = batch.cells[column]
        if role in TEXT_ROLES and holds_intervals(self._table.cells(column)):
            return pc.replace_substring_regex(cells, INTERVAL, r"\1")
        if role == "hour" and pa.types.is_string(cells.type):
            distinct = cells.dictionary_encode()
            return pc.replace_substring_regex(distinct.dictionary, HOUR_MARKS, "").take(
                distinct.indices
            )
        return cells

    def _texts(self, cells: list[pa.Array], roles: list[str]) -> Times:
        dated = bool({"both", "date"} & set(roles))
        if len(cells) == 1 and pa.types.is_timestamp(cells[0].type):
            return self._typed(cells[0])
        cells = [pc.utf8_trim_whitespace(c.cast(pa.string()).fill_null("")) for c in cells]
        if len(cells) > 1 and (roles[0] == "date" or self._form.time_format):
            cells[0] = pc.replace_substring_regex(cells[0], r"[ T]00:00(:00(\.0+)?)?$", "")
        text = pc.binary_join_element_wise(*cells, " ") if len(cells) > 1 else cells[0]
        if self._form.time_format:
            return self._by_pattern(text, self._form.time_format)
        return (dated and _iso(text)) or self._any_form(text, dated)

    def _typed(self, cells: pa.Array) -> Times:
        found = cells.cast(pa.int64()).fill_null(_RANGE_US[1]).to_numpy()
        bad = (found < _RANGE_US[0]) | (found >= _RANGE_US[1])
        found = np.where(bad, 0, found)
        if cells.type.tz is None:
            return Times(found, np.full(len(found), NO_OFFSET, np.int16), bad)
        offsets = offsets_of_instants(found, find_zone(cells.type.tz, self._table.path))
        return Times(found + offsets * np.int64(MINUTE_US), offsets, bad)

    def _by_pattern(self, text: pa.Array, pattern: str) -> Times:
        def read(cell: str) -> tuple[int, int, int]:
            try:
                moment = datetime.strptime(cell, pattern)  # noqa: DTZ007 - zoned later
            except (ValueError, re.error):
                return 0, NO_OFFSET, True
            offset = offset_minutes(moment) if moment.tzinfo else NO_OFFSET
            return micros(moment.replace(tzinfo=UTC)), offset, False

        local, offset, bad = _each_distinct(text, read, 3)
        return Times(local, offset.astype(np.int16), bad.astype(bool))

    def _any_form(self, text: pa.Array, dated: bool) -> Times:
        """Split at the first space, so that each date and each time of day is read only once."""

        def whole(cell: str) -> tuple[int, int, int]:
            day, time = split_stamp(cell)
            index = self._date(day) if dated else _UNDATED if time and not day else _UNREAD
            return index, *_clock(time)

        halves = pc.split_pattern(pc.binary_join_element_wise(text, "", " "), " ", max_splits=1)
        (date,) = _each_distinct(pc.list_element(halves, 0), lambda c: (self._date(c),), 1)
        micro, offset = self._times_of_day(pc.list_element(halves, 1))
        odd = (date == _UNREAD) | (micro < 0) | (not dated)
        date[odd], micro[odd], offset[odd] = _each_distinct(text.filter(pa.array(odd)), whole, 3)
        bad = (date == _UNREAD) | (micro < 0)
        return Times(micro, offset.astype(np.int16), bad, date.astype(np.int32))

    def _times_of_day(self, text: pa.Array) -> Indices:
        if len(self._clocks) > _REMEMBERED_CLOCKS:
            self._clocks, self._readings = self._clocks[:0], self._readings[:, :0]
        index = pc.index_in(text, self._clocks)
        if index.null_count:
            new = text.filter(index.is_null()).unique()
            self._clocks = pa.concat_arrays([self._clocks, new])
            self._readings = np.hstack([self._readings, _each_distinct(new, _clock, 2)])
            index = pc.index_in(text, self._clocks)
        return self._readings[:, index.to_numpy()]

    def _date(self, text: str) -> int:
        if text not in self._index:
            days = parse_date(text) if len(text) < 40 else None
            if days is None:
                return _UNREAD
            self._index[text] = len(self._dates)
            self._dates.append(days)
        return self._index[text]

    def settle(self, pieces: Sequence[Times]) -> None:
        """Add the dates to everything that was read."""
        days = np.array(self._dates)[:, self._order()]
        for times in pieces:
            if times.date is not None:
                times.bad |= days[times.date] == NO_DAY
                times.local_us = np.where(times.bad, 0, times.local_us + days[times.date] * DAY_US)
                times.date = None

    def _order(self) -> int:
        """Return which field of `Days` the whole file bears out."""
        if self._dayfirst is not None:
            return 0 if self._dayfirst else 1
        days = np.array(self._dates)[2:]
        texts = [text.removesuffix(f" {NO_YEAR}") for text in self._index]
        valid = [order for order in range(3) if (days[:, order] != NO_DAY).all()]
        if not valid:
            one, other = (quoted(texts[days[:, order].argmin()]) for order in (1, 0))
            what = f"{one} can only have the day first, and {other} only the month."
            raise self._table.error(None, what, "Write every date the same way.")
        if all((days[:, order] == days[:, valid[0]]).all() for order in valid):
            return valid[0]
        # Read the wrong way round, consecutive days lie a month or a year apart.
        steps = {order: np.diff(np.unique(days[:, order])) for order in valid}
        close = [order for order in valid if len(steps[order]) and steps[order].max() < 20]
        usual = [order for order in valid if order != 2]
        if len(close) == 1 and self._rows > len(days):
            order, reason = close[0], "only so do the days follow one another"
        elif len(usual) == 1 or (days[:, 0] == days[:, 1]).all():
            order, reason = usual[0], "the year is taken to come last"
        elif all(text.count(".") >= 2 for text in texts):
            order, reason = 0, "it is written with points"
        else:
            what = f"{quoted(texts[0])} may have the day or the month first, and no row settles it."
            remedy = "Set `dayfirst` to true or false (--dayfirst, --monthfirst)."
            raise self._table.error(None, what, remedy)
        day = str(np.datetime64(int(days[0, order]), "D")).removeprefix(f"{NO_YEAR}-")
        self._table.notes.append(f"{quoted(texts[0])} was read as {day}, since {reason}")
        return order


def _clock(text: str) -> tuple[int, int]:
    return parse_clock(text) or (-1, 0)


def _each_distinct(
    text: pa.Array, read: Callable[[str], Sequence[int]], width: int
) -> list[Indices]:
    encoded = text.dictionary_encode()
    found = np.array([read(cell) for cell in encoded.dictionary.to_pylist()], np.int64)
    return [part[encoded.indices.to_numpy()] for part in found.reshape(-1, width).T]


def _iso(text: pa.Array) -> Times | None:
    """Read ISO 8601 with Arrow, provided that every cell has that form."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            text[:5].cast(pa.timestamp("us", zone))
            found = np.array(text.cast(pa.timestamp("us", zone)).cast(pa.int64()))
            offsets = np.full(len(found), NO_OFFSET, np.int16)
            if zone:
                tails = pc.binary_slice(text.cast(pa.binary()), -6, 1000).cast(pa.string())
                offsets = _each_distinct(tails, _offset_at_end, 1)[0].astype(np.int16)
                found += offsets * np.int64(MINUTE_US)
            return Times(found, offsets, np.zeros(len(found), bool))
    return None


def _offset_at_end(tail: str) -> tuple[int]:
    found = re.search(r"[-+][\d:]+$", tail)
    return ((parse_offset(found[0]) or 0) if found else 0,)


def _sum_of_parts(parts: dict[str, np.ndarray]) -> np.ndarray:
    """Add up numbers such as year, day of the year and HHMM; NaN where they make no time."""
    total = sum(parts[role] * length for role, length in _LENGTH_US.items() if role in parts)
    if "hhmm" in parts:
        hours, minutes = np.divmod(parts["hhmm"], 100)
        valid = (minutes < 60) & (parts["hhmm"] >= 0) & (parts["hhmm"] <= 2400)
        total = total + np.where(valid, hours * HOUR_US + minutes * MINUTE_US, np.nan)
    if "serial" in parts:
        total = total + np.rint((parts["serial"] - _SERIAL_1970) * 86400) * SECOND_US
    if "year" in parts or "month" in parts:
        day = parts["day" if "month" in parts else "doy"]
        year, month = parts.get("year", np.array(NO_YEAR)), parts.get("month", 1)
        valid = (year >= YEARS.start) & (year < YEARS.stop) & (month >= 1) & (month <= 12)
        months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
        first, end = (
            (months + more).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
            for more in (0, 1 if "month" in parts else 12)
        )
        valid &= (day >= 1) & (first + day - 1 < end)
        total = total + np.where(valid, (first + day - 1) * DAY_US, np.nan)
    return np.asarray(total, float)
