"""A table of a record as CSV that is safe to open in a spreadsheet."""

import csv
import io
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from gridloop_federates.record.tables import RecordTable

_ROWS_ONLY = arrow_csv.WriteOptions(include_header=False, quoting_style="none")


def as_text(cell: str) -> str:
    """Put a quote before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_csv(table: RecordTable, file: BinaryIO) -> None:
    """Write a piece at a time. A value that is missing, as where a step failed, is left empty."""
    header = io.StringIO()
    csv.writer(header).writerow(["time", *map(as_text, table.columns)])
    file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
    layout = table.record.layout
    whole = layout.step_s.is_integer() and not layout.start.microsecond
    precision = "seconds" if whole else "microseconds"
    for steps, values in table.pieces():
        moments = (layout.moment(step * layout.step_s) for step in steps.tolist())
        times = pa.array([moment.isoformat(timespec=precision) for moment in moments])
        flat = np.ascontiguousarray(values.T).ravel()
        cells = pa.array(flat, mask=np.isnan(flat))
        columns = [cells.slice(start, len(steps)) for start in range(0, len(flat), len(steps))]
        names = [str(number) for number in range(len(columns) + 1)]
        arrow_csv.write_csv(pa.table([times, *columns], names=names), file, _ROWS_ONLY)
    file.flush()
