"""The words of the OpenDSS language, as the engine lists them, and which of them are run."""

from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from typing import NamedTuple

from gridloop_feeders.opendss.contexts import borrow_context, release_circuit
from gridloop_feeders.opendss.inline import CURVE_COLUMNS, number
from gridloop_feeders.opendss.syntax import Argument, StatementError, Vocabulary

# Commands that shape the circuit and take no file. Apart from these, and those that the reader
# handles itself, nothing reaches the engine.
CIRCUIT_COMMANDS = frozenset(
    {
        *("enable", "disable", "open", "close", "remove", "reduce", "makeposseq"),
        *("calcvoltagebases", "setkvbase", "setloadandgenkv", "allocateloads"),
        *("makebuslist", "reprocessbuses", "reconductor"),
    }
)
CIRCUIT_OPTIONS = frozenset(
    {
        *("defaultbasefrequency", "basefrequency", "frequency", "voltagebases", "earthmodel"),
        *("cktmodel", "longlinecorrection", "loadmodel", "loadmult", "genmult", "controlmode"),
        *("tolerance", "maxiterations", "miniterations", "maxcontroliter", "algorithm"),
        *("allocationfactors", "cfactors", "numallociterations", "%normal"),
        *("keeplist", "keepload", "reduceoption", "zmag", "neglectloady"),
        *("defaultdaily", "defaultyearly", "pricesignal", "pricecurve"),
    }
)
# What other releases of OpenDSS call a class or a property.
RENAMED_CLASSES = {
    f"{kind}2": kind for kind in ("pvsystem", "storage", "invcontrol", "storagecontroller")
}
RENAMED_PROPERTIES = {
    "pvsystem": {"pctpmpp": "%pmpp", "kvarlimit": "kvarmax"},
    "storage": {"kvarlimit": "kvarmax"},
}
WRITES_FILES = frozenset({"debugtrace", "memorymapping"})
LOADS_LIBRARY = frozenset({"usermodel", "shaftmodel", "dynadll"})
# The engine allocates memory by these before it sees any data.
LARGEST = {
    **dict.fromkeys(("phases", "nphases", "nconds", "windings"), 100),
    **dict.fromkeys(("numsteps", "seasons", "numharm"), 10_000),
    "npts": 40_000_000,
}


class Language(NamedTuple):
    commands: Vocabulary
    options: Vocabulary
    properties: dict[str, Vocabulary]  # by class


@cache
def language() -> Language:
    from dss import DSSException

    context = borrow_context()
    engine = context.to_dss_python()
    executive = engine.Executive
    commands = [executive.Command(i + 1) for i in range(executive.NumCommands)]
    options = [executive.Option(i + 1) for i in range(executive.NumOptions)]
    context.Command("new circuit.words")
    properties = {}
    for kind in engine.Classes:
        with suppress(DSSException):  # a control with nothing to control objects, but is made
            context.Command(f"new {kind}.sample")
        engine.SetActiveClass(kind)
        engine.ActiveClass.Name = "sample"
        names = engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames
        properties[kind.lower()] = Vocabulary(names)
    release_circuit(context)
    return Language(Vocabulary(commands), Vocabulary(options), properties)


def unknown(what: str, written: str, known: list[str]) -> StatementError:
    near = get_close_matches(written.lower()[:60], known, n=1)
    remedy = f"Did you mean {near[0]!r}?" if near else "Correct it, or put ! before the line."
    return StatementError(f"{written[:60]!r} is not {what}.", remedy)


def name_arguments(arguments: list[Argument], words: Vocabulary, what: str) -> list[Argument]:
    """Give each argument its full name. One without a name follows the one before it."""
    named, position = [], -1
    for name, value in arguments:
        position = words.index.get(name, len(words.words)) if name else position + 1
        if position >= len(words.words):
            raise unknown(what, name or value, words.words)
        named.append(Argument(words.words[position], value))
    return named


def made_safe(kind: str, argument: Argument) -> Argument:
    """A fuse's `action` makes the engine write beyond its memory. `state` means the same."""
    if (kind, argument.name) != ("fuse", "action"):
        return argument
    state = {"c": "closed", "o": "open"}.get(argument.value[0].lower(), argument.value)
    return Argument("state", " ".join([state] * 3))


def is_wanted(kind: str, argument: Argument) -> bool:
    """Say whether to pass a property on, and refuse one that cannot be honoured."""
    name, value = argument
    if name in LARGEST and (number(value) or 0) > LARGEST[name]:
        raise StatementError(f"{name}={value} is over {LARGEST[name]:,}.", "Correct it.")
    if name in LOADS_LIBRARY and value.lower() != "none":
        raise StatementError(
            f"{name} would load the program library {value!r}.",
            "Use one of OpenDSS's built-in models instead.",
        )
    if name == "action" and (kind in CURVE_COLUMNS or kind == "energymeter"):
        return kind == "loadshape" and value[0].lower() == "n"  # the rest save files
    return name not in WRITES_FILES
