"""Workbooks: xlsx, xls, and the XML and HTML that portals also send under the name of xls."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from typing import Any

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import listing, quoted
from gridloop_feeders.inputs.settings import TableFormat
from gridloop_feeders.inputs.tables.blocks import has_blocks, table_of_blocks
from gridloop_feeders.inputs.tables.header import SAMPLE_ROWS, KnownName, Row, has_value
from gridloop_feeders.inputs.tables.markup import html_tables, xml_elements
from gridloop_feeders.inputs.tables.table import (
    MAX_COLUMNS,
    InputTable,
    NumberedRow,
    in_batches,
    lay_out,
    sample_of,
)
from gridloop_feeders.inputs.tables.text import Source, read_bytes, too_large
from gridloop_feeders.inputs.tables.typed import as_text, library

MAX_WORKBOOK_BYTES = 1_000_000_000  # unpacked
_JUDGED_ROWS = 50  # of each sheet, to see whether it holds data
_TIME_ONLY_DAYS = 61  # Excel's dates are sound from here; a smaller number is a time or a duration


def _table(
    path: Source,
    kind: str,
    tops: dict[str, list[Any]],
    cells: Callable[[str], Iterable[Sequence[Any]]],
    sheet: str | None,
    known: KnownName | None,
) -> InputTable:
    """Open the sheet that is named, or the first with data. `tops` has the first rows of each."""
    filled = [t for t, top in tops.items() if any(has_value([*map(as_text, r)]) for r in top)]
    typed = [t for t in filled if any(not isinstance(v, str | None) for r in tops[t] for v in r)]
    filled = typed or filled
    named = [title for title in tops if title.casefold() == (sheet or "").casefold()]
    if (sheet and not named) or not tops:
        what = f"there is no sheet {quoted(sheet)}." if tops else "it holds no table."
        remedy = f"Its sheets are {listing(tops)}." if tops else "Export it again."
        raise InputError(problem(path, None, what, remedy))
    title = (named or filled or list(tops))[0]

    def rows() -> Iterator[Row]:
        return ([as_text(value) for value in row] for row in cells(title))

    head = list(islice(rows(), SAMPLE_ROWS))
    width = max(map(len, head), default=0)
    head = [[*row, *[""] * (width - len(row))] for row in head]
    layout, notes = lay_out(path, head, known, ragged=False), []
    if len(filled) > 1 and not sheet:
        notes.append(f"sheet {quoted(title)} was read; `sheet` chooses from {listing(filled)}")

    def data() -> Iterator[NumberedRow]:
        return islice(enumerate(rows(), 1), layout.first, None)

    table = InputTable(
        path=path,
        names=layout.names,
        units=layout.units,
        sample=sample_of(head, layout),
        batches=lambda columns: in_batches(data(), layout, columns, notes),
        form={"format": kind, "sheet": title},
        notes=notes,
        above=layout.above,
    )
    blocks = known is None and has_blocks(head, layout)
    return table_of_blocks(table, layout, data) if blocks else table


def _in_memory(
    path: Source,
    kind: str,
    sheets: dict[str, list[Any]],
    sheet: str | None,
    known: KnownName | None,
) -> InputTable:
    tops = {title: rows[:_JUDGED_ROWS] for title, rows in sheets.items()}
    return _table(path, kind, tops, sheets.__getitem__, sheet, known)


def open_xlsx(path: Source, form: TableFormat, known: KnownName | None) -> InputTable:
    import openpyxl

    data = read_bytes(path, MAX_WORKBOOK_BYTES)

    @contextmanager
    def opened() -> Iterator[Any]:
        with library(path, "xlsx"), io.BytesIO(data) as file:
            parts = zipfile.ZipFile(file).infolist()
            if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
                raise too_large(path, f"{MAX_WORKBOOK_BYTES / 1e9:.0f} GB unpacked")
            yield openpyxl.load_workbook(file, read_only=True, data_only=True)

    def values(page: Any) -> Iterator[Any]:
        page.reset_dimensions()  # some writers state them wrongly
        return page.iter_rows(values_only=True)

    def cells(title: str) -> Iterator[Any]:
        with opened() as book:
            yield from values(book[title])

    with opened() as book:
        tops = {page.title: list(islice(values(page), _JUDGED_ROWS)) for page in book.worksheets}
    return _table(path, "xlsx", tops, cells, form.sheet, known)


def open_xls(path: Source, form: TableFormat, known: KnownName | None) -> InputTable:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < _TIME_ONLY_DAYS:
            return timedelta(days=cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if whole else cell.value

    def cells(title: str) -> Iterator[Any]:
        with library(path, "xls"):
            yield from ([*map(value, row)] for row in book.sheet_by_name(title).get_rows())

    with library(path, "xls, and it is not text"):
        stream = _workbook_stream(read_bytes(path, MAX_WORKBOOK_BYTES))
        book = xlrd.open_workbook(file_contents=stream, logfile=io.StringIO(), ragged_rows=True)
    tops = {title: list(islice(cells(title), _JUDGED_ROWS)) for title in book.sheet_names()}
    return _table(path, "xls", tops, cells, form.sheet, known)


def _workbook_stream(data: bytes) -> bytes:
    """Take the workbook out of its container. Alone, xlrd follows a circle of sectors for ever."""
    from xlrd.compdoc import CompDoc

    class Container(CompDoc):
        def _get_stream(self, mem: Any, base: int, sat: Any, *more: Any, **named: Any) -> Any:
            sector = more[1]
            for _ in range(len(sat) + 1):
                if not 0 <= sector < len(sat):
                    return super()._get_stream(mem, base, sat, *more, **named)
                sector = sat[sector]
            raise ValueError("its sectors run in a circle")

    container = Container(data, logfile=io.StringIO())
    if stream := container.get_named_stream("Workbook") or container.get_named_stream("Book"):
        return stream
    raise ValueError("it holds no workbook, or has a password")


def open_xml_workbook(path: Source, form: TableFormat, known: KnownName | None) -> InputTable:
    sheets: dict[str, list[Any]] = {}
    rows: list[list[str]] = []
    with library(path, "an XML workbook"):
        for element in xml_elements(path, form.encoding):
            if element.tag == "Worksheet":
                sheets[element.get("Name", str(len(sheets) + 1))], rows = rows, []
            elif element.tag == "Row":
                row: list[str] = []
                for cell in element.iter("Cell"):
                    column = int(cell.get("Index", len(row) + 1))
                    last = column + int(cell.get("MergeAcross", 0))
                    if max(column, last) > MAX_COLUMNS:
                        raise too_large(path, f"{MAX_COLUMNS:,} columns")
                    text = "".join(t for data in cell.findall("Data") for t in data.itertext())
                    text = text.removeprefix("1899-12-31T")  # a time of day has this date
                    row += [*[""] * (column - 1 - len(row)), text, *[""] * (last - column)]
                rows.append(row)
                element.clear()
    return _in_memory(path, "XML workbook", sheets, form.sheet, known)


def open_html(path: Source, form: TableFormat, known: KnownName | None) -> InputTable:
    """Open a page's longest table. Its tables are sheets, named by their numbers."""
    tables = sorted(enumerate(html_tables(path, form.encoding), 1), key=lambda t: -len(t[1]))
    return _in_memory(path, "HTML", {str(n): rows for n, rows in tables}, form.sheet, known)
