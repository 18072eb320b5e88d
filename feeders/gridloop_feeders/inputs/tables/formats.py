"""Opens a table by what the file holds, whatever it is called."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.inputs.settings import TableFormat
from gridloop_feeders.inputs.tables import workbooks
from gridloop_feeders.inputs.tables.archives import is_workbook, member_of
from gridloop_feeders.inputs.tables.delimited import open_delimited
from gridloop_feeders.inputs.tables.green_button import open_green_button
from gridloop_feeders.inputs.tables.header import SAMPLE_ROWS, KnownName
from gridloop_feeders.inputs.tables.json_records import open_json
from gridloop_feeders.inputs.tables.nem12 import NEM12, open_nem12
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.text import Source, find_encoding, open_bytes, read_head
from gridloop_feeders.inputs.tables.typed import library, typed_table
from gridloop_feeders.inputs.tables.weather import WEATHER, open_weather

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")  # the second has no files
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"  # the container of an xls workbook


def open_table(path: Source, form: TableFormat, known: KnownName | None = None) -> InputTable:
    """Open a table. `known` recognises the names of its columns, where some are expected."""
    head = read_head(path)
    if head.startswith(b"PAR1"):
        return _parquet(path)
    if head.startswith(_ZIP) and is_workbook(path):
        return workbooks.open_xlsx(path, form, known)
    if head.startswith(_ZIP):
        member = member_of(path, form.member)
        table = open_table(member, form, known)
        return replace(table, form=table.form | {"member": member.inside})
    if head.startswith(_COMPOUND_FILE):
        return workbooks.open_xls(path, form, known)
    start = head[:20_000].decode(find_encoding(head), "replace").lstrip("\ufeff")
    start = re.sub("\r+\n?", "\n", start)
    if len(re.findall("[\0-\x08\x0e-\x19]", start[:4000])) > 2 + len(start[:4000]) // 25:
        what = "it is not text, Parquet, a workbook or a zip archive."
        raise InputError(problem(path, None, what, "Save it as CSV or xlsx."))
    if re.match(r'\s*((```|//).*\s+)?(\{\s*"|\[\s*[{\[\]])', start):
        return open_json(path, form.encoding, nested=known is None)
    if re.match(r"\s*<(\?xml|!|[\w:]+(\s+[\w:]+=|\s*>\s*<))", start):
        if "urn:schemas-microsoft-com:office:spreadsheet" in start and "<html" not in start:
            return workbooks.open_xml_workbook(path, form, known)
        if re.search(r"(?i)<(html|table)\b", start) and "naesb.org/espi" not in start:
            return workbooks.open_html(path, form, known)
        return open_green_button(path, form.encoding)
    if found := re.match(NEM12, start):
        return open_nem12(path, form.encoding, separator=found[1] or found[2])
    for name, pattern in WEATHER.items():
        if re.match(pattern, start):
            return open_weather(path, form.encoding, name)
    return open_delimited(path, form, known)


def _parquet(path: Source) -> InputTable:
    from pyarrow.parquet import ParquetFile

    with library(path, "Parquet"), open_bytes(path) as data, ParquetFile(data) as file:
        names, rows = file.schema_arrow.names, file.metadata.num_rows

    def read(columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        with open_bytes(path) as data, ParquetFile(data) as file:
            size = max(2_000_000 // len(columns), 1000) if columns else SAMPLE_ROWS
            yield from file.iter_batches(size, columns=columns, use_threads=False)

    return replace(typed_table(path, names, "Parquet", read), expected_rows=rows)
