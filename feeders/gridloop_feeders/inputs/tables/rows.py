"""Tables with one thing to a row, whose columns are found by name and whose faults are listed."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import quoted, squash
from gridloop_feeders.inputs.settings import TableFormat
from gridloop_feeders.inputs.tables.formats import open_table
from gridloop_feeders.inputs.tables.table import Batch
from gridloop_feeders.inputs.tables.text import too_large
from gridloop_feeders.inputs.tables.units import is_energy, to_kilo

MAX_ROWS = 2_000_000
MAX_ID_LENGTH = 200
MAX_SIZE = 1e7  # kW or kWh of one device
LISTED = 20  # bad rows that an error spells out
Fields = Mapping[str, str]  # the usual names of each field, best first, parted by spaces
PLACE_FIELDS = {
    "at_load": "atload load loadname loadid",
    "bus": "bus bus1 busname busid node",
    "phases": "phases phase",
    "conn": "conn connection",
}


def _forms(header: str) -> tuple[str, ...]:
    """Return a header's name as it stands, then without its unit."""
    bare = re.sub(r"[(\[].*|[\s_]+(?:[kM]?(?:Wh?|VA)|k?wh?|kva|%|pct|utc|UTC)[\s_]*$", "", header)
    return squash(header), squash(bare)


def _is_known(names: set[str], header: str) -> bool:
    return len(header) < 100 and any(form in names for form in _forms(header))


