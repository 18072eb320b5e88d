"""The second stage: a document becomes a `Scenario`, or all its faults are reported together."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from gridloop.scenario.convert import (
    Converter,
    Fault,
    Invalid,
    Key,
    Overridden,
    Typed,
    dotted,
    resolve,
    type_of,
)
from gridloop.scenario.read import apply_overrides, key_lines, read_document
from gridloop.scenario.schema import FORMAT, Scenario
from gridloop.scenario.start_time import settle_start
from gridloop_controller.voltage.settings import VoltageMode
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import nearest
from gridloop_feeders.bundled import is_bundled


def read_scenario(path: str | Path, overrides: Mapping[str, object] | None = None) -> Scenario:
    """Read a scenario file. `overrides` maps dotted keys to values or to command-line text."""
    return parse_scenario(apply_overrides(read_document(path), overrides), path)


def parse_scenario(document: Mapping[str, Any], path: str | Path) -> Scenario:
    """Check a document, reporting all of its faults together. Paths come out absolute."""
    folder = Path(path).absolute().parent
    version = document.get("format")
    if str(version).isdecimal() and int(str(version)) > FORMAT:
        what = f"its format is {version}, but this gridloop reads format {FORMAT}."
        raise InputError(problem(path, None, what, "Upgrade gridloop."))
    resolved = copy.deepcopy(dict(document))
    faults = [
        *_resolve_model(resolved, "feeder", folder),
        *_resolve_model(resolved, "control", folder),
        *_resolve_class(resolved, folder),
        *settle_start(resolved),
    ]
    try:
        scenario = Converter(Scenario, folder).convert(resolved, type_of(Scenario))
    except Invalid as error:
        faults += error.faults
    if faults:
        lines = key_lines(Path(path))
        places = [_place(fault.key, document, lines) for fault in faults]
        worded = (problem(path, p, f.what, f.remedy) for p, f in zip(places, faults, strict=True))
        raise InputError(*worded)
    return scenario


def _text_at(document: dict[str, Any], section: str, name: str) -> str | None:
    table = document.get(section)
    text = table.get(name) if isinstance(table, dict) else None
    if isinstance(text, Typed):
        return Overridden(text.strip("\"'"))
    return text if isinstance(text, str) else None


def _resolve_model(document: dict[str, Any], section: str, folder: Path) -> list[Fault]:
    model = _text_at(document, section, "model")
    if model is None:
        return []
    if not model.strip() or "\0" in model:
        what = f"`{section}.model` names no file."
        return [Fault((section, "model"), what, "Name an OpenDSS master file.")]
    document[section]["model"] = str(model if is_bundled(model) else resolve(model, folder))
    return []


def _resolve_class(document: dict[str, Any], folder: Path) -> list[Fault]:
    mode, modes = _text_at(document, "control", "voltage"), (*get_args(VoltageMode), "model")
    if mode is None or mode in modes:
        return []
    source, _, name = mode.rpartition(":")
    if name.isidentifier() and source.lower().endswith(".py") and "\0" not in source:
        file = resolve(type(mode)(source), folder)
        beside = resolve(source, folder)
        found = beside if beside.is_file() and not file.is_file() else file
        document["control"]["voltage"] = f"{found}:{name}"
        return []
    if name.isidentifier() and all(part.isidentifier() for part in source.split(".")):
        return []
    close = nearest(mode, modes)
    remedy = f"It must be {', '.join(modes)}, or a class of your own as file.py:Class."
    remedy = f'Did you mean "{close}"? {remedy}' if close else remedy
    return [Fault(("control", "voltage"), f'`control.voltage` is "{mode}".', remedy)]


def _place(key: Key, document: Any, lines: dict[str, int]) -> str | None:
    value = document
    for part in key:
        try:
            value = value[part]
        except (KeyError, IndexError, TypeError):
            break
    if isinstance(value, Overridden) or (key and lines and str(key[0]) not in lines):
        return "as overridden"
    known = [dotted(key[:n]) for n in range(len(key), 0, -1) if dotted(key[:n]) in lines]
    return f"line {lines[known[0]]}" if known else None
