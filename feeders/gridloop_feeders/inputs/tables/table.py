"""A table in any format, read in batches so that its size does not matter."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridloop_feeders.base.arrays import Indices, Mask, Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import listing, nearest, quoted, squash
from gridloop_feeders.inputs.settings import Stamp
from gridloop_feeders.inputs.tables.header import (
    KnownName,
    Row,
    TableShape,
    cell_kind,
    find_layout,
)
from gridloop_feeders.inputs.tables.numerals import AmbiguousMark, NumberReader, proven_mark
from gridloop_feeders.inputs.tables.text import Source
from gridloop_feeders.inputs.tables.units import unit_in, unit_named

MAX_COLUMNS = 100_000
_BATCH_ROWS = 100_000
_HEADER_ROWS = 4  # that may stand above the one with the names
UNIT_NAMES = (
    *("valueunit", "valueunits", "attributesunitofmeasurement"),
    *("unit", "units", "uom", "unitofmeasure", "unitofmeasurement", "usageunit", "measurementunit"),
    *("einheit", "eenheid", "unité", "unite", "unidad", "enhet"),
)
NumberedRow = tuple[int, Row]


@dataclass(frozen=True, eq=False)
class Batch:
    rows: Indices  # as an editor numbers them
    cells: dict[int, pa.Array]  # by column; text, unless the format has types
    ragged: Mask  # rows whose cells do not line up with the header

    def text(self, column: int, index: int) -> str:
        value = self.cells[column][int(index)].as_py()
        return "" if value is None else str(value).strip()

    def labels(self, column: int) -> tuple[list[str], Indices]:
        """Return the distinct texts of a column, and each row's among them."""
        text = pc.utf8_trim_whitespace(self.cells[column].cast(pa.string()).fill_null(""))
        encoded = text.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def kept(self, keep: Mask) -> "Batch":
        cells = {column: cells.filter(pa.array(keep)) for column, cells in self.cells.items()}
        return Batch(self.rows[keep], cells, self.ragged[keep])


@dataclass(frozen=True)
class Convention:
    """What a format or a layout says of every file that has it."""

    source: str  # as in "by the EPW format"
    stamp: Stamp
    values: tuple[int, ...] | None = None  # the columns that hold values, if not all numbers do
    yearless: bool = False
    certain: bool = True  # so that `stamp` cannot say otherwise


