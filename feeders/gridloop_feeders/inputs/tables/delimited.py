"""Tables in text files: CSV, TSV and columns parted by white space."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.inputs.settings import TableFormat
from gridloop_feeders.inputs.tables.blocks import has_blocks, table_of_blocks
from gridloop_feeders.inputs.tables.header import SAMPLE_ROWS, TOTAL, KnownName, TableShape
from gridloop_feeders.inputs.tables.table import (
    Batch,
    InputTable,
    NumberedRow,
    batch_of,
    lay_out,
    sample_of,
)
from gridloop_feeders.inputs.tables.text import (
    Source,
    file_size,
    find_encoding,
    read_chunks,
    read_head,
)

_NONE = "\x1f"  # separates nothing, for a file with one column
_ASIDE = rf"(?i)^\s*(#|```|{TOTAL}\s*$|$)"


def open_delimited(path: Source, form: TableFormat, known: KnownName | None) -> InputTable:
    lines = next(read_chunks(path, form.encoding), "").split("\n", 20 * SAMPLE_ROWS)[:-1]
    lines = _first_filled(lines)
    encoding = form.encoding or find_encoding(read_head(path))
    notes = []
    if not form.encoding and not encoding.startswith("utf"):
        notes.append(f"it is not UTF-8 and was read as {encoding}; set `encoding` if that is wrong")
    declared = re.fullmatch(r'"?sep=([,;|\t])"?[,;]*\s*', lines[0]) if lines else None
    lines = ["", *lines[1:]] if declared else lines
    given = form.separator or (declared[1] if declared else None)
    tried = []
    for separator in [given] if given else _separators(lines, form.decimal):
        numbered = list(_rows(path, "\n".join(lines) + "\n", separator, 1, whole=False))
        head = [row for _, row in numbered]
        layout = lay_out(path, head, known, ragged=separator == " ")
        tried.append((separator, numbered, layout))
    separator, numbered, layout = next((t for t in tried if any(t[2].names)), tried[0])
    if separator == _NONE and any("," in line for line in lines[layout.first :]):
        notes.append('its commas were not taken as separators; set `separator` to "," if they are')
    first_line = numbered[layout.first][0] if layout.first < len(numbered) else len(lines) + 1
    reader = _Reader(path, form.encoding, separator, layout, first_line, notes)
    head = [row for _, row in numbered]
    shown = {_NONE: "none", " ": "white space", "\t": "tab"}.get(separator, separator)
    found = {"format": "text", "encoding": encoding, "separator": shown}
    expected = file_size(path) // (4 * max(map(len, lines)) + 4)
    table = InputTable(
        path=path,
        names=layout.names,
        units=layout.units,
        sample=sample_of(head, layout),
        batches=reader.batches,
        form=found,
        notes=notes,
        expected_rows=expected,
        above=layout.above,
    )
    if known is None and has_blocks(head, layout):
        return table_of_blocks(table, layout, reader.rows)
    return table


def text_rows(path: Source, encoding: str | None, separator: str) -> Iterator[NumberedRow]:
    """Yield every row of a text file, whatever its shape."""
    line = 1
    for text in read_chunks(path, encoding):
        yield from _rows(path, text, separator, line)
        line += text.count("\n")


def _first_filled(lines: list[str]) -> list[str]:
    filled = (number for number, line in enumerate(lines, 1) if line.strip(" \t,;"))
    return lines[: next(islice(filled, SAMPLE_ROWS, None), len(lines))]


def _separators(lines: list[str], decimal: str | None) -> list[str]:
    """Return the separators that most lines have, the likeliest first."""
    lines = re.sub(r'"[^"\n]*"|"[^"\n]*(\n[^"\n]*){1,5}"', "q", "\n".join(lines)).split("\n")
    bare = [line.strip(" ") for line in lines if line.strip(" \t,;")]
    bare = [line for line in bare if not line.startswith("```")]
    body = [re.sub(r"(?<=[,;])\t+", "", line) for line in bare[len(bare) // 2 :]]
    found = [s for s in "\t;|, " if sum(s in line for line in body) * 2 > len(body)]
    if "," in found and _has_decimal_commas(bare, body, decimal):
        found.remove(",")
    if found[:1] == ["\t"] and all(re.search(r"[^\t]\t\t+[^\t]", line) for line in body):
        widths = {line.count("\t") for line in bare[:1] + body}
        found = found if len(widths) == 1 else [" "]  # tabs that only line columns up
    return [s for s in found if s != " "] or found or [_NONE]


def _has_decimal_commas(lines: list[str], body: list[str], decimal: str | None) -> bool:
    """Tell 0,48 (one number) from 0,48 (two), in a file that has no other separator."""
    cells = [line.split() for line in body]
    if not all(re.fullmatch(r"-?\d+,\d+|[^,]*", cell) for row in cells for cell in row):
        return False
    if decimal:
        return decimal == ","
    if any("," in line and re.search("[A-Za-z]{2}", line) for line in lines):
        return False
    counts = [int(row[0].partition(",")[0]) for row in cells if re.fullmatch(r"\d+,\d+", row[0])]
    return len(counts) < len(cells) or not all(a < b for a, b in pairwise(counts))


def _single_spaced(data: bytes) -> bytes:
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    before = np.append(10, codes[:-1])
    needless = (codes == 32) & ((before == 32) | (before == 10))
    return codes[~needless].tobytes().replace(b" \n", b"\n")


def _rows(
    path: Source, text: str, separator: str, first_line: int, whole: bool = True
) -> Iterator[NumberedRow]:
    """Split text row by row: slower than Arrow, but it takes rows of any shape."""
    text = _single_spaced(text.encode()).decode() if separator == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for row in reader:
            spans = first_line + reader.line_num - line > 1
            if spans and whole and any(_holds_rows(cell, separator, len(row)) for cell in row):
                raise csv.Error
            yield line, [cell.strip() for cell in row]
            line = first_line + reader.line_num
    except csv.Error:
        what = "a quotation mark is not closed, or a cell is far too long."
        raise InputError(problem(path, f"row {line}", what, "Mend the row.")) from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    later = cell.partition("\n")[2]
    return later.endswith("\n") or (
        separator != " " and later.count(separator) >= max(width - 1, 2)
    )


@dataclass(frozen=True)
class _Reader:
    path: Source
    encoding: str | None
    separator: str
    layout: TableShape
    first_line: int
    notes: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[NumberedRow]:
        every = text_rows(self.path, self.encoding, self.separator)
        return (row for row in every if row[0] >= self.first_line)

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        line = self.first_line
        for number, text in enumerate(read_chunks(self.path, self.encoding)):
            if number == 0:
                text = "".join(text.split("\n", line - 1)[line - 1 :])
            if self.separator == _NONE:
                text = text.replace('""\n', "nan\n")  # how a lone empty cell is written
            count = text.count("\n")
            if text and not text.isspace():
                yield self._regular(text, columns, line, count) or batch_of(
                    _rows(self.path, text, self.separator, line),
                    self.layout,
                    columns,
                    self.notes,
                    exact=self.separator == " ",
                )
            line += count

    def _regular(self, text: str, columns: Sequence[int], line: int, count: int) -> Batch | None:
        """Read with Arrow, provided that every line is one full row of data."""
        data = _single_spaced(text.encode()) if self.separator == " " else text.encode()
        if self.separator != " " and b'"' in data and b' "' in data:
            return None
        names = [str(column) for column in range(len(self.layout.names))]
        wanted = [str(column) for column in sorted({0, *columns})]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count or self._may_have_asides(table["0"]):
            return None
        cells = {column: table[str(column)].combine_chunks() for column in columns}
        return Batch(np.arange(line, line + count, dtype=np.int32), cells, np.zeros(count, bool))

    def _may_have_asides(self, first: pa.ChunkedArray) -> bool:
        words = first.filter(pc.or_(pc.less(first, "0"), pc.greater_equal(first, ":")))
        again = pc.equal(pc.utf8_trim_whitespace(words), self.layout.names[0])
        return bool(pc.any(pc.or_(again, pc.match_substring_regex(words, _ASIDE))).as_py())