class Rows:
    """The rows of one file. Each bad row keeps the first fault that was found in it."""

    def __init__(
        self,
        path: Path,
        form: TableFormat,
        fields: Fields,
        mapped: Mapping[str, str | int] | None = None,
        insist: bool = True,  # that the mapped columns are there
    ) -> None:
        mapped = mapped or {}
        names = {name for usual in fields.values() for name in usual.split()}
        names |= {squash(str(column)) for column in mapped.values()}
        self.form, self.table = form, open_table(path, form, partial(_is_known, names))
        self.columns: dict[str, int] = {}
        for field, column in mapped.items():
            if insist or self.table.matches(str(column)):
                self.columns[field] = self.table.find(column)
        self._find_usual(fields)
        self.batch = self._read()
        self._ratios: set[str] = set()
        self.faults: dict[int, tuple[Callable[[int], str], str]] = {}
        what = f"its cells do not match the {len(self.table.names)} columns."
        self.reject(self.batch.ragged, lambda _: what, "Quote a cell that holds the separator.")

    def _find_usual(self, fields: Fields) -> None:
        forms = [_forms(name) for name in self.table.names]
        for exactness in (0, 1):
            for field, usual in fields.items():
                for name in usual.split():
                    free = (c for c in range(len(forms)) if c not in self.columns.values())
                    found = [c for c in free if forms[c][exactness] == name]
                    if field in self.columns or not found:
                        continue
                    if len(found) > 1 and forms[found[0]][0] == forms[found[1]][0]:
                        what = f"two columns are named {quoted(self.table.names[found[0]])}."
                        raise self.table.error(None, what, "Rename or remove one.")
                    self.columns[field] = found[0]

    def _read(self) -> Batch:
        wanted, parts, count = sorted({0, *self.columns.values()}), [], 0
        for part in self.table.batches(wanted) if self.table.sample else ():
            parts.append(part)
            if max(count := count + len(part.rows), self.table.expected_rows) > MAX_ROWS:
                raise too_large(self.table.path, f"{MAX_ROWS:,} rows")
        if not parts:
            none = dict.fromkeys(wanted, pa.array([], pa.string()))
            return Batch(np.zeros(0, np.int32), none, np.zeros(0, bool))
        cells = {c: pa.concat_arrays([part.cells[c] for part in parts]) for c in wanted}
        rows, ragged = zip(*((part.rows, part.ragged) for part in parts), strict=True)
        return Batch(np.concatenate(rows), cells, np.concatenate(ragged))

    def __len__(self) -> int:
        return len(self.batch.rows)

    def __contains__(self, field: str) -> bool:
        return field in self.columns

    def require(self, *needs: tuple[str, ...], remedy: str = "Add the column.") -> None:
        """Refuse the file unless it has one field out of each tuple."""
        lacking = [need for need in needs if not any(field in self for field in need)]
        if lacking:
            wanted = " and no ".join(" or ".join(f"`{f}`" for f in need) for need in lacking)
            what = f"it has no {wanted}; its columns are {self.table.labels()}."
            raise self.table.error(None, what, remedy)

    def shown(self, field: str, index: int) -> str:
        return quoted(self.batch.text(self.columns[field], index)) if field in self else "nothing"

    def text(self, field: str) -> list[str]:
        if field not in self:
            return [""] * len(self)
        cells = self.batch.cells[self.columns[field]].cast(pa.string()).fill_null("")
        return [unicodedata.normalize("NFC", cell.strip()) for cell in cells.to_pylist()]

    def numbers(
        self, field: str, default: float | Vector | None = None, most: float = MAX_SIZE
    ) -> Vector:
        """Return a field that cannot be negative, in kW or kWh. Without a default it is needed."""
        if field not in self:
            return np.broadcast_to(np.nan if default is None else default, len(self)).astype(float)
        column, reader = self.columns[field], self.table.number_reader(self.form.decimal)
        values, unread = self.table.numbers(reader, self.batch, column)
        unit, name = reader.unit or self.table.unit(column), self.table.label(column)
        if unit and unit not in ("%", "pu") and is_energy(unit) != field.endswith("kwh"):
            what = f"{quoted(name)} is in {unit}, which does not suit `{field}`."
            raise self.table.error(None, what, "Correct the unit, or use another column.")
        values *= to_kilo(unit)
        if unit in ("%", "pu"):
            self._ratios.add(field)

        def fault(why: str) -> Callable[[int], str]:
            return lambda index: f"{name} is {self.shown(field, index)}, which {why}."

        self.reject(unread, fault("is not a number"), "Correct it.")
        self.reject(values < 0, fault("is negative"), "Give its size, without a sign.")
        self.reject(values > most, fault(f"is above {most:,.0f}"), "Check its unit.")
        empty = np.isnan(values) & ~unread
        if default is None:
            self.reject(empty, lambda _: f"{name} has no value.", "Fill it in.")
            return values
        if empty.any() and not empty.all():
            self.table.notes.append(f"{name} has its default in {empty.sum():,} of the rows")
        return np.where(empty, default, values)

    def is_ratio(self, field: str) -> bool:
        """Say whether the numbers read from a field were in per cent or per unit."""
        return field in self._ratios

    def ids(self, prefix: str) -> list[str]:
        """Return the ids, making one from the row's place where there is none."""
        ids = [
            " ".join(text.split()) or f"{prefix}{n}" for n, text in enumerate(self.text("id"), 1)
        ]
        guessed = self.table.form.get("encoding", "utf-8")
        if not (
            self.form.encoding or guessed.startswith(("utf", "cp1252")) or "".join(ids).isascii()
        ):
            what = f"its ids are not UTF-8, and their code page is not certain (perhaps {guessed})."
            raise self.table.error(None, what, "Save it as UTF-8, or set `encoding`.")
        for index, text in enumerate(ids):
            if len(text) > MAX_ID_LENGTH or re.search("[\0-\x1f\x7f-\x9f]", text):
                what = f"the id {quoted(text)} is very long, or holds a control character."
                self.reject_row(index, what, f"Use up to {MAX_ID_LENGTH} plain characters.")
        return ids

    def reject_row(self, index: int, what: str, remedy: str) -> None:
        self.faults.setdefault(index, (lambda _: what, remedy))

    def reject(self, bad: Mask, what: Callable[[int], str], remedy: str) -> None:
        for index in np.flatnonzero(bad).tolist():
            self.faults.setdefault(index, (what, remedy))

    @property
    def good(self) -> Mask:
        good = np.ones(len(self), bool)
        good[list(self.faults)] = False
        return good

    def problems(self, most: int = LISTED) -> list[str]:
        listed = [(index, *self.faults[index]) for index in sorted(self.faults)[:most]]
        path, numbers = self.table.path, self.batch.rows
        return [problem(path, f"row {numbers[i]}", what(i), remedy) for i, what, remedy in listed]

    def refuse_faults(self, remedy: str | None = None) -> None:
        """Raise the bad rows, if there are any; `remedy` is the way to go on without them."""
        problems = self.problems()
        if len(self.faults) > LISTED or (problems and remedy):
            what = f"{len(self.faults):,} of {len(self):,} rows cannot be used."
            problems.append(problem(self.table.path, None, what, remedy or "Correct them."))
        if problems:
            raise InputError(*problems)

    def notes(self) -> list[str]:
        return [f"{self.table.path.name}: {note}." for note in self.table.notes]
