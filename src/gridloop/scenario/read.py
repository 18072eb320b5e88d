"""The first stage: a scenario file becomes a document, with the overrides laid over it."""

import copy
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from gridloop.scenario.convert import (
    Typed,
    as_override,
    type_of,
)
from gridloop.scenario.keys import every_key
from gridloop.scenario.schema import Scenario
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.inputs.tables.text import read_text

MAX_BYTES = 10_000_000
MAX_DEPTH = 100  # of tables and lists; copying and checking them recurse
_KEY_PART = r"""(?:"[^"]*"|'[^']*'|[^\s.=\[\]"'#]+)"""
_KEY = rf"{_KEY_PART}(?:\s*\.\s*{_KEY_PART})*"
_STRING = r"""("[^"\n]*"|'[^'\n]*')"""
_MARK = "backslashed text at "
_BACKSLASHED = re.compile(r'(?<==)[ \t]*"[^"\n]*\\[^"\n]*(?<!\\)"')


def read_document(path: str | Path) -> dict[str, Any]:
    """Read the TOML. Only the values of keys that are paths differ from what TOML makes of it."""
    level: list[Any] = [document := _read(path)]
    for _ in range(MAX_DEPTH):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise _too_deep(path)
    return document


def _too_deep(where: object) -> InputError:
    return InputError(problem(where, None, "nested too deeply.", "Simplify it."))


def _read(path: str | Path) -> dict[str, Any]:
    text = read_text(Path(path), MAX_BYTES)
    marked = _BACKSLASHED.sub(lambda found: f' "{_MARK}{found.start()}"', text)
    try:
        paths = set(_path_values(_parse(marked)))
    except (ValueError, RecursionError):
        paths = None  # the fault is elsewhere, and no path is to be blamed for it

    def mended(found: re.Match[str]) -> str:
        is_path = paths is None or f"{_MARK}{found.start()}" in paths
        return _forward_slashes(found[0]) if is_path else found[0]

    try:
        if paths is None:
            with suppress(ValueError):
                return _parse(text)
        return _parse(text := _BACKSLASHED.sub(mended, text))
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        raise InputError(_syntax_problem(path, text, str(error))) from None


def _parse(text: str) -> dict[str, Any]:
    """Spaces pasted from a page or a word processor are forgiven, where TOML would refuse them."""
    with suppress(ValueError):
        return tomllib.loads(text)
    return tomllib.loads(re.sub(_STRING + "|[\xa0\u202f\u3000]", lambda f: f[1] or " ", text))


def _path_values(value: object, key: str = "") -> Iterator[str]:
    if isinstance(value, str) and key.removeprefix("feeders.") in _path_keys():
        yield value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _path_values(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            yield from _path_values(item, key)


@cache
def _path_keys() -> set[str]:
    return {
        "feeder.model",
        "control.model",
        "control.voltage",
        *every_key(type_of(Scenario), of_type=Path),
    }


def _forward_slashes(quoted: str) -> str:
    r"""Keep TOML from taking the `\n` and `\t` of "data\new\trace.csv" as escapes."""
    return re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", quoted)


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
        if len(parents) >= MAX_DEPTH:
            raise _too_deep(f"override {key[:40]}...")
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


def key_lines(path: Path) -> dict[str, int]:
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
