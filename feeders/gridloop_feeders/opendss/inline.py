"""Replaces each reference to a data file by the numbers that it holds."""

import re

import numpy as np

from gridloop_feeders.opendss.folder import Folder
from gridloop_feeders.opendss.syntax import Argument, StatementError, numbered_lines, split

# The columns of a curve's own file. `hour` is there only when the interval is zero.
CURVE_COLUMNS = {
    "loadshape": ("hour", "mult"),
    "tshape": ("hour", "temp"),
    "priceshape": ("hour", "price"),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
_CELL = re.compile(r"\s*,\s*|\s+")


class Inliner:
    """Remembers each curve's length and interval, which decide how its files are read."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._points: dict[str, int] = {}
        self._uneven: set[str] = set()

    def __call__(self, target: str, argument: Argument) -> list[Argument]:
        """Return arguments that do to the object `target` what this one does, with no file."""
        kind, (name, value) = target.partition(".")[0], argument
        is_curve = kind in CURVE_COLUMNS
        if is_curve and name.endswith("file"):
            return self._sized(target, self._curve(target, name, value))
        if "=" in value and (cells := self._array(value, numeric=is_curve)) is not None:
            return self._sized(target, {name: cells}) if is_curve else [_listed(name, cells)]
        if is_curve and name in ("npts", "numharm"):
            self._points[target] = int(number(value) or 0)
        elif is_curve and name.endswith("interval"):
            (self._uneven.add if number(value) == 0 else self._uneven.discard)(target)
        elif is_curve and name == "hour":
            self._uneven.add(target)
        return [argument]

    def _sized(self, target: str, columns: dict[str, list[str]]) -> list[Argument]:
        """A file that is shorter than its curve shortens the curve, as in OpenDSS."""
        count = min(len(cells) for cells in columns.values())
        count = self._points[target] = min(self._points.get(target) or count, count)
        size = Argument("numharm" if target.startswith("spectrum.") else "npts", str(count))
        return [size, *(_listed(name, cells[:count]) for name, cells in columns.items())]

    def _curve(self, target: str, form: str, file: str) -> dict[str, list[str]]:
        names = [*CURVE_COLUMNS[target.partition(".")[0]], *["qmult"] * (form == "pqcsvfile")]
        if names[0] == "hour" and target not in self._uneven:
            del names[0]
        if form in _BINARY:
            cells = self._binary(form, file)
            return {name: cells[i :: len(names)] for i, name in enumerate(names)}
        return {name: self._column(file, i, False, True) for i, name in enumerate(names)}

    def _array(self, value: str, numeric: bool) -> list[str] | None:
        """Read `file=name column=2 header=yes`, `sngfile=name` or `dblfile=name`."""
        (written, file), *options = split(value) or [Argument("", "")]
        forms = [f for f in ("file", *_BINARY) if written[: len(f)] == f[: len(written)]]
        if not written or not forms:
            return None
        file = " ".join([file, *(word for name, word in options if not name)])
        if forms[0] in _BINARY:
            return self._binary(forms[0], file)
        given = {name[0]: word for name, word in options if name}
        column = max(int(number(given.get("c", "1")) or 1), 1) - 1
        return self._column(file, column, given.get("h", "n")[:1].lower() in "yt", numeric)

    def _binary(self, form: str, file: str) -> list[str]:
        data = self._folder.read_bytes(self._folder.require(file))
        kind = np.dtype(_BINARY[form])
        values = np.frombuffer(data, kind, len(data) // kind.itemsize)
        if not len(values) or not np.isfinite(values).all():
            raise StatementError(f"{file} does not hold numbers as a {form}.", "Export it again.")
        return [repr(value) for value in values.tolist()]

    def _column(self, file: str, column: int, header: bool, numeric: bool) -> list[str]:
        lines = list(numbered_lines(self._folder.read_text(self._folder.require(file))))[header:]
        cells = []
        for row, line in lines:
            cell = "".join(_CELL.split(line)[column : column + 1]).strip("\"'")
            if not cell or (numeric and number(cell) is None):
                raise StatementError(
                    f"{file}, line {row}, has {cell[:40]!r} in column {column + 1}, not a number.",
                    "If that line is a heading, add header=yes after the file's name.",
                )
            cells.append(cell)
        if not cells:
            raise StatementError(f"{file} is empty.", "Fill it, or remove the reference.")
        if any("=" in cell for cell in cells):
            raise StatementError(f"{file} is not a list of values.", "Give one value a line.")
        return cells


def number(text: str) -> float | None:
    """Return the finite number that `text` spells, if it does."""
    try:
        value = float(text)
    except ValueError:
        return None
    return value if abs(value) < float("inf") else None


def _listed(name: str, cells: list[str]) -> Argument:
    return Argument(name, " ".join(cells))
