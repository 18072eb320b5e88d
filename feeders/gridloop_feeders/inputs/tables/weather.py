"""Weather files, which pvlib reads."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridloop_feeders.inputs.tables.table import Convention, InputTable
from gridloop_feeders.inputs.tables.text import Source, read_text
from gridloop_feeders.inputs.tables.typed import library, typed_table
from gridloop_feeders.inputs.times.typical_years import TYPICAL_LEAP_YEAR, TYPICAL_YEAR

MAX_WEATHER_BYTES = 500_000_000
WEATHER = {
    "SURFRAD": r"[^\n]*\n\s*-?[\d.]+\s+-?[\d.]+\s+-?\d+ m\s+version",
    "TMY3": r"\d+,[^\n]*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),ETR",
    "EPW": r"LOCATION,[^\n]*\nDESIGN CONDITIONS",
}
# In both a row is the mean of the hour that ends at its number, but pvlib dates EPW's by its start.
_CONVENTIONS = {
    "TMY3": Convention("the TMY3 format", "end", yearless=True),
    "EPW": Convention("the EPW format", "start", yearless=True),
}


def open_weather(path: Source, encoding: str | None, kind: str) -> InputTable:
    from pvlib import iotools

    text = read_text(path, MAX_WEATHER_BYTES, encoding)
    with library(path, kind), tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "weather"  # pvlib unpacks nothing, and guesses no encoding
        plain.write_text(text, "ascii", "replace")
        if kind == "SURFRAD":
            frame, _ = iotools.read_surfrad(plain)
        else:
            frame = _tmy3(plain, text) if kind == "TMY3" else _epw(plain, text)
        frame = frame.select_dtypes("number").assign(timestamp=frame.index)
        data = pa.Table.from_pandas(frame, preserve_index=False)
    table = typed_table(path, data.column_names, kind, lambda _: data.to_batches())
    units = tuple("W/m2" if name in ("ghi", "dni", "dhi") else "" for name in table.names)
    own = {"SURFRAD": iotools.surfrad.VARIABLE_MAP, "TMY3": iotools.tmy.VARIABLE_MAP}.get(kind, {})
    aliases = [(old, table.names.index(new)) for old, new in own.items() if new in table.names]
    return replace(table, units=units, aliases=aliases, convention=_CONVENTIONS.get(kind))


def _tmy3(plain: Path, text: str) -> Any:
    """pvlib's `coerce_year` puts the last row in the next year, wherever the file ends."""
    from pvlib.iotools import read_tmy3

    one_year = re.sub(r"(?m)^(\d+/\d+/)\d{4}", rf"\g<1>{TYPICAL_YEAR}", text)
    plain.write_text(one_year, "ascii", "replace")
    return read_tmy3(plain)[0]


def _epw(plain: Path, text: str) -> Any:
    from pvlib.iotools import read_epw

    leap = re.search(r"(?m)^\d+,0?2,29,", text)
    frame, _ = read_epw(plain, coerce_year=TYPICAL_LEAP_YEAR if leap else TYPICAL_YEAR)
    stated = re.search(r"(?m)^DATA PERIODS,\s*\d+,\s*(\d+)", text)
    if stated and (rows_an_hour := int(stated[1])) > 1:  # pvlib reads no minutes
        seconds = frame.groupby(level=0).cumcount().to_numpy() * (3600 // rows_an_hour)
        frame.index += seconds.astype("timedelta64[s]")
    return frame
