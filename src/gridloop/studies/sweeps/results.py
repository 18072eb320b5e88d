"""What a sweep found: one table, and how far a setting can go before expectations are missed."""

import csv
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridloop.results.expectations import Expectation
from gridloop.studies.sweeps.case import CaseOutcome
from gridloop.studies.sweeps.grid import SweepCase
from gridloop_federates.record.csv_export import as_text
from gridloop_federates.record.figures import FIGURES, figure_of

TABLE = "sweep.csv"
PLOT = "sweep.html"
RECORDS = "records"
# The wall clock's figures are left out, so that the table is the same wherever the cases ran.
TABLE_FIGURES = tuple(name for name, figure in FIGURES.items() if not figure.timed)
_HEADLINE = (
    *("node_minutes_outside", "voltage_max_pu", "voltage_min_pu", "solar_curtailed_kwh"),
    *("head_peak_kw", "tap_steps", "loss_kwh", "ev_short_kwh"),
)
_SHOWN = 6

Row = dict[str, Any]


@dataclass(frozen=True)
class Sweep:
    """The result of a sweep. Its table and its plot are also in `folder`."""

    folder: Path
    cases: Sequence[SweepCase]
    outcomes: Sequence[CaseOutcome | None]  # None for a case that has not run
    expectations: Sequence[Expectation]
    chosen_figures: Sequence[str] = ()

    def __repr__(self) -> str:
        return f"Sweep({str(self.folder)!r}, {len(self.cases)} cases)"

    @property
    def keys(self) -> list[str]:
        return list(self.cases[0].values)

    @cached_property
    def rows(self) -> list[Row]:
        """For each case: the varied values, `status`, `passed`, the figures, and any `error`."""
        columns = {key: _typed([case.values[key] for case in self.cases]) for key in self.keys}
        return [
            {key: column[index] for key, column in columns.items()} | _figures(case, outcome)
            for index, (case, outcome) in enumerate(zip(self.cases, self.outcomes, strict=True))
        ]

    @property
    def table(self) -> pa.Table:
        return pa.Table.from_pylist(self.rows)

    @property
    def failed(self) -> list[Row]:
        return [row for row in self.rows if row["status"] == "failed"]

    @property
    def missed(self) -> list[Row]:
        """The cases that came to their end, but missed `[expect]` or have a fault."""
        return [row for row in self.rows if row["passed"] is False]

    @property
    def passed(self) -> bool:
        """Whether every case would have exited with status 0 as a run of its own."""
        return not self.missed and all(row["status"] == "completed" for row in self.rows)

    @cached_property
    def axis(self) -> str:
        """The key along the plot: the first with numbers. The seed and the day come last."""
        return min(self.keys, key=lambda key: (_is_sample(key), not self._is_numeric(key)))

    @cached_property
    def figures(self) -> list[str]:
        """Those to show: the chosen ones, or the expected ones and then others that differ."""
        done = [row for row in self.rows if row["status"] == "completed"]
        differing = [f for f in _HEADLINE if len({row[f] for row in done}) > 1]
        expected = [e.figure for e in self.expectations if e.figure in TABLE_FIGURES]
        usual = list(dict.fromkeys(expected + differing)) or list(_HEADLINE)
        return list(self.chosen_figures) or usual[:_SHOWN]

    @cached_property
    def series(self) -> dict[str, dict[Any, list[Row]]]:
        """The rows by their other settings, and then by the axis. Seeds and days stay together."""
        others = [key for key in self.keys if key != self.axis and not _is_sample(key)]
        found: dict[str, dict[Any, list[Row]]] = defaultdict(lambda: defaultdict(list))
        rows = self.rows
        for row in (
            sorted(rows, key=lambda r: r[self.axis]) if self._is_numeric(self.axis) else rows
        ):
            found[label(row, others)][row[self.axis]].append(row)
        return {name: dict(points) for name, points in found.items()}

    @property
    def limits(self) -> dict[str, float | None]:
        """For each series, the highest value on the axis up to which every case meets `[expect]`.

        It is None where the lowest value already misses. With no expectations, or no numbers on the
        axis, there are no limits.
        """
        if not self.expectations or _is_sample(self.axis) or not self._is_numeric(self.axis):
            return {}
        limits: dict[str, float | None] = dict.fromkeys(self.series)
        for name, points in self.series.items():
            for value, rows in points.items():
                if not all(row["passed"] for row in rows):
                    break
                limits[name] = value
        return limits

    def findings(self) -> list[str]:
        """Return the limits in words, then what the reader should know of the inputs."""
        lines = []
        for name, limit in self.limits.items():
            beyond = [(v, r) for v, r in self.series[name].items() if limit is None or v > limit]
            text = "none" if limit is None else f"{limit:g}"
            if not beyond:
                text += ", the highest tried"
            elif not any(row["passed"] is False for row in beyond[0][1]):
                text += f"; {beyond[0][0]:g} has no result"
            lines.append(f"{name or 'All cases'}: {text}")
        if lines:
            lines.insert(0, f"Highest {self.axis} up to which every case meets [expect]:")
        caveats = [text for outcome in filter(None, self.outcomes) for text in outcome.caveats]
        return lines + list(dict.fromkeys(caveats))

    def write_table(self) -> None:
        with (self.folder / TABLE).open(
            "w", encoding="utf-8", errors="replace", newline=""
        ) as file:
            cells = [self.rows[0], *(row.values() for row in self.rows)]
            csv.writer(file).writerows(
                [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in cells
            )

    def _is_numeric(self, key: str) -> bool:
        return not isinstance(self.rows[0][key], str)


def label(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in keys)


def _is_sample(key: str) -> bool:
    return key in ("seed", "time.start") or key.endswith(".day")


def _typed(values: list[object]) -> list[Any]:
    """Return whole numbers, numbers or text: the first that all of the values are."""
    texts = list(map(str, values))
    for kind in (int, float):
        try:
            numbers = list(map(kind, texts))
        except ValueError:
            continue
        if all(abs(number) < (2**63 if kind is int else math.inf) for number in numbers):
            return numbers
    return texts


def _figures(case: SweepCase, outcome: CaseOutcome | None) -> Row:
    status = "waiting" if outcome is None else "failed" if outcome.error else "completed"
    outcome = outcome or CaseOutcome()
    summary = {} if outcome.error else outcome.summary  # a part of a run compares with nothing
    return {
        "status": status,
        "passed": None if outcome.error else outcome.passed,
        **{figure: figure_of(summary, figure) for figure in TABLE_FIGURES},
        "warning": " ".join(outcome.warnings) or None,
        "error": outcome.error and " ".join(outcome.error.split()),
        "case": case.key or None,
    }
