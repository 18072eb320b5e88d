"""Reads a scenario file, applies overrides to it, and writes it back."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, get_args

import msgspec

from gridloop.controller.voltage.settings import VoltageMode
from gridloop.feeders.bundled import is_bundled
from gridloop.feeders.errors import InputError, problem
from gridloop.feeders.inputs.names import nearest
from gridloop.feeders.inputs.text import read_text
from gridloop.feeders.settings import Duration
from gridloop.scenario.convert import (
    Converter,
    Fault,
    Invalid,
    Key,
    Override,
    Typed,
    as_override,
    dotted,
    resolve,
    type_of,
)
from gridloop.scenario.schema import Scenario

FORMAT = 1
MAX_BYTES = 10_000_000
_KEY_PART = r"""(?:"[^"]*"|'[^']*'|[^\s.=\[\]"'#]+)"""
_KEY = rf"{_KEY_PART}(?:\s*\.\s*{_KEY_PART})*"
_STRING = r"""("[^"\n]*"|'[^'\n]*')"""
_QUOTED_FILE = re.compile(
    r'(?<==)([ \t]*"[^"\n]{0,1000}\.(?:dss|csv|tsv|txt|dat|gz|json|xlsx|parquet|py|pem|crt|key)'
    r'(?::\w+)?")',
    re.IGNORECASE,
)


def read_scenario(path: str | Path, overrides: Mapping[str, object] | None = None) -> Scenario:
    """Read a scenario file. `overrides` maps dotted keys to values or to command-line text."""
    return parse_scenario(apply_overrides(read_document(path), overrides), path)


