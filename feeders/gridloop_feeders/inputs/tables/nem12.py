"""NEM12, the interval data of Australian meters.

A 200 record opens a channel, each 300 record holds one day of it, and 400 records give the quality
of parts of that day. Times are market time, UTC+10 all year. The library nemreader is not
used, since it passes over a faulty record with no more than a line in its log.
"""

from array import array
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import quoted
from gridloop_feeders.inputs.tables.delimited import text_rows
from gridloop_feeders.inputs.tables.header import Row
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.text import Source
from gridloop_feeders.inputs.tables.typed import Channel, table_of_channels

# Some portals leave out the 100 record. Either group is the separator.
NEM12 = r'(?i)\s*"?(?:100"?([,;\t])\s*"?NEM1[23]|200"?([,;\t])[^\n]*\n\s*"?300"?\2\s*"?\d{8}\b)'
_MARKET_TIME = "+10:00"
_DAY_MIN = 24 * 60
_DIRECTIONS = {"E": "import", "B": "export"}  # by the first letter of a channel's suffix


@dataclass
class _Stream:
    unit: str
    days: dict[int, Vector] = field(default_factory=dict)  # by their midnight, in s since 1970


class _Reader:
    def __init__(self) -> None:
        self.streams: dict[tuple[str, str], _Stream] = {}  # by meter point and suffix
        self.qualities: Counter[str] = Counter()
        self.revised_days = 0
        self.ended = False
        self._stream: _Stream | None = None
        self._day: Vector | None = None
        self._count = 0  # of intervals in a day

    def read(self, row: Row) -> None:
        self.ended = row[0] == "900"
        if row[0] == "100" and row[1].upper() != "NEM12":
            raise ValueError(f"it is {quoted(row[1])}, which holds no interval readings")
        if row[0] == "200":
            self._open(row)
        elif row[0] == "300":
            self._read_day(row)
        elif row[0] == "400" and self._day is not None:
            self._flag(self._day[int(row[1]) - 1 : int(row[2])], row[3])
        elif row[0] not in ("100", "500", "900"):
            raise ValueError(f"a record {quoted(row[0])} does not belong here")

    def _open(self, row: Row) -> None:
        unit, minutes = row[7].upper().replace("K", "k").replace("H", "h"), int(row[8])
        if minutes < 1 or _DAY_MIN % minutes:
            raise ValueError(f"intervals of {minutes} minutes do not make up a day")
        self._stream = self.streams.setdefault((row[1], row[4] or row[3]), _Stream(unit))
        self._count, self._day = _DAY_MIN // minutes, None
        if self._stream.unit != unit:
            raise ValueError(f"the channel's unit changes to {quoted(row[7])}")

    def _read_day(self, row: Row) -> None:
        if self._stream is None:
            raise ValueError("no 200 record comes before it")
        cells, quality = row[2 : 2 + self._count], "".join(row[2 + self._count :][:1])
        if len(cells) < self._count or quality[:1].isdigit() or cells[-1][:1].isalpha():
            raise ValueError(f"it does not have the {self._count} values that its 200 record says")
        midnight = datetime.strptime(row[1] + _MARKET_TIME, "%Y%m%d%z")
        self._day = np.array([float(cell or "nan") for cell in cells])
        self.revised_days += int(midnight.timestamp()) in self._stream.days
        self._stream.days[int(midnight.timestamp())] = self._day
        self._flag(self._day, quality)

    def _flag(self, values: Vector, quality: str) -> None:
        self.qualities[quality[:1].upper()] += len(values)
        if quality[:1].upper() == "N":  # null: the zeros only hold the place
            values[:] = np.nan


def open_nem12(path: Source, encoding: str | None, separator: str) -> InputTable:
    reader = _Reader()
    for number, row in text_rows(path, encoding, separator):
        try:
            if any(row):
                reader.read(row)
        except (ValueError, IndexError) as error:
            what = f"{error}." if isinstance(error, ValueError) else "this record is cut short."
            remedy = "Correct the record, or export the NEM12 file again."
            raise InputError(problem(path, f"row {number}", what[:200], remedy)) from None
    streams = {key: stream for key, stream in reader.streams.items() if stream.days}
    several = len({point for point, _ in streams}) > 1
    channels = [_channel(*key, stream, several) for key, stream in streams.items()]
    table = table_of_channels(path, channels, "NEM12", _MARKET_TIME)
    if guessed := sum(reader.qualities[flag] for flag in "ESF"):
        table.notes.append(f"{guessed:,} of its readings are estimated or substituted")
    if null := reader.qualities["N"]:
        table.notes.append(f"{null:,} of its readings are flagged null, and are missing")
    if reader.revised_days:
        table.notes.append(f"{reader.revised_days:,} days come again; the later record was read")
    if not reader.ended:
        table.notes.append("it has no closing 900 record, so it may be cut short")
    return table


def _channel(point: str, suffix: str, stream: _Stream, several: bool) -> Channel:
    start_s, values = array("q"), array("d")
    for midnight_s, day in sorted(stream.days.items()):
        length_s = _DAY_MIN * 60 // len(day)
        start_s.extend(range(midnight_s, midnight_s + _DAY_MIN * 60, length_s))
        values.frombytes(day.tobytes())
    name = f"{point} {suffix}"
    aliases = (name, point, suffix, _DIRECTIONS.get(suffix[:1].upper(), suffix))
    return Channel(name if several else suffix, stream.unit, start_s, values, aliases)
