"""Opens a recording's table, and tells its columns apart: times, values, labels and flags."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridloop_feeders.base.arrays import Indices
from gridloop_feeders.base.names import quoted, squash
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.formats import open_table
from gridloop_feeders.inputs.tables.header import cell_kind
from gridloop_feeders.inputs.tables.reshape import days_across, rows_where
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.time_columns import TimeColumns, find_time_columns, is_dated
from gridloop_feeders.inputs.tables.units import is_irradiance

_SEARCHED = 64  # columns in which labels are looked for
_SOURCES = "entity|sensor|tag|point|meter|device|inverter|site|station|customer|channel|series"
# Names, squashed, of a column that says whose reading a row is; of these only the first can be
# numbers, since a column "meter" of numbers holds the readings themselves.
_NUMBERED_SOURCE = re.compile(rf"({_SOURCES}|load|source|plant)(id|no|number|key)|id|customer|mpan")
_NAMED_SOURCE = re.compile(rf"({_SOURCES})(name)?|field|variable|parameter|metric|topic|nmi")
_QUALITY = re.compile(r"(data|row|value|read(ing)?)?(quality(code|flag)?|validity)|qc(flag)?")
_COUNTERS = ("", "#", "index", "record", "row", "no", "n")
_REPEATED_HOUR = re.compile(r"dst(flag)?|repeatedhour(flag)?")  # tells hours apart, not series
_STATUS = re.compile(r"status|flags?")


def open_trace(path: Path, settings: TraceSettings) -> tuple[InputTable, TimeColumns, list[int]]:
    """Return the table with one row to a time, its columns of times, and those of values."""
    table = open_table(path, settings)
    if not table.sample:
        raise table.error(None, "it has no rows of data.", "Export it again.")
    if settings.columns is None and not (settings.time_column or settings.time_format):
        valued = settings.column is None or squash(str(settings.column)) == "value"
        table = days_across(table, None if valued else table.find(settings.column or ""))
    if settings.where:
        table = rows_where(table, settings.where)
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
    if table.convention and table.convention.values:
        return table, columns, list(table.convention.values)
    numbers = [c for c in range(len(table.names)) if c not in timelike and _has_numbers(table, c)]
    codes = {table.find(name) for name in settings.where}
    values = [c for c in numbers if c not in codes and not _is_code(table, c)]
    return table, columns, values or numbers


def _is_code(table: InputTable, column: int) -> bool:
    name = squash(table.names[column])
    flux = name == "table" and "_value" in table.names  # InfluxDB numbers its series so
    cells = set(table.cells(column))
    serial = len(cells) == 1 and re.fullmatch(r"\d{9,}", min(cells))  # a meter's number
    return flux or bool(serial or _NUMBERED_SOURCE.fullmatch(name) or _QUALITY.fullmatch(name))


def _has_numbers(table: InputTable, column: int) -> bool:
    cells = table.cells(column)
    kinds = [cell_kind(cell) for cell in cells[:: 1 + len(cells) // 20]]
    name = table.names[column].lower()
    first = int(cells[0][:18]) if cells and cells[0].isdecimal() and name else 1
    counts_rows = len(cells) > 2 and any(
        cells == [str(start + row) for row in range(len(cells))] for start in (0, first)
    )
    if counts_rows and len(table.names) > 1 and name in _COUNTERS:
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


def names_sources(table: InputTable, column: int) -> bool:
    """Say whether a column's name shows that it tells one meter or sensor from another."""
    name = squash(table.names[column])
    named = _NAMED_SOURCE.fullmatch(name) and not _has_numbers(table, column)
    return bool(named or _NUMBERED_SOURCE.fullmatch(name))


def label_columns(table: InputTable, used: Sequence[int]) -> list[int]:
    """Return the columns, of those not `used`, that may tell series apart; the likeliest first."""
    free = [c for c in range(min(len(table.names), _SEARCHED)) if c not in used and table.cells(c)]
    free = [c for c in free if not _REPEATED_HOUR.fullmatch(squash(table.names[c]))]
    sources = [column for column in free if names_sources(table, column)]
    return sources + [c for c in free if c not in sources and not _has_numbers(table, c)]


def read_labels(table: InputTable, column: int, values: Sequence[int]) -> tuple[list[str], Indices]:
    """Return a column's distinct cells, and each row's among them, for the rows of `values`."""
    numbers: dict[str, int] = {}
    parts, said = [], list(table.notes)
    for batch in table.batches([column, *values]):
        labels, index = batch.labels(column)
        own = [numbers.setdefault(label, len(numbers)) for label in labels]
        parts.append(np.array(own, np.int32)[index])
    table.notes[:] = said  # the first reading has said all that there is
    return list(numbers), np.concatenate(parts)


def flag_columns(table: InputTable, columns: Sequence[int]) -> dict[int, int]:
    """Return the column that rates each of these: the next, its namesake, or the table's one."""
    flags: dict[int, str] = {}
    for column, name in enumerate(map(squash, table.names)):
        rated = _QUALITY.search(name) or _STATUS.search(name)
        if rated and rated.end() == len(name) and column not in columns and table.cells(column):
            flags[column] = name[: rated.start()]
    by_owner = {owner: flag for flag, owner in flags.items()}
    if list(flags.values()).count("") > 1:
        del by_owner[""]
    found = {}
    for column in columns if flags else ():
        beside = column + 1 if flags.get(column + 1) == "" else by_owner.get("")
        if (flag := by_owner.get(squash(table.names[column]) or "?", beside)) is not None:
            found[column] = flag
    return found
