"""Opens a table by what the file holds, whatever it is called."""

import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import listing, quoted
from gridloop_feeders.inputs.settings import TableFormat
from gridloop_feeders.inputs.tables.delimited import open_delimited
from gridloop_feeders.inputs.tables.header import SAMPLE_ROWS, KnownName, Row
from gridloop_feeders.inputs.tables.table import Batch, InputTable, table_of_rows
from gridloop_feeders.inputs.tables.text import find_encoding, read_head, read_text, too_large

MAX_JSON_BYTES = 500_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000  # unpacked
_WEATHER = {
    "SURFRAD": r"[^\n]*\n\s*-?[\d.]+\s+-?[\d.]+\s+-?\d+ m\s+version",
    "TMY3": r"\d+,[^\n]*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),ETR",
    "EPW": r"LOCATION,[^\n]*\nDESIGN CONDITIONS",
}
_TYPICAL_YEAR = 1990  # the months of a typical year come from many years


def open_table(path: Path, form: TableFormat, known: KnownName | None = None) -> InputTable:
    """Open a table. `known` recognises the names of its columns, where some are expected."""
    head = read_head(path)
    if head.startswith(b"PAR1"):
        return _parquet(path)
    if head.startswith(b"PK\x03\x04"):
        return _workbook(path, form.sheet, known)
    encoding = find_encoding(head)
    start = head[:4000].decode(encoding, "replace").lstrip("\ufeff")
    if len(re.findall("[\0-\x08\x0e-\x19]", start)) > 2 + len(start) // 25:
        what = "it is not text, Parquet or xlsx."
        raise InputError(problem(path, None, what, "Save it as CSV or xlsx."))
    if re.match(r'\s*(\{\s*"|\[\s*[{\]])', start):
        return _records(path, form.encoding)
    for name, pattern in _WEATHER.items():
        if re.match(pattern, start):
            return _weather(path, name)
    return open_delimited(path, form, known)


