"""Finds which columns of a table tell the time, and what part of it each one tells."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from itertools import islice, pairwise
from typing import Any, TypeAlias

from gridloop_feeders.base.names import quoted, squash
from gridloop_feeders.inputs.settings import Stamp
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.times.stamps import (
    INTERVAL,
    YEARS,
    ZONE_HOURS,
    parse_offset,
    stamp_kind,
)

# From column to role: "both", "date" or "clock" for text, or a name below for a number.
TimeColumns: TypeAlias = dict[int, str]

EPOCH_US = {"epoch_s": 1e6, "epoch_ms": 1e3, "epoch_us": 1.0, "epoch_ns": 1e-3}
_NAMED = {
    "year": "year|yr|yyyy|jahr",
    "doy": "doy|dayofyear|jday|julianday|julian|yday",
    "month": "month|mon|mo|monat",
    "day": "day|dd|dy|dayofmonth|tag",
    "hhmm": "hhmm|timehhmm|hourminute|hrmn|hrmin",
    "hour": "hours?|hr|hh|he|(hour|hr)(end|ending|beginning|ofday)|stunde|hora|heure|ora"
    "|(time|t|elapsed)(h|hr|hours)",
    "period": "(settlement|trading|delivery)(period|interval)|period(o|id)?|interval(no|number)?",
    "minute": "minutes?|min|mi|mn|(time|t|elapsed)(min|minutes)",
    "second": "seconds?|secs?|ss|(time|t|elapsed)(s|sec|seconds)",
}
_TIMELIKE = re.compile(
    r"\b(time|date|stamp|epoch|unix|posix|utc|zeit|uhrzeit|datum)(time|stamp|stempel)?\b|^ts?$"
    r"|\b(fecha|dato|horodate|tijd(stip)?|tid|aika|yyyymmdd\w*)\b"
)
_DATELIKE = re.compile(r"\d:\d\d|(?<![\d.,])(19|20)\d\d[-/ ]\w|\w[-/ ](19|20)\d\d(?![\d.,])")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?$")
# Around an hour's number, as in "HE07" or, for the hour that comes twice, "02X".
HOUR_MARKS = r"^HE? ?| ?(\*|X|DST)$"
_OF_THE_RECORD = re.compile(
    "revis|modified|created|publish|issued|export|ingest"
)  # not of its value
_BOUND_WORDS: dict[Stamp, str] = {
    "start": r"\b(start(ing)?|begin(ning|n)?|hb|from|von|van|d[eé]but|inicio)(date|time)?\b",
    "end": r"\b(end(ing|ed|e)?|he|to|until|stop|bis|tot|fin)(date|time)?\b|^settlementdate$",
}
_ZONES = set(ZONE_HOURS) - {"Z"}
_SEARCHED = 64  # columns at each end of a wide table


def is_dated(columns: TimeColumns) -> bool:
    return not set(columns.values()) <= {"clock", "hhmm", "hour", "minute", "second"}


def _most(cells: Sequence[Any], test: Callable[[Any], object]) -> bool:
    return bool(cells) and sum(bool(test(cell)) for cell in cells) * 2 > len(cells)


def _numbers(cells: Sequence[str]) -> list[float]:
    found = [
        float(c.replace(",", ".")) for c in cells if re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", c)
    ]
    return found if len(found) * 2 > len(cells) else []


def _named_role(name: str) -> str | None:
    return next((role for role, names in _NAMED.items() if re.fullmatch(names, squash(name))), None)


def _is_hhmm(values: Sequence[float]) -> bool:
    return bool(values) and all(v % 1 == 0 and v % 100 < 60 and v <= 2400 for v in values)


def holds_intervals(cells: Sequence[str]) -> bool:
    """Tell the end of 06:00-07:00 from a UTC offset: it differs from row to row."""
    found = [parts for cell in cells if (parts := re.search(INTERVAL, cell))]
    if _most(found, lambda parts: parts[2] != "-" or len(parts[3]) > 9):
        return len(found) * 2 > len(cells)
    return len({parts[3] for parts in found}) > min(max(len(cells) // 2, 2), 20)


def at_midnight(table: InputTable, column: int) -> bool:
    """Say whether a column's times are all midnight, as when a program writes out dates."""
    return all(map(_MIDNIGHT.search, table.cells(column)))


