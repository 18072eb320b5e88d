"""`[expect]`: bounds on a run's summary, their verdicts, and the same as JUnit XML."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from gridloop_federates.record.figures import FIGURES, figure_of
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import nearest

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


@dataclass(frozen=True)
class Expectation:
    figure: str
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Verdict:
    figure: str
    passed: bool
    text: str


def read_expectations(table: Mapping[str, Any], file: Path) -> list[Expectation]:
    problems, found = Problems(), []
    for figure, bounds in _flatten(table):
        place = f"expect.{figure}"
        if figure not in FIGURES:
            problems.add(
                file, place, "the summary has no such figure.", nearest_figure(figure, FIGURES)
            )
        elif not _are_bounds(bounds):
            remedy = "Write it as { max = 1 }, { min = 0.95 }, or with both."
            problems.add(file, place, f"{bounds!r} is not a range.", remedy)
        else:
            limits = (bounds.get("min", -math.inf), bounds.get("max", math.inf))
            found.append(Expectation(figure, *limits))
    problems.raise_any()
    return found


def nearest_figure(name: str, known: Collection[str]) -> str:
    """Return the remedy for the name of a figure that there is not."""
    close = nearest(name, known)
    return f"Did you mean {close}?" if close else f"The figures are {', '.join(known)}."


def judge(expectations: list[Expectation], summary: Mapping[str, Any]) -> list[Verdict]:
    verdicts = []
    for wanted in expectations:
        value = figure_of(summary, wanted.figure)
        sides = (("at least", wanted.low), ("at most", wanted.high))
        bounds = " and ".join(f"{words} {side:g}" for words, side in sides if math.isfinite(side))
        passed = value is not None and wanted.low <= value <= wanted.high
        measured = "was not measured" if value is None else f"is {value:.6g}"
        verdicts.append(
            Verdict(wanted.figure, passed, f"{wanted.figure} {measured}; expected {bounds}")
        )
    return verdicts


def write_junit(path: Path, name: str, verdicts: list[Verdict], wall_s: float) -> None:
    failures = sum(not verdict.passed for verdict in verdicts)
    name, root = _NOT_IN_XML.sub("", name), ElementTree.Element("testsuites")
    counts = {"tests": str(len(verdicts)), "failures": str(failures), "errors": "0"}
    suite = ElementTree.SubElement(root, "testsuite", counts, name=name, time=f"{wall_s:.3f}")
    for verdict in verdicts:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=verdict.figure)
        if not verdict.passed:
            ElementTree.SubElement(case, "failure", message=_NOT_IN_XML.sub("", verdict.text))
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _flatten(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if key == "latency_ms" and isinstance(value, dict):
            yield from ((f"{key}.{name}", bounds) for name, bounds in value.items())
        else:
            yield key, value


def _are_bounds(bounds: object) -> bool:
    return (
        isinstance(bounds, dict)
        and set() < bounds.keys() <= {"min", "max"}
        and all(type(side) in (int, float) and math.isfinite(side) for side in bounds.values())
        and bounds.get("min", -math.inf) <= bounds.get("max", math.inf)
    )