@dataclass(frozen=True, eq=False)
class InputTable:
    path: Source
    names: tuple[str, ...]
    units: tuple[str, ...]
    sample: Sequence[Row]  # the first rows of data, as text
    batches: Callable[[Sequence[int]], Iterator[Batch]]
    form: dict[str, str]  # what the file was found to be, for `inspect`
    notes: list[str] = field(default_factory=list)
    aliases: Sequence[tuple[str, int]] = ()  # further names of columns
    expected_rows: int = 0  # a low estimate, by which a huge file is refused before it is read
    above: Sequence[Row] = ()  # titles and details, before the header
    convention: Convention | None = None
    series: tuple[int, ...] = ()  # columns that the file keeps apart, each with times of its own

    @cached_property
    def _upper_headers(self) -> list[Row]:
        """The rows directly above the header that also have a word for its columns."""

        def is_header(row: Row) -> bool:
            words = all(cell_kind(cell) in ("text", "blank") for cell in row[:100])
            return len(row) == len(self.names) and words and any(row[2:] or row[1:])

        return list(takewhile(is_header, self.above[::-1][:_HEADER_ROWS]))[::-1]

    def heading(self, column: int) -> list[str]:
        """Return a column's words in every row of the header, from the top."""
        return [row[column] for row in (*self._upper_headers, self.names) if row[column]]

    def label(self, column: int) -> str:
        stacked = self._upper_headers and not self._upper_headers[-1][0]
        name = " ".join(self.heading(column)) if stacked else self.names[column]
        return name or f"column {column + 1}"

    def labels(self, columns: Iterable[int] | None = None) -> str:
        return listing(map(self.label, range(len(self.names)) if columns is None else columns))

    def unit(self, column: int) -> str | None:
        """Return the unit in a column's header, or in a column of units to its right."""
        stated = unit_in(self.units[column]) or unit_in(self.names[column])
        if stated or squash("".join(self.names[column + 1 : column + 2])) not in UNIT_NAMES:
            return stated
        return self.unit_listed(column, column + 1)

    def unit_listed(self, column: int, unit_column: int) -> str | None:
        units = {unit_named(cell) for cell in self.cells(unit_column)}
        if len(units) > 1:
            what = f"{quoted(self.label(column))} is in more than one unit."
            raise self.error(None, what, "Convert it to one, or choose rows with `where`.")
        return next(iter(units), None)

    def cells(self, column: int) -> list[str]:
        """Return the sample's cells of one column, without the blank ones."""
        return [row[column] for row in self.sample if column < len(row) and row[column]]

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        return _indexed((name, column) for column, name in enumerate(self.names))

    @cached_property
    def _by_alias(self) -> dict[str, list[int]]:
        pairs = list(self.aliases)
        for column in range(len(self.names)) if self._upper_headers else ():
            words = self.heading(column)
            spans = [words[a:b] for b in range(len(words) + 1) for a in range(b)]
            pairs += [(name, column) for name in {" ".join(span) for span in spans}]
        return _indexed(pairs)

    def matches(self, name: str) -> list[int]:
        """Return the columns of this name; case and punctuation count only to tell them apart."""
        keys = (f"={name.strip()}", f"~{name.strip().casefold()}", squash(name) or "?")
        found = (index.get(key) for index in (self._by_name, self._by_alias) for key in keys)
        return next(filter(None, found), [])

    def find(self, column: str | int) -> int:
        """Return the index of a column given by its name or by its number from 1."""
        name = str(column)
        found = self.matches(name)
        if name.isdecimal() and (isinstance(column, int) or not found):
            found = [int(name) - 1] if 1 <= int(name[:9]) <= len(self.names) else found
        if not found:  # the name without its unit
            found = [i for i, other in enumerate(self.names) if squash(name) in _shortened(other)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " and ".join(str(index + 1) for index in found)
            raise self.error(None, f"columns {numbers} are all {quoted(name)}.", "Give a number.")
        close = nearest(name, filter(None, self.names))
        remedy = f"Did you mean {quoted(close)}?" if close else f"Its columns are {self.labels()}."
        raise self.error(None, f"there is no column {quoted(name)}.", remedy)

    def error(self, row: int | None, what: str, remedy: str) -> InputError:
        return InputError(problem(self.path, None if row is None else f"row {row}", what, remedy))

    @cached_property
    def _mark(self) -> str | None:
        cells = [cell for row in self.sample[:100] for cell in row[:100] if ":" not in cell]
        return proven_mark(pa.array(cells, pa.string()))

    def number_reader(self, decimal: str | None, missing: Iterable[str] = ()) -> NumberReader:
        return NumberReader(decimal, self._mark, self.form.get("separator") == ";", missing)

    def numbers(self, reader: NumberReader, batch: Batch, column: int) -> tuple[Vector, Mask]:
        try:
            found = reader.read(batch.cells[column])
        except AmbiguousMark as doubt:
            what = f"the mark in {quoted(doubt.text)} may be decimal or part thousands."
            remedy = 'Set `decimal` to "." or "," (--decimal).'
            raise self.error(batch.rows[doubt.index], what, remedy) from None
        except pa.ArrowException:
            what = f"{quoted(self.label(column))} does not hold numbers."
            raise self.error(None, what, "Choose another column.") from None
        if reader.guess and reader.guess not in self.notes:
            self.notes.append(reader.guess)
        return found


def _shortened(name: str) -> set[str]:
    """Return a name as it reads up to each of its brackets, squashed."""
    return {squash(name[: found.start()]) for found in re.finditer(r"[(\[]", name)} - {""}


def _indexed(names: Iterable[tuple[str, int]]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for name, column in names:
        for key in {f"={name}", f"~{name.casefold()}", squash(name)}:
            if found.setdefault(key, [column])[-1] != column:
                found[key].append(column)
    return found


def lay_out(path: Source, head: Sequence[Row], known: KnownName | None, ragged: bool) -> TableShape:
    if not any(any(row) for row in head):
        raise InputError(problem(path, None, "it is empty.", "Export it again."))
    if max(map(len, head)) > MAX_COLUMNS:
        what = f"it is beyond the limit of {MAX_COLUMNS:,} columns."
        raise InputError(problem(path, None, what, "Keep the columns that you need."))
    return find_layout(head, known, ragged)


def sample_of(head: Sequence[Row], layout: TableShape) -> list[Row]:
    return [row for row in head[layout.first :] if any(row) and not layout.is_aside(row)]


def batch_of(
    rows: Iterable[NumberedRow],
    layout: TableShape,
    columns: Sequence[int],
    notes: list[str],
    exact: bool = False,
) -> Batch:
    """Gather rows of text. With `exact`, a short row is ragged: its cells may have moved."""
    kept, width = [], len(layout.names)
    for number, row in rows:
        if not any(row):
            continue
        if (row[0][:1].isdigit() and row[0] != layout.names[0]) or not layout.is_aside(row):
            kept.append((number, row))
        elif len(notes) < 10:
            notes.append(f"row {number} is not data: {quoted(' '.join(filter(None, row)))}")
    ragged = [any(row[width:]) or (exact and len(row) < width) for _, row in kept]
    cells = {
        c: pa.array([row[c] if c < len(row) else "" for _, row in kept], pa.string())
        for c in columns
    }
    return Batch(np.array([number for number, _ in kept], np.int32), cells, np.array(ragged, bool))


def in_batches(
    rows: Iterator[NumberedRow], layout: TableShape, columns: Sequence[int], notes: list[str]
) -> Iterator[Batch]:
    while part := list(islice(rows, _BATCH_ROWS)):
        yield batch_of(part, layout, columns, notes)
