"""Finds the values that are no readings: loggers' codes, and those that a flag disowns."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gridloop_feeders.base.arrays import Matrix
from gridloop_feeders.base.names import listing, quoted
from gridloop_feeders.inputs.columns import flag_columns
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.table import Batch, InputTable

MISSING_CODES = (-6999, -7999, -8888, -9900, -9999, -9999.9, -9999.99, -32768, -99999, -999999)
DOUBTFUL_CODES = (-99, -99.9, -999, -999.9, -999.99, 9999, 9999.9, 99999, 999999)  # if far out
_LARGEST = 1e15  # beyond this a value is a logger's mark for "no data", such as 9.9e37
# OPC's qualities are such as "Bad" and "BadCommunicationError". A status of "Fault" or "Off" is
# the plant's, and its 0 kW is a true reading.
_BAD = re.compile(r"bad|invalid|missing|no ?(data|value)|comm\w* ?(fail|lost|error)|i/o timeout")
_GOOD = re.compile(r"|good.*|ok|valid|actual|a|measured|normal")
_COUNTED_FLAGS = 20  # different ones in a batch


class Flags:
    """Blanks the values that a column of quality flags marks as bad, and counts the flags."""

    def __init__(self, table: InputTable, settings: TraceSettings, columns: Sequence[int]) -> None:
        self._table, self._usual = table, settings.missing_codes
        self._listed = {code.casefold() for code in settings.missing if isinstance(code, str)}
        flag_of = flag_columns(table, columns)
        self._rated = {
            flag: [place for place, column in enumerate(columns) if flag_of.get(column) == flag]
            for flag in flag_of.values()
        }
        self._counts = {flag: Counter[str]() for flag in self._rated}
        self.columns = list(self._rated)

    def _is_bad(self, flag: str) -> bool:
        return flag.casefold() in self._listed or bool(self._usual and _BAD.match(flag.casefold()))

    def blank(self, batch: Batch, values: Matrix) -> None:
        for column, places in self._rated.items():
            labels, index = batch.labels(column)
            bad = np.array([self._is_bad(label) for label in labels])
            values[np.ix_(bad[index[: len(values)]], np.array(places))] = np.nan
            counts = np.bincount(index[: len(values)], minlength=len(labels)).tolist()
            for number in {*range(min(len(labels), _COUNTED_FLAGS)), *np.flatnonzero(bad)}:
                self._counts[column][labels[number]] += counts[number]

    def notes(self) -> list[str]:
        notes = []
        for column, counts in self._counts.items():
            name, counts = quoted(self._table.label(column)), +counts
            if bad := [flag for flag in counts if self._is_bad(flag)]:
                total = sum(counts[flag] for flag in bad)
                notes.append(f"{total:,} rows whose {name} is {listing(bad)} were taken as missing")
            kept = [flag for flag in counts if flag not in bad]
            if len(kept) > 1 and (odd := [f for f in kept if not _GOOD.fullmatch(f.casefold())]):
                notes.append(
                    f"rows whose {name} is {listing(odd, 6)} were used; `where` chooses among them"
                )
        return notes[:5]


def blank_codes(table: InputTable, values: Matrix, settings: TraceSettings) -> None:
    listed = [code for code in settings.missing if not isinstance(code, str)]
    usual = (*MISSING_CODES, *DOUBTFUL_CODES) if settings.missing_codes else ()
    found: dict[float, int] = {}
    for column in values.T:
        column[np.abs(column) > _LARGEST] = np.nan
        low, high = np.fmin.reduce(column) - 1, np.fmax.reduce(column) + 1
        codes = [code for code in (*listed, *usual) if low <= code <= high]
        coded = np.isin(column, codes) | np.isin(column, np.array(codes, np.float32))
        if not coded.any():
            continue
        low = np.fmin.reduce(column, where=~coded, initial=0)
        high = np.fmax.reduce(column, where=~coded, initial=0)
        for code in codes:
            if code in DOUBTFUL_CODES and code not in listed and low < code / 4 < high:
                continue
            hits = (column == code) | (column == np.float32(code))
            column[hits] = np.nan
            found[code] = found.get(code, 0) + int(hits.sum())
    table.notes.extend(
        f"{code:g} was taken as missing ({n:,} times)" for code, n in found.items() if n
    )
