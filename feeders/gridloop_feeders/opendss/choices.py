"""Properties that take one of a few words, which EPRI's OpenDSS reads more loosely than ours."""

import json
import re
from functools import cache
from os.path import commonprefix

from gridloop_feeders.opendss.syntax import Argument

Choices = dict[str, int]  # the number that each word stands for

_TELLING_LETTERS = 3  # a word that shares this many first letters with a choice is that choice
_CONSTANT_POWER = "1"  # what EPRI's OpenDSS makes of a model number that it does not know
_WORD = re.compile(r"[^\s,]+")


@cache
def choices() -> dict[tuple[str, str], Choices]:
    """Return the choices of each class and property that has any, as the engine lists them."""
    from dss import prime_api_util as api

    schema = json.loads(api.ffi.string(api.lib.DSS_ExtractSchema(api.ctx, False)))
    lists = [*schema["globalEnums"], *(e for kind in schema["classes"] for e in kind["classEnums"])]
    by_id = {entry["id"]: entry for entry in lists}
    found = {}
    for kind in schema["classes"]:
        for item in kind["properties"]:
            if "Enum" in item["type"] and not (entry := by_id[item["params"][1]])["hybrid"]:
                words = entry["values" if "IntEnum" in item["type"] else "names"]
                pairs = zip(words, entry["values"], strict=True)
                key = kind["name"].lower(), item["name"].lower()
                found[key] = {str(word).lower(): value for word, value in pairs}
    return found


def as_meant(kind: str, argument: Argument) -> tuple[Argument, str | None]:
    """Return the argument as the engine spells it, and a remark if it was written otherwise."""
    name, value = argument
    valid = choices().get((kind, name))
    if valid is None or not (odd := _odd_words(value, valid)):
        return argument, None
    meant = {word: _nearest(name, word, valid) for word in odd}
    if None in meant.values():
        return argument, f"{_complaint(argument, valid)} Check what OpenDSS makes of it."
    spelt = " ".join(meant.get(word) or word for word in _WORD.findall(value.lower()))
    return Argument(name, spelt), f"{kind} {name}={value[:40]} is read as {spelt[:40]}."


def wrong_choice(kind: str, arguments: list[Argument]) -> str | None:
    """Say which of these arguments is none of its choices, and what they are."""
    for argument in arguments:
        valid = choices().get((kind, argument.name))
        if valid is not None and _odd_words(argument.value, valid):
            return _complaint(argument, valid)
    return None


def _complaint(argument: Argument, valid: Choices) -> str:
    return f"{argument.name}={argument.value[:40]} is none of {', '.join(valid)}."


def _odd_words(value: str, valid: Choices) -> list[str]:
    if _CONSTANT_POWER in valid:  # a number may be written as 1.0, or as a sum
        return [value] if value.isdecimal() and str(int(value[:9])) not in valid else []
    words = _WORD.findall(value.lower())
    return [w for w in words if w not in valid and not any(c.startswith(w) for c in valid)]


def _nearest(name: str, word: str, valid: Choices) -> str | None:
    if _CONSTANT_POWER in valid:
        return _CONSTANT_POWER if name == "model" else None
    shared = {choice: len(commonprefix([choice, word])) for choice in valid}  # noqa: RUF071
    most = max(shared.values())
    best = [c for c in valid if shared[c] == most >= max(min(len(c), _TELLING_LETTERS), 2)]
    return best[0] if len({valid[choice] for choice in best}) == 1 else None
