"""Reads columns of numbers, with either decimal mark and the usual words for a missing value."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.inputs.tables.units import conversion, unit_named

MISSING_WORDS = frozenset(
    ["", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "nil", "missing"]
) | {"-", "--", "---", "–", "—", "?", "no data", "\\n"}
# What spreadsheets, home automation and plant historians write in place of a reading.
FAULT_WORDS = frozenset(
    [
        *("#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"),
        *(sign + word for sign in ("", "-", "+") for word in ("inf", "infinity")),
        *("unavailable", "unknown", "undefined", "offline", "invalid", "not available", "n/e"),
        *("bad", "bad input", "bad data", "i/o timeout", "comm fail", "calc failed", "scan off"),
        *("shutdown", "intf shut", "pt created", "not connect", "out of serv", "no sample"),
        *("no result", "arc off-line", "over range", "under range", "scan timeout"),
    ]
)

BOOKED_NEGATIVE = re.compile(r"\((\d[\d.,]*[.,]\d+)\)|(\d[\d.,]*)-")  # as accounts write them
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_OTHER = {".": ",", ",": "."}


class AmbiguousMark(Exception):
    """The numbers of a column can be read with either decimal mark."""

    def __init__(self, index: int, text: str) -> None:
        super().__init__(index, text)
        self.index, self.text = index, text


def _grouped(mark: str) -> str:
    """Match a number such as 1,234, whose mark may just as well part thousands."""
    return rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}(\s*[A-Za-z]\D*)?$"


def _proofs(text: pa.Array, mark: str) -> int:
    """Count the cells that only make sense with this decimal mark."""
    other = _OTHER[mark]
    shape = rf"^[-+−]?[\d{other}'’ \xa0\x{{202f}}]*[{mark}]\d+([eE][-+]?\d+)?\s*[^.,]*$"
    shape += rf"|^[-+]?\d+([{other}]\d{{3}}){{2,}}$"
    proof = pc.and_not(
        pc.match_substring_regex(text, shape), pc.match_substring_regex(text, _grouped(mark))
    )
    return pc.sum(proof).as_py() or 0


def proven_mark(text: pa.Array) -> str | None:
    """Return the decimal mark that these cells prove, if they prove one."""
    points, commas = _proofs(text, "."), _proofs(text, ",")
    return None if points == commas == 0 else "." if points >= commas else ","


def flags(array: pa.Array) -> Mask:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


class NumberReader:
    """Reads the batches of one column. The first batch with a decimal mark settles it."""

    def __init__(
        self, mark: str | None, table_mark: str | None, european: bool, missing: Iterable[str] = ()
    ) -> None:
        self.mark = mark
        self.unit: str | None = None  # the first that is typed beside a number
        self.guess: str | None = None  # a note, if the mark was likely but not proven
        self._table_mark = table_mark  # what the other columns prove
        self._european = european  # the separator is the one used with a decimal comma
        self._missing = pa.array(MISSING_WORDS | {word.strip().lower() for word in missing})

    def read(self, cells: pa.Array) -> tuple[Vector, Mask]:
        """Return the numbers, NaN where there is none, and which cells are not understood."""
        if not pa.types.is_string(cells.type):
            values = _floats(cells.cast(pa.float64(), safe=False))
            return values, np.isinf(values)
        if self.mark is None:
            self.mark = self._settle(pc.utf8_trim_whitespace(cells))
        text = cells
        if self.mark == ",":
            text = pc.replace_substring(pc.replace_substring(cells, ".", "'."), ",", ".")
        with suppress(pa.ArrowInvalid):
            text[:20].cast(pa.float64())  # a cast that fails everywhere is slow to say so
            values = _floats(text.cast(pa.float64()))
            return values, np.isinf(values)
        text = pc.utf8_trim_whitespace(text)
        plain = pc.match_substring_regex(text, _PLAIN)
        values = _floats(pc.if_else(plain, text, None).cast(pa.float64()))
        odd = ~flags(plain) & ~flags(pc.is_in(pc.utf8_lower(text.fill_null("")), self._missing))
        if odd.any():
            distinct = cells.filter(pa.array(odd)).dictionary_encode()
            read = np.array([self._unusual(cell) for cell in distinct.dictionary.to_pylist()])
            values[odd] = read[distinct.indices.to_numpy()]
        return values, np.isinf(values) | (odd & np.isnan(values))

    def _settle(self, text: pa.Array) -> str | None:
        marked = text.filter(pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ",")))
        if not len(marked):
            return None
        if mark := proven_mark(marked[:2000]) or proven_mark(marked) or self._table_mark:
            return mark
        for mark in ",." if self._european else ",":
            doubtful = flags(pc.match_substring_regex(text, _grouped(mark)))
            if doubtful.any():
                hundreds = pc.match_substring_regex(text, r"^-?\d{3}$")  # as 987 beside 1.234
                if not self._european or flags(hundreds).any():
                    raise AmbiguousMark(
                        int(doubtful.argmax()), text[int(doubtful.argmax())].as_py()
                    )
                self.guess = f'"{mark}" was taken as the decimal mark; `decimal` says otherwise'
                return mark
        return "."

    def _unusual(self, cell: str) -> float:
        """Read a number with thousands marks, a unit, or characters from another script."""
        mark = self.mark or "."
        text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
        if negative := BOOKED_NEGATIVE.fullmatch(text):
            text = f"-{negative[1] or negative[2]}"
        whole = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]} '’]\d{{3}})+|\d*"
        found = re.fullmatch(
            rf"([-+]?)({whole})(?:[{mark}](\d*))?(?:[eEdD]([-+]?\d+))?\s*([A-Za-z%].{{0,8}})?", text
        )
        if not found or not (found[2] or found[3]):
            return np.nan
        factor: float | None = 1.0
        if found[5]:  # a dashboard changes from W to kW as the number grows
            unit = unit_named(found[5])
            self.unit = self.unit or unit
            factor = conversion(unit, self.unit) if unit and self.unit else None
        if factor is None:
            return np.nan
        digits = re.sub(r"\D", "", found[2])
        return factor * float(f"{found[1]}0{digits}.{found[3] or 0}e{found[4] or 0}")


def _floats(array: pa.Array) -> Vector:
    return np.array(array.to_numpy(zero_copy_only=False), float)