@contextmanager
def _library(path: Path, kind: str) -> Iterator[None]:
    """Word the failure of another library's reader; on a damaged file they raise anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        what = f"it cannot be read as {kind}: {quoted(error)}."
        raise InputError(problem(path, None, what, "Export it again, or as CSV.")) from None


def _text(value: Any) -> str:
    if isinstance(value, datetime) and value.tzinfo is None:
        value += timedelta(microseconds=500)  # a workbook keeps times as inexact fractions
        return value.isoformat(" ", "milliseconds").removesuffix(" 00:00:00.000")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else str(value).encode(errors="replace").decode().strip()


def _workbook(path: Path, sheet: str | None, known: KnownName | None) -> InputTable:
    import openpyxl

    @contextmanager
    def opened() -> Iterator[Any]:
        with _library(path, "xlsx"), path.open("rb") as file:
            if (
                sum(part.file_size for part in zipfile.ZipFile(file).infolist())
                > MAX_WORKBOOK_BYTES
            ):
                raise too_large(path, f"{MAX_WORKBOOK_BYTES / 1e9:.0f} GB unpacked")
            yield openpyxl.load_workbook(file, read_only=True, data_only=True)

    def values(page: Any) -> Iterator[Any]:
        page.reset_dimensions()  # some writers state them wrongly
        return page.iter_rows(values_only=True)

    with opened() as book:
        tops = {page.title: list(islice(values(page), 50)) for page in book.worksheets}
    numeric = int | float | datetime
    filled = [t for t, top in tops.items() if any(isinstance(v, numeric) for r in top for v in r)]
    named = [title for title in tops if title.casefold() == (sheet or "").casefold()]
    if (sheet and not named) or not tops:
        what = f"there is no sheet {quoted(sheet)}."
        raise InputError(problem(path, None, what, f"Its sheets are {listing(tops)}."))
    title = (named or filled or list(tops))[0]

    def rows() -> Iterator[Row]:
        with opened() as book:
            yield from ([_text(value) for value in row] for row in values(book[title]))

    table = table_of_rows(path, rows, known, {"format": "xlsx", "sheet": title})
    if len(filled) > 1 and not sheet:
        table.notes.append(
            f"sheet {quoted(title)} was read; `sheet` chooses from {listing(filled)}"
        )
    return table


def _plain(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(column.dictionary_decode())
    if pa.types.is_timestamp(kind):
        return column.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return column
    if pa.types.is_nested(kind) or pa.types.is_binary(kind):
        return pa.array([_text(value) for value in column.to_pylist()], pa.string())
    if pa.types.is_duration(kind):
        return pa.array([_text(value) for value in column.to_pylist()], pa.string())
    return column.cast(pa.string()).fill_null("")


def _typed(
    path: Path, names: list[str], kind: str, read: Callable[[Any], Iterable[pa.RecordBatch]]
) -> InputTable:
    """Make a table from a source of Arrow batches of the columns asked for."""

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        row = 1
        with _library(path, kind):
            for part in read([names[column] for column in columns]):
                cells = {column: _plain(part.column(names[column])) for column in columns}
                rows = np.arange(row, row + len(part), dtype=np.int32)
                yield Batch(rows, cells, np.zeros(len(part), bool))
                row += len(part)

    with _library(path, kind):
        top = next(iter(read(None)), None)
        columns = [] if top is None else top.slice(0, SAMPLE_ROWS).columns
        cells = [[_text(value) for value in _plain(column).to_pylist()] for column in columns]
    shown = tuple("" if name.startswith("__index_level_") else name for name in names)
    sample = list(zip(*cells, strict=True))
    return InputTable(path, shown, ("",) * len(names), sample, batches, {"format": kind})


def _parquet(path: Path) -> InputTable:
    import pyarrow.parquet

    with _library(path, "Parquet"), pyarrow.parquet.ParquetFile(path) as file:
        names, rows = file.schema_arrow.names, file.metadata.num_rows

    def read(columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        with pyarrow.parquet.ParquetFile(path) as file:
            size = max(2_000_000 // len(columns), 1000) if columns else SAMPLE_ROWS
            yield from file.iter_batches(size, columns=columns, use_threads=False)

    return replace(_typed(path, names, "Parquet", read), expected_rows=rows)


def _weather(path: Path, kind: str) -> InputTable:
    from pvlib import iotools

    with _library(path, kind):
        if kind == "SURFRAD":
            frame, _ = iotools.read_surfrad(path.absolute())
        else:
            reader = iotools.read_tmy3 if kind == "TMY3" else iotools.read_epw
            frame, _ = reader(path.absolute(), coerce_year=_TYPICAL_YEAR)
        frame = frame.select_dtypes("number").assign(timestamp=frame.index)
        data = pa.Table.from_pandas(frame, preserve_index=False)
    table = _typed(path, data.column_names, kind, lambda _: data.to_batches())
    units = tuple("W/m2" if name in ("ghi", "dni", "dhi") else "" for name in table.names)
    own = {"SURFRAD": iotools.surfrad.VARIABLE_MAP, "TMY3": iotools.tmy.VARIABLE_MAP}.get(kind, {})
    aliases = {old: table.names.index(new) for old, new in own.items() if new in table.names}
    if kind != "SURFRAD":
        table.notes.append(f"this typical year is dated {_TYPICAL_YEAR}")
    return replace(table, units=units, aliases=aliases)


def _records(path: Path, encoding: str | None) -> InputTable:
    """Read a JSON list of records, one record a line, or ACN-Data's `_items`."""
    text = read_text(path, MAX_JSON_BYTES, encoding)
    with _library(path, "JSON"):
        try:
            found = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            found = [json.loads(line) for line in text.split("\n") if line.strip()]
    if isinstance(found, dict):
        lists = [value for value in found.values() if isinstance(value, list)]
        found = found.get("_items", max(lists, key=len, default=[found]))
    if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
        remedy = "Give a list with one object for each row."
        raise InputError(problem(path, None, "this JSON holds no list of records.", remedy))
    records = [_flat(item) for item in found]
    names = list(dict.fromkeys(name for record in records for name in record))

    def read(columns: list[str] | None) -> list[pa.RecordBatch]:
        part = records if columns else records[:SAMPLE_ROWS]
        cells = {
            n: pa.array([_text(r.get(n)) for r in part], pa.string()) for n in columns or names
        }
        return [pa.record_batch(cells)]

    return _typed(path, names, "JSON", read)


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """Lift up the fields of the driver's last entry in ACN-Data's `userInputs`."""
    entries = record.pop("userInputs", None)
    last = entries[-1] if isinstance(entries, list) and entries else None
    return last | record if isinstance(last, dict) else record
