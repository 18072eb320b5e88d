"""`[[feeders]]`: one scenario that holds several feeders."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridloop_feeders.base.errors import Problems

_SHARED = ("format", "time", "mqtt", "substation", "feeders")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_RESERVED = ("inputs", "device", "substation")


def member_documents(document: Mapping[str, Any], path: Path) -> dict[str, dict[str, Any]]:
    """Return each feeder's own scenario: the file's common keys, with its entry laid over them."""
    entries, problems = document["feeders"], Problems()
    common = {key: value for key, value in document.items() if key != "feeders"}
    members: dict[str, dict[str, Any]] = {}
    if not (isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries)):
        problems.add(
            path, "feeders", "this is not a list of tables.", "Start each with [[feeders]]."
        )
        problems.raise_any()
    for number, entry in enumerate(entries, 1):
        name, place = entry.get("name"), f"feeder {number}"
        if not (isinstance(name, str) and _NAME.fullmatch(name)) or name in _RESERVED:
            remedy = f"Use letters, digits, `_` and `-`, and none of {', '.join(_RESERVED)}."
            problems.add(path, place, f"{name!r} cannot be its `name`.", remedy)
        elif name.lower() in map(str.lower, members):
            problems.add(path, place, f"the name {name!r} is used twice.", "Give each its own.")
        else:
            members[str(name)] = _overlay(common, entry)
        for key in (key for key in _SHARED if key in entry):
            remedy = "Set it once, outside [[feeders]]."
            problems.add(path, place, f"`{key}` is the same for all feeders.", remedy)
    problems.raise_any()
    return members


def _overlay(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(below)
    for key, value in above.items():
        both_tables = isinstance(value, dict) and isinstance(below.get(key), dict)
        merged[key] = _overlay(below[key], value) if both_tables else value
    return merged
