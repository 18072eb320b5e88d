"""Finds the rows in JSON, however a service has wrapped them."""

import json
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import pyarrow as pa

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import listing, quoted
from gridloop_feeders.inputs.tables.header import SAMPLE_ROWS, cell_kind
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.text import Source, read_text
from gridloop_feeders.inputs.tables.typed import as_text, library, typed_table

MAX_JSON_BYTES = 500_000_000
Record = dict[str, Any]


@dataclass
class _Found:
    records: list[Record] = field(default_factory=list)
    details: Record = field(default_factory=dict)  # the single values around them
    notes: list[str] = field(default_factory=list)


def open_json(path: Source, encoding: str | None, nested: bool) -> InputTable:
    """Read JSON, or one record a line. With `nested`, an item of a list may be a whole series."""
    text = read_text(path, MAX_JSON_BYTES, encoding)
    with library(path, "JSON"):
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.split("\n") if line.strip()]
        if isinstance(document, dict):
            document = document.get("_items", document)  # ACN-Data
        found = _search(document, nested)
        if not found.records and isinstance(document, dict) and _singles(document) == document:
            found = _Found([document])
        records = [_flat(record) for record in found.records]
    if not records and document != []:
        remedy = "Give a list with one object for each row."
        raise InputError(problem(path, None, "this JSON holds no list of records.", remedy))
    names = list(dict.fromkeys(name for record in records for name in record))

    def read(columns: list[str] | None) -> list[pa.RecordBatch]:
        part = records if columns else records[:SAMPLE_ROWS]
        cells = {
            n: pa.array([as_text(r.get(n)) for r in part], pa.string()) for n in columns or names
        }
        return [pa.record_batch(cells)]

    above = [(name, as_text(value), "") for name, value in found.details.items()]
    table = typed_table(path, names, "JSON", read)
    return replace(table, above=[*above, ()], notes=found.notes)


def _is_single(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _singles(node: Record) -> Record:
    return {name: value for name, value in node.items() if _is_single(value)}


def _search(node: Any, nested: bool) -> _Found:
    if isinstance(node, list):
        return _Found(_listed(node, nested))
    if not isinstance(node, dict) or not node:
        return _Found()
    if all(cell_kind(key) == "time" for key in islice(node, 5)):
        rows = ((key, v if isinstance(v, dict) else {"value": v}) for key, v in node.items())
        return _Found([{"time": key} | record for key, record in rows])
    if records := _split(node):
        return _Found(records, _singles(node))
    inner = {name: _search(value, nested) for name, value in node.items() if not _is_single(value)}
    lists = {n: v for n, v in node.items() if isinstance(v, list) and v and _is_single(v[0])}
    longest = max(map(len, lists.values()), default=0)
    columns = {name: values for name, values in lists.items() if len(values) == longest}
    rivals = sorted(inner, key=lambda name: -len(inner[name].records))
    rivals = [name for name in rivals if inner[name].records]
    if rivals and (len(columns) < 2 or len(inner[rivals[0]].records) >= longest):
        found = inner[rivals[0]]
        if others := [name for name in rivals[1:] if len(inner[name].records) > 1]:
            found.notes.append(f"its {quoted(rivals[0])} was read, and not {listing(others)}")
    else:
        rows_of_columns = zip(*columns.values(), strict=True)
        found = _Found([dict(zip(columns, row, strict=True)) for row in rows_of_columns])
    for name, value in node.items():
        if isinstance(value, dict) and name not in rivals and len(value) < SAMPLE_ROWS:
            suffix = " unit" if "unit" in name.lower() else ""  # "units": {"power": "kW"}
            found.details = {k + suffix: v for k, v in _singles(value).items()} | found.details
    found.details = _singles(node) | found.details
    return found


def _split(node: Record) -> list[Record]:
    """Read rows whose names stand apart, as pandas and InfluxDB 1 write them."""
    names, rows = node.get("columns"), node.get("data", node.get("values"))
    if not (isinstance(names, list) and isinstance(rows, list) and all(map(_is_single, names))):
        return []
    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return []
    records = [dict(zip(map(str, names), row, strict=True)) for row in rows]
    if isinstance(index := node.get("index"), list) and len(index) == len(rows):
        return [{"index": key} | record for key, record in zip(index, records, strict=True)]
    return records


def _listed(items: list[Any], nested: bool) -> list[Record]:
    if all(isinstance(item, list) for item in items):
        if all(_is_single(cell) for item in items for cell in item):
            return [{f"column {n}": cell for n, cell in enumerate(item, 1)} for item in items]
        return [record for item in items for record in _listed(item, nested)]
    if not all(isinstance(item, dict) for item in items):
        return []
    timed = any(cell_kind(as_text(value)) == "time" for value in _singles(items[0]).values())
    if not nested or (timed and len(items) > 1) or len(_search(items[0], nested).records) < 2:
        return items
    records = []
    for series in (_search(item, nested) for item in items):
        labels = {name: text for name, text in series.details.items() if isinstance(text, str)}
        records += [record | (labels | record) for record in series.records]
    return records


def _flat(record: Record) -> Record:
    """Lift up the fields of inner objects, and of the driver's last entry in ACN-Data."""
    entries = record.pop("userInputs", None)
    last = entries[-1] if isinstance(entries, list) and entries else None
    for name in [name for name, value in record.items() if isinstance(value, dict)]:
        record |= {f"{name}.{key}": value for key, value in _flat(record.pop(name)).items()}
    return last | record if isinstance(last, dict) else record