def read_document(path: str | Path) -> dict[str, Any]:
    text = _QUOTED_FILE.sub(_forward_slashes, read_text(Path(path), MAX_BYTES))
    text = re.sub(_STRING + "|[\xa0\u202f\u3000]", lambda found: found[1] or " ", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(problem(path, None, "nested too deeply.", "Simplify it.")) from None
    except ValueError as error:
        raise InputError(_syntax_problem(path, text, str(error))) from None


def _forward_slashes(match: re.Match[str]) -> str:
    r"""Keep TOML from taking the `\n` and `\t` of "data\new\trace.csv" as escapes."""
    return re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", match[0])


def _syntax_problem(path: str | Path, text: str, message: str) -> str:
    what, _, where = message.partition(" (at ")
    number = re.match(r"line (\d+)", where)
    line = text.split("\n")[int(number[1]) - 1].strip()[:100] if number else ""
    remedy = 'A scenario is TOML: `key = value` under a [section], text in quotes as in "15min".'
    if re.search("[“”‘’]", line):
        remedy = "Replace the curly quotes with straight ones."
    elif re.search(r"=\s*-?\d+,\d", line):
        remedy = "Write numbers with a decimal point."
    elif "twice" in what or "overwrite" in what:
        remedy = "Give each key and each section once."
    shown = f" in `{line}`" if line.isprintable() and line else ""
    return problem(path, number and number[0], f"{what[:1].lower()}{what[1:]}{shown}.", remedy)


def parse_sets(sets: Iterable[str] | None) -> dict[str, object]:
    """Turn the `KEY=VALUE` words of a command line into overrides."""
    overrides: dict[str, object] = {}
    for word in sets or ():
        key, equals, value = word.partition("=")
        if not equals or not key.strip():
            remedy = "Write KEY=VALUE, such as time.step=10s."
            raise InputError(problem(f"--set {word}", None, "no value is given.", remedy))
        overrides[key.strip()] = value.strip()
    return overrides


def apply_overrides(
    document: Mapping[str, Any], overrides: Mapping[str, object] | None
) -> dict[str, Any]:
    """Return a copy with each dotted key set. None or empty text removes a key."""
    result = copy.deepcopy(dict(document))
    for key, value in (overrides or {}).items():
        if not re.fullmatch(_KEY, key):
            remedy = "Give a dotted path such as time.step."
            raise InputError(problem(f"override {key!r}", None, "this is not a key.", remedy))
        *parents, last = _split(key)
        remove = value is None or (isinstance(value, str) and not value)
        table: Any = result
        for part in parents:
            if isinstance(table, dict) and part not in table:
                table = {} if remove else table.setdefault(part, {})
            else:
                table = table[_slot(table, part, key)]
        slot = _slot(table, last, key)
        if not remove:
            table[slot] = Typed(value) if isinstance(value, str) else as_override(value)
        elif isinstance(table, list) or slot in table:
            del table[slot]
    return result


def _split(key: str) -> list[str]:
    return [part.strip("\"'") for part in re.findall(_KEY_PART, key)]


def _slot(table: Any, part: str, key: str) -> Any:
    if isinstance(table, dict):
        return part
    if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
        return int(part)
    remedy = "Set the whole value, or one item of a list by its number from 0."
    raise InputError(problem(f"override {key}", None, f"there is no `{part}` to set.", remedy))


def parse_scenario(document: Mapping[str, Any], path: str | Path) -> Scenario:
    """Check a document, reporting all of its faults together. Paths come out absolute."""
    folder = Path(path).absolute().parent
    version = document.get("format")
    if str(version).isdecimal() and int(str(version)) > FORMAT:
        what = f"its format is {version}, but this gridloop reads format {FORMAT}."
        raise InputError(problem(path, None, what, "Upgrade gridloop."))
    resolved = copy.deepcopy(dict(document))
    faults = [*_resolve_model(resolved, folder), *_resolve_class(resolved, folder)]
    try:
        scenario = Converter(Scenario, folder).convert(resolved, type_of(Scenario))
    except Invalid as error:
        faults += error.faults
    if faults:
        lines = _key_lines(Path(path))
        places = [_place(fault.key, document, lines) for fault in faults]
        worded = (problem(path, p, f.what, f.remedy) for p, f in zip(places, faults, strict=True))
        raise InputError(*worded)
    return scenario


def _text_at(document: dict[str, Any], section: str, name: str) -> str | None:
    table = document.get(section)
    text = table.get(name) if isinstance(table, dict) else None
    if isinstance(text, Typed):
        return Override(text.strip("\"'"))
    return text if isinstance(text, str) else None


def _resolve_model(document: dict[str, Any], folder: Path) -> list[Fault]:
    model = _text_at(document, "feeder", "model")
    if model is None:
        return []
    if not model.strip() or "\0" in model:
        what = "`feeder.model` names no file."
        return [Fault(("feeder", "model"), what, "Name an OpenDSS master file.")]
    document["feeder"]["model"] = str(model if is_bundled(model) else resolve(model, folder))
    return []


def _resolve_class(document: dict[str, Any], folder: Path) -> list[Fault]:
    mode, modes = _text_at(document, "control", "voltage"), get_args(VoltageMode)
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


def _key_lines(path: Path) -> dict[str, int]:
    """Return the line on which each dotted key or section first stands."""
    try:
        text = read_text(path, MAX_BYTES)
    except InputError:
        return {}
    lines: dict[str, int] = {}
    counts: dict[str, int] = {}
    section: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(rf"\s*(\[\[?)\s*({_KEY})\s*\]", line):
            parts = section = _split(header[2])
            if header[1] == "[[":
                counts[header[2]] = counts.get(header[2], -1) + 1
                section.append(str(counts[header[2]]))
        elif entry := re.match(rf"\s*({_KEY})\s*=", line):
            parts = section + _split(entry[1])
        else:
            continue
        for length in range(1, len(parts) + 1):
            lines.setdefault(".".join(parts[:length]), number)
    return lines


def _place(key: Key, document: Any, lines: dict[str, int]) -> str | None:
    value = document
    for part in key:
        try:
            value = value[part]
        except (KeyError, IndexError, TypeError):
            break
    if isinstance(value, Override) or (key and lines and str(key[0]) not in lines):
        return "as overridden"
    known = [dotted(key[:n]) for n in range(len(key), 0, -1) if dotted(key[:n]) in lines]
    return f"line {lines[known[0]]}" if known else None


def to_document(section: msgspec.Struct) -> dict[str, Any]:
    """Return a scenario, or one Section, ready for a TOML writer and without its defaults."""
    config = section.__struct_config__
    document: dict[str, Any] = {config.tag_field: config.tag} if config.tag_field else {}
    if isinstance(section, Scenario):
        document["format"] = FORMAT
    for field in msgspec.structs.fields(section):
        value, default = getattr(section, field.name), field.default
        if field.default_factory is not msgspec.NODEFAULT:
            default = field.default_factory()
        if value is not None and value != default:
            document[field.encode_name] = to_toml(value)
    return document


def to_toml(value: Any) -> Any:
    """Return one value of a Section as TOML holds it."""
    if isinstance(value, msgspec.Struct):
        return to_document(value)
    if isinstance(value, Mapping):
        return {str(name): to_toml(item) for name, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [to_toml(item) for item in value]
    if isinstance(value, datetime) and (offset := value.utcoffset()) is not None:
        return value.astimezone(timezone(offset))
    if isinstance(value, Duration) and Duration.parse(str(value)) != value:
        return f"{value:.17f}s"
    return str(value) if isinstance(value, Duration | Path) else value
