"""Finds the header and the data among the first rows of a table."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from gridloop_feeders.inputs.tables.numerals import BOOKED_NEGATIVE, FAULT_WORDS, MISSING_WORDS
from gridloop_feeders.inputs.tables.units import unit_named
from gridloop_feeders.inputs.times.stamps import INTERVAL, stamp_kind

Row = Sequence[str]
KnownName = Callable[[str], object]
SAMPLE_ROWS = 400
TOTAL = r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|mean|avg|max(?:imum)?|min(?:imum)?):?"

_JUDGED_COLUMNS = 64
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*(?:[eEdD][-+]?\d+)?\s*(?:[kM]?Wh?|kVA|%)?")
_UNIT_WORD = re.compile(
    r"[(\[].*[)\]]|[-%]|units?:?|°?[CF]|deg ?[CF]?|k?V|A|Hz|k?var|m/s|s|h|min|TS|RN|Avg|Smp|Tot"
    r"|UTC|[ymdhs]+(?:[-/.: T][ymdhs]+)+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TableShape:
    names: tuple[str, ...]  # empty text for a column without a name
    units: tuple[str, ...]  # what stands below each name
    first: int  # index of the first row of data
    kinds: tuple[str, ...]  # of the first columns
    above: tuple[Row, ...] = ()  # the rows before the header

    def is_aside(self, row: Row) -> bool:
        """Say whether a row among the data is a remark, the header again, or a total."""
        filled = [cell for cell in row if cell]
        if re.match(r"```|#(?:#|\s|$|(?:group|datatype|default)$)", filled[0]):
            return True
        if filled[0][0] == "#" and len(filled) == 1 and cell_kind(filled[0]) != "missing":
            return True
        if filled in ([name for name in self.names if name], [unit for unit in self.units if unit]):
            return True
        return bool(
            re.fullmatch(TOTAL, filled[0], re.IGNORECASE)
            and all(cell_kind(cell) == "number" for cell in filled[1:])
            and (len(filled) < len(self.names) or "text" not in self.kinds[:1])
        )


@lru_cache(4096)
def cell_kind(cell: str) -> str:
    if not cell:
        return "blank"
    if cell.lower() in MISSING_WORDS or cell.lower() in FAULT_WORDS:
        return "missing"
    if not cell.isdecimal() and (stamp_kind(cell) or stamp_kind(re.sub(INTERVAL, r"\1", cell))):
        return "time"
    if _NUMBER.fullmatch(cell) or BOOKED_NEGATIVE.fullmatch(cell):
        return "number"
    return "spoilt" if re.search(r"(?:^|[\s~<>])-?\d+[.,]\d+(?:$|[\s*?])", cell) else "text"


def find_layout(
    rows: Sequence[Row], known: KnownName | None = None, ragged: bool = False
) -> TableShape:
    """Lay out `rows`, of which one at least is not blank.

    `known` recognises column names, where some are expected. With `ragged`, a header may have
    fewer cells than the data: white space splits a date from its time.
    """
    filled = [index for index, row in enumerate(rows) if any(row)]
    body = [rows[index] for index in filled[len(filled) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    kinds = tuple(_column_kind(body, c) for c in range(min(width, _JUDGED_COLUMNS)))
    header = _named_header(rows, known) if known else None
    if header is None:
        start = _start_of_data(rows, filled, kinds)
        header = _likeliest_header(rows[:start], kinds, width, ragged)
        if header is None:
            return TableShape(("",) * width, ("",) * width, start, kinds, tuple(rows[:start]))
    names = _fitted(rows[header], width, ragged)
    units, first = ("",) * len(names), header + 1
    while first < len(rows) and (not any(rows[first]) or is_units(rows[first])):
        if any(rows[first]) and not any(units):
            units = (*_fitted(rows[first], width, ragged), *units)[: len(names)]
        first += 1
    return TableShape(names, units, first, kinds, tuple(rows[:header]))


def _fitted(header: Row, width: int, ragged: bool) -> tuple[str, ...]:
    names = [" ".join(name.split()) for name in header]
    names[0] = names[0].lstrip("#% ") or names[0]
    if ragged:
        names = names[1:] if names[0] in ("#", "%") and len(names) > width else names
        for index in range(len(names) - 1, 0, -1):
            if len(names) > width and names[index][:1] in "([":
                names[index - 1 : index + 1] = [f"{names[index - 1]} {names[index]}"]
        names = [""] * (width - len(names)) + names
    return tuple(names)


def _column_kind(body: Sequence[Row], column: int) -> str:
    kinds = Counter(cell_kind(row[column]) for row in body if len(row) > column)
    real = [kind for kind, _ in kinds.most_common() if kind not in ("blank", "missing")]
    return real[0] if real else "number" if kinds["missing"] else "blank"


def _named_header(rows: Sequence[Row], known: KnownName) -> int | None:
    scores = [len({cell for cell in row[:200] if cell and known(cell)}) for row in rows[:100]]
    return scores.index(max(scores)) if max(scores) >= 2 else None


def _is_data(row: Row, kinds: Sequence[str]) -> bool:
    pairs = [(kind, cell_kind(cell)) for kind, cell in zip(kinds, row, strict=False)]
    if "time" in kinds:
        return ("time", "time") in pairs and ("number", "text") not in pairs
    numbers = [found for kind, found in pairs if kind == "number" and found != "blank"]
    strangers = any(kind == "blank" and found == "text" for kind, found in pairs[:1])
    return bool(numbers) and "text" not in numbers and not strangers


def _start_of_data(rows: Sequence[Row], filled: list[int], kinds: Sequence[str]) -> int:
    """Return the first row of three in a row that look like the body, or of the last few."""
    for run in (3, 2, 1):
        for place in range(len(filled) - run + 1):
            if all(_is_data(rows[index], kinds) for index in filled[place : place + run]):
                start = filled[place]
                # Data before a spoilt row is still data: go back to where it begins.
                earlier = [i for i in filled[:place] if _is_data(rows[i], kinds)]
                spoilt = all(
                    has_value(rows[i]) for i in filled[:place] if earlier and i > earlier[0]
                )
                return earlier[0] if earlier and spoilt else start
    return filled[0] + 1


def has_value(row: Row) -> bool:
    return any(cell_kind(cell) in ("time", "number", "spoilt") for cell in row[:_JUDGED_COLUMNS])


def is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    units = [cell for cell in cells if unit_named(cell) or _UNIT_WORD.fullmatch(cell)]
    if has_value(row) or all(cell_kind(cell) == "missing" for cell in row):
        return False
    return len(units) * 2 > len(cells)


def _likeliest_header(
    rows: Sequence[Row], kinds: Sequence[str], width: int, ragged: bool
) -> int | None:
    """Return the row that names most columns, looking no further back than a blank row."""
    used = [column for column, kind in enumerate(kinds) if kind != "blank"] or [0]
    best: tuple[tuple[bool, bool, int], int] | None = None
    for index in range(len(rows) - 1, -1, -1):
        row = rows[index]
        if not any(row):
            if best:
                break
            continue
        row = _fitted(row, width, ragged)
        if ragged and (
            len(row) != width or row[:3].count("") > 2 or sum(map(bool, row)) * 2 < width
        ):
            continue
        cells = [row[column] for column in used if column < len(row) and row[column]]
        words = {cell for cell in cells if cell_kind(cell) == "text"}
        numbered = kinds[0] == "time" and not row[0] and all(map(str.isdecimal, row[1:]))
        if (
            row[0].startswith("```")
            or not (words or numbered)
            or (len(used) > 1 and not any(row[1:]))
        ):
            continue
        score = (not is_units(row), len(row) == width, len(words))
        if best is None or score > best[0]:
            best = (score, index)
    return best[1] if best else None