def header_words(table: InputTable, column: int) -> str:
    """Return the words in a column's name, in lower case and parted by spaces."""
    return " ".join(re.findall("[A-Z]?[a-zé]+|[A-Z]+", table.names[column])).lower()


def bounds_named(table: InputTable, column: int) -> list[Stamp]:
    """Return the ends of an interval that a column's name speaks of."""
    words = header_words(table, column)
    return [stamp for stamp, pattern in _BOUND_WORDS.items() if re.search(pattern, words)]


def periods_a_day(table: InputTable, column: int) -> int | None:
    """Return the number of a day's periods that a column counts from 1, if it counts them."""
    values = _numbers(table.cells(column))
    if not values or min(values) != 1 or any(value % 1 for value in values):
        return None
    return next((n for n in (24, 48, 96, 288) if abs(max(values) - n) <= n / 24), None)


def _is_timelike(table: InputTable, column: int) -> bool:
    return bool(_TIMELIKE.search(header_words(table, column))) and table.unit(column) is None


def role_of(table: InputTable, column: int, certain: bool = False) -> str | None:
    """Return the part of the time that a column holds. `certain` is known to hold one."""
    cells, name = table.cells(column), table.names[column]
    if holds_intervals(cells):
        cells = [re.sub(INTERVAL, r"\1", cell) for cell in cells]
    if _named_role(name) == "hour":
        cells = [re.sub(HOUR_MARKS, "", cell) for cell in cells]
    timelike = certain or _is_timelike(table, column)
    values = _numbers(cells)
    ordered = len(set(values)) > 1 and len({a < b for a, b in pairwise(values) if a != b}) == 1
    plausible = timelike or (ordered and column == 0 and len(table.names) > 1)
    kinds = [stamp_kind(cell) for cell in cells]
    if _most(kinds, bool) and (not values or (plausible and all(kinds))):
        return "both" if "both" in kinds else "date" if "date" in kinds else "clock"
    if not values:
        is_suffix = _most(cells, lambda cell: cell.upper() in ("AM", "PM") or cell in _ZONES)
        return "clock" if is_suffix else None
    middle, role = sorted(values)[len(values) // 2], _named_role(name)
    for epoch, unit_us in EPOCH_US.items():
        if (plausible or role) and 3e14 < middle * unit_us < 4.2e15:  # 1979 to 2103
            return epoch
    if role == "period":
        return role if periods_a_day(table, column) else None
    if role:
        return "hhmm" if role == "hour" and max(values) >= 100 and _is_hhmm(values) else role
    if timelike and 20_000 < min(values) <= max(values) < 80_000:
        return "serial"
    if name.upper() in ZONE_HOURS and _is_hhmm(values):
        return "hhmm"
    return "unknown" if timelike else None


def find_time_columns(table: InputTable, given: Sequence[int] = ()) -> tuple[TimeColumns, set[int]]:
    """Return the columns that tell the time, and all that hold something like a time."""
    width = len(table.names)
    searched = given or [c for c in range(width) if c < _SEARCHED or c >= width - _SEARCHED]
    roles = {c: role for c in searched if (role := role_of(table, c, certain=bool(given)))}
    if not any(table.names) and not {"both", "date"} & set(roles.values()):
        roles = _unnamed_parts(table, searched) or roles
    chosen = _combine(table, roles)
    if not given and not is_dated(chosen):
        compact = (c for c in searched if c not in roles and _holds_compact_dates(table, c))
        roles |= {c: role_of(table, c, certain=True) or "date" for c in islice(compact, 1)}
        chosen = _combine(table, roles)
        if not is_dated(chosen):
            _name_unread_dates(table, [c for c in searched if c not in chosen])
    if given and not chosen:
        what = f"no time can be read from {table.labels(given)}"
        what += f", which begins {quoted(cells[0])}." if (cells := table.cells(given[0])) else "."
        raise table.error(None, what, "Name another column, or give its `time_format`.")
    # "Min" beside a full time is a minimum, not a minute.
    spare = {c for c, role in roles.items() if c in chosen or squash(table.names[c]) != "min"}
    return chosen, spare


def _holds_compact_dates(table: InputTable, column: int) -> bool:
    cells = table.cells(column)
    dates = all(len(cell) >= 8 and cell.isdecimal() and stamp_kind(cell) for cell in cells)
    return bool(cells) and dates and table.unit(column) is None and len(table.names) > 1


def _name_unread_dates(table: InputTable, columns: Sequence[int]) -> None:
    """Without a note, such a file would pass for one that has no dates."""
    for column in columns:
        cells = table.cells(column)
        if len(set(cells)) > 1 and _most(cells, _DATELIKE.search):
            table.notes.append(
                f"{quoted(table.label(column))} was not understood as a time, as in "
                f"{quoted(cells[0])}; `time_column` and `time_format` settle it"
            )


def _combine(table: InputTable, roles: TimeColumns) -> TimeColumns:
    suffixes = [c for c in roles if roles[c] == "clock" and table.cells(c)[0].isalpha()]
    roles = {column: role for column, role in roles.items() if column not in suffixes}
    own = {c: r for c, r in roles.items() if not _OF_THE_RECORD.search(header_words(table, c))}
    roles = own if {"both", "date"} & set(own.values()) else roles
    started = {role for c, role in roles.items() if bounds_named(table, c) == ["start"]}
    # An end may be written as 00:59, so the start is read where there are both.
    roles = {
        c: r for c, r in roles.items() if r not in started or bounds_named(table, c) != ["end"]
    }
    # A query's range or the time of the export stands in every row, and dates none of them.
    varied = {c: role for c, role in roles.items() if len(set(table.cells(c))) > 1}
    if {"both", *EPOCH_US} & set(varied.values()) or {"date", "clock"} <= set(varied.values()):
        roles = {c: r for c, r in roles.items() if c in varied or r not in ("both", *EPOCH_US)}
    first: dict[str, int] = {}
    for column, role in roles.items():
        midnights = role == "both" and at_midnight(table, column)
        beside_hours = midnights and {"clock", "hour", "period"} & set(varied.values())
        first.setdefault("date" if beside_hours else role, column)
    for whole in ("both", *EPOCH_US, "serial"):
        if whole in first and not (whole == "serial" and _beside_hours(table, first)):
            best = _first_with_offset(table, [c for c in roles if roles[c] == whole])
            return {best: whole} | (_suffixes(table, best, suffixes) if whole == "both" else {})
    dates = (
        *(("date",), ("serial",), ("year", "month", "day"), ("year", "doy")),
        *(("month", "day"), ()),
    )
    parts = list(next(parts for parts in dates if all(part in first for part in parts)))
    if "clock" in first:
        found = {first[part]: part for part in (*parts, "clock")}
        return found | _suffixes(table, first["clock"], suffixes)
    if parts and "period" in first and not {"hhmm", "hour"} & set(first):
        return {first[part]: part for part in (*parts, "period")}
    if parts and "unknown" in first and not {"hhmm", "hour"} & set(first):
        values = _numbers(table.cells(first["unknown"]))
        if _is_hhmm(values):
            hourly = max(values) <= 24 and len(values) > len(set(values))
            first["hour" if hourly else "hhmm"] = first["unknown"]
    clock = ["hhmm", "second"] if "hhmm" in first else ["hour", "minute", "second"]
    if not parts and "hour" not in first and len(table.names) == 1:
        return {}
    return {first[part]: part for part in (*parts, *clock) if part in first}


def _beside_hours(table: InputTable, first: dict[str, int]) -> bool:
    """Say whether a spreadsheet's day numbers leave the time of day to another column."""
    whole_days = not any(value % 1 for value in _numbers(table.cells(first["serial"])))
    return "clock" in first or (whole_days and bool({"hour", "hhmm", "period"} & set(first)))


def _suffixes(table: InputTable, clock: int, columns: list[int]) -> TimeColumns:
    """Return the columns that complete a time of day: its AM or PM, then its zone."""
    halves = [c for c in columns if table.cells(c)[0] not in _ZONES]
    zoned = re.search(r"(:\d\d(\.\d+)? ?[-+][\d:]{4,5}|[CTZ])$", table.cells(clock)[0])
    zones = [c for c in columns if c not in halves and c > clock and not zoned]
    return dict.fromkeys([*halves[:1], *zones[:1]], "clock")


def _first_with_offset(table: InputTable, columns: list[int]) -> int:
    """Of a local time and the same time with its zone, prefer the second."""
    zoned = (c for c in columns if re.search(r"(Z|[-+]\d\d:\d\d)$", table.cells(c)[0]))
    return next(zoned, columns[0])


def _unnamed_parts(table: InputTable, searched: Sequence[int]) -> TimeColumns:
    """Recognise a logger's year, day of the year and HHMM, or year to minute, by their values."""
    values = [_numbers(table.cells(column)) for column in searched[:8]]

    def within(index: int, low: int, high: int) -> bool:
        found = values[index] if index < len(values) else []
        return bool(found) and all(v % 1 == 0 and low <= v <= high for v in found)

    for year in range(min(2, len(values))):
        if not within(year, 1970, YEARS.stop) or len(set(values[year])) > 2:
            continue
        parts = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
        month = year + 1 + _repeats_date(values[year : year + 4])
        fits = [within(month + i, *span) for i, span in enumerate(parts.values())]
        if all(fits[:3]) and len(table.names) > month + 3 and len(set(values[month + 1])) < 20:
            count = 4 if fits[3] and len(table.names) > month + 4 else 3
            roles = dict(zip(searched[month : month + count], parts, strict=False))
            return (
                {searched[year]: "year"} | dict.fromkeys(searched[year + 1 : month], "doy") | roles
            )
        if within(year + 1, 1, 366) and within(year + 2, 0, 2400) and _is_hhmm(values[year + 2]):
            return dict(zip(searched[year:], ("year", "doy", "hhmm"), strict=False))
    return {}


def _repeats_date(values: Sequence[Sequence[float]]) -> bool:
    """Say whether these are a year, a day of that year, and the same day as month and day."""
    try:
        rows = (map(int, row) for row in zip(*values, strict=True))
        return all(date(y, m, d).timetuple().tm_yday == doy for y, doy, m, d in rows) and all(
            values
        )
    except (ValueError, OverflowError):
        return False


def offset_in_header(table: InputTable, columns: TimeColumns) -> int | None:
    """Return the UTC offset in a header such as `MST`, `time_utc` or `Time (UTC+01:00)`."""
    for column in columns:
        header = f"{table.names[column]} {table.units[column]}"
        pattern = r"(?i:(?:utc|gmt)\s*(?:[-+]\d\d?(?::?\d\d)?)?)|\b[A-Z]{2,3}T\b"
        found = {parse_offset(word) for word in re.findall(pattern, header)} - {None}
        if len(found) == 1:  # "CET/CEST" gives no one offset
            return found.pop()
    return None


def dayfirst_in_header(table: InputTable, columns: TimeColumns) -> bool | None:
    """Return the order that a header such as `DATE (MM/DD/YYYY)` states."""
    header = " ".join(f"{table.names[c]} {table.units[c]}" for c in columns).lower()
    if re.search(r"\b(dd?|tt)[-/.]mm?[-/.][yj]", header):
        return True
    return False if re.search(r"\bmm?[-/.]dd?[-/.]y", header) else None
