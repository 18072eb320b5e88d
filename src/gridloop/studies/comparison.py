"""Runs one scenario under several control modes, so that they can be set side by side."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from gridloop.scenario.project import Project, load_project
from gridloop.scenario.schema import Scenario
from gridloop_feeders.base.errors import InputError, Problems, problem

_BASELINES = {"no control": ("uncontrolled", "off"), "IEEE 1547": ("uncontrolled", "ieee1547")}
# The runs are studies: they go at full speed, and write to nobody's database.
_AS_A_STUDY = {"time.speed": "max", "influxdb": None}


@dataclass(frozen=True, eq=False)
class Contender:
    label: str
    folder: str
    project: Project


def contenders(
    scenario: Path, loads: Sequence[str], voltage: Sequence[str], overrides: Mapping[str, object]
) -> list[Contender]:
    """Prepare every run, so that bad input is found before the first one starts.

    Each of `loads` is paired with each of `voltage`, and an empty list means the scenario's own
    mode. With both empty, the scenario is set against no control and against IEEE 1547.
    """
    common = {**overrides, **_AS_A_STUDY}
    own = load_project(scenario, common)
    if own.steps is None:
        what, remedy = "a run with no end cannot be compared.", "Add --set time.duration=24h."
        raise InputError(problem(scenario, "time.duration", what, remedy))
    wanted: dict[str, tuple[str | None, str | None]] = {}
    if loads or voltage:
        as_it_is: Sequence[str | None] = [None]
        for pair in itertools.product(loads or as_it_is, voltage or as_it_is):
            wanted[" + ".join(Path(mode).name for mode in pair if mode)] = pair
    else:
        wanted |= _BASELINES
        modes = {_modes(setup.case.scenario) for setup in own.setups}
        if len(modes) > 1 or not modes <= set(_BASELINES.values()):
            label = " + ".join(Path(mode).name for mode in _modes(own.scenario))
            wanted[label if len(modes) == 1 else "as in the scenario"] = (None, None)
    problems, found = Problems(), []
    for label, pair in wanted.items():
        with problems.collecting():
            chosen = _overrides(own, *pair)
            project = load_project(scenario, common | chosen) if chosen else own
            found.append(Contender(label, re.sub(r"\W+", "-", label.lower()).strip("-"), project))
    problems.found = list(dict.fromkeys(problems.found))
    problems.raise_any()
    return found


def _modes(scenario: Scenario) -> tuple[str, str]:
    return scenario.control.loads, scenario.control.voltage


def _overrides(own: Project, loads: str | None, voltage: str | None) -> dict[str, object]:
    """Return the keys that set these modes, also where a feeder of several states its own."""
    keys: dict[str, object] = {}
    for owner in ("", *(f"feeders.{index}." for index in range(len(own.names)))):
        for name, mode in (("loads", loads), ("voltage", voltage)):
            if mode is not None:
                keys[f"{owner}control.{name}"] = mode
    if loads in ("uncontrolled", "static") and own.coordinated:
        keys["substation"] = None  # these modes take no guidance
    return keys
