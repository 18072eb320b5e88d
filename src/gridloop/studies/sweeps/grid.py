"""The cases of a sweep: every combination of the varied values, each named by what it runs."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from gridloop.scenario.check import parse_scenario
from gridloop.scenario.members import member_documents
from gridloop.scenario.read import apply_overrides, read_document
from gridloop.scenario.schema import Scenario
from gridloop.scenario.user_files import user_files
from gridloop.scenario.write import to_document
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.inputs.times.zones import find_zone

MOST_CASES = 100_000
# A case runs in lockstep and touches no server, whatever its file says.
_OFFLINE = {"time.speed": None, "mqtt": None, "influxdb": None}
_NUMBER = r"[-+]?\d{1,20}(?:\.\d{1,20})?"
_DAY = r"\d{4}-\d\d-\d\d(?:T[\d:+Z-]+)?"


@dataclass(frozen=True)
class SweepCase:
    values: dict[str, object]  # of the varied keys
    scenarios: dict[str, Scenario]  # by feeder; a lone feeder's name is ""
    key: str  # changes with the scenario, its files, and the version of gridloop
    fault: InputError | None = None  # why it cannot run


def parse_axes(words: Iterable[str]) -> dict[str, list[object]]:
    """Read `KEY=A,B,C`, where an item can be a range: `1..5`, `0..2:0.25`, or of dates."""
    axes: dict[str, list[object]] = {}
    for word in words:
        key, _, text = (part.strip() for part in word.partition("="))
        try:
            if not key or not text or key in axes:
                raise ValueError("this key is given twice" if key in axes else "it has no values")
            axes[key] = [value for item in _items(text) for value in _expand(item)]
        except ValueError as error:
            remedy = "Write it as control.voltage=off,local or as solar.penetration=0..2:0.25."
            raise InputError(problem(f"--vary {word}", None, f"{error}.", remedy)) from None
    return axes


def _items(text: str) -> Iterator[str]:
    """Split at the commas that are outside quotes and brackets."""
    depth, item = 0, ""
    for piece in re.findall(r"\"[^\"]*\"|'[^']*'|.", text + ",", re.DOTALL):
        depth += (piece in "[{") - (piece in "]}")
        if piece != "," or depth:
            item += piece
        elif item.strip():
            yield item.strip()
            item = ""
        else:
            raise ValueError("one of its values is empty")
    if item:
        raise ValueError("its brackets do not match")


def _expand(item: str) -> list[str]:
    if found := re.fullmatch(rf"({_NUMBER})\.\.({_NUMBER})(?::({_NUMBER}))?", item):
        first, last, step = (Decimal(part or 1) for part in found.groups())
        count = math.floor((last - first) / step) + 1 if step else 0
        return [f"{first + index * step:f}" for index in _counted(item, count)]
    if found := re.fullmatch(rf"({_DAY})\.\.({_DAY})", item):
        kind = datetime if "T" in found[1] else date
        days = (date.fromisoformat(found[2][:10]) - date.fromisoformat(found[1][:10])).days
        start = kind.fromisoformat(found[1])
        return [(start + timedelta(index)).isoformat() for index in _counted(item, days + 1)]
    return [item]


def _counted(item: str, count: int) -> range:
    if not 0 < count <= MOST_CASES:
        raise ValueError(f"the range {item} has {'too many' if count > 0 else 'no'} values")
    return range(count)


def successive_days(path: Path, overrides: Mapping[str, object], count: int) -> list[str]:
    """Return the scenario's start, and the same time on the days that follow."""
    time = next(iter(_scenarios(read_document(path), path, overrides).values())).time
    start = time.start.astimezone(find_zone(time.zone, path)) if time.zone else time.start
    return [(start + timedelta(days)).isoformat() for days in range(count)]


def list_cases(
    path: Path, vary: Mapping[str, Sequence[object]], overrides: Mapping[str, object]
) -> list[SweepCase]:
    """List the cases, the last key varying fastest. Raise if none of them can be read."""
    _check_axes(vary, overrides)
    document, digest, cases = read_document(path), cache(_digest), []
    release = version("gridloop")
    for combination in itertools.product(*vary.values()):
        values = dict(zip(vary, combination, strict=True))
        try:
            scenarios = _scenarios(document, path, {**overrides, **values})
            texts = [release, tomli_w.dumps(joined(scenarios))]
            texts += [digest(*source) for s in scenarios.values() for source in _sources(s)]
            key = hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()
            cases.append(SweepCase(values, scenarios, f"case-{key[:16]}"))
        except InputError as error:
            cases.append(SweepCase(values, {}, "", error))
    if all(case.fault for case in cases):
        raise cases[0].fault or InputError()
    return cases


def joined(scenarios: Mapping[str, Scenario]) -> dict[str, Any]:
    """Return the document of a scenario file that holds these feeders."""
    documents = [to_document(scenario) for scenario in scenarios.values()]
    if "" in scenarios:
        return documents[0]
    common = {k: v for k, v in documents[0].items() if k in ("format", "time", "substation")}
    members = [{k: v for k, v in each.items() if k not in common} for each in documents]
    return common | {"feeders": members}


def _check_axes(vary: Mapping[str, Sequence[object]], overrides: Mapping[str, object]) -> None:
    def refuse(what: str, remedy: str) -> InputError:
        return InputError(problem("sweep", None, what, remedy))

    if not vary:
        raise refuse("nothing is varied.", "Give --vary KEY=A,B,C, --seeds N or --days N.")
    for key, values in vary.items():
        if not values:
            raise refuse(f"{key} has no values.", "Give it at least one.")
        if key in overrides:
            raise refuse(f"{key} is both set and varied.", "Drop one of the two.")
        if key in _OFFLINE or key.partition(".")[0] in _OFFLINE:
            what = f"{key} has no effect, since cases run in lockstep with no servers."
            raise refuse(what, "Use `gridloop run` for that.")
    if (count := math.prod(map(len, vary.values()))) > MOST_CASES:
        raise refuse(f"the grid has {count:,} cases.", f"Split it into sweeps of {MOST_CASES:,}.")


def _scenarios(
    document: Mapping[str, Any], path: Path, overrides: Mapping[str, object]
) -> dict[str, Scenario]:
    document = apply_overrides(apply_overrides(document, overrides), _OFFLINE)
    members = member_documents(document, path) if "feeders" in document else {"": document}
    scenarios = {
        name: parse_scenario(apply_overrides(member, _OFFLINE), path)
        for name, member in members.items()
    }
    if any(math.isinf(scenario.time.duration) for scenario in scenarios.values()):
        remedy = "Give it one, as in --set time.duration=24h."
        raise InputError(problem(path, "time.duration", "a case needs an end.", remedy))
    return scenarios


def _sources(scenario: Scenario) -> Iterator[tuple[str, bool]]:
    """Yield each input, and whether it is a feeder model, which may include further files."""
    yield scenario.feeder.model, True
    if scenario.control.model is not None:
        yield scenario.control.model, True
    for file in user_files(scenario.control):
        yield str(file), False
    pending: list[object] = [scenario]
    while pending:
        if isinstance(value := pending.pop(), msgspec.Struct):
            pending += msgspec.structs.astuple(value)
        elif isinstance(value, Path):
            yield str(value), False


def _digest(source: str, is_model: bool) -> str:
    if is_model:
        return hashlib.sha256(read_model(source).text().encode()).hexdigest()
    try:
        with Path(source).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""  # the case will fail, with the reader's own words
