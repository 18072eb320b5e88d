"""Turns a case into what each side of the loop is given, checking what spans its sections."""

import difflib
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np

from gridloop.controller.engine import ControlSpec
from gridloop.controller.voltage.modes import certify
from gridloop.expectations import Expectation, read_expectations
from gridloop.federates.layout import describe
from gridloop.federates.link import delay_steps
from gridloop.federates.own_control import own_voltage_control
from gridloop.federates.record.format import FORMAT, Manifest
from gridloop.federates.station import StationSpec
from gridloop.feeders.conditions import Conditions, UnknownName
from gridloop.feeders.errors import Problems
from gridloop.feeders.events import LinkDelay, LinkEvent
from gridloop.feeders.external import External
from gridloop.feeders.ieee1547 import Ieee1547
from gridloop.feeders.plant import PlantSpec
from gridloop.scenario.build import build_case
from gridloop.scenario.case import Case
from gridloop.scenario.file import read_scenario


@dataclass(frozen=True, eq=False)
class Setup:
    case: Case
    station: StationSpec
    control: ControlSpec
    expectations: list[Expectation]

    @cached_property
    def certificate(self) -> "Certificate | None":
        control = self.control
        if ":" in control.settings.voltage:
            return None
        return certify(
            control.settings.voltage, control.grid, control.settings, control.delay_steps
        )


def load_setup(path: str | Path, overrides: Mapping[str, object] | None = None) -> Setup:
    return set_up(build_case(read_scenario(path, overrides), Path(path)))


def set_up(case: Case) -> Setup:
    scenario, world, grid = case.scenario, case.world, case.world.grid
    problems, expectations = Problems(), []
    with problems.collecting():
        expectations = read_expectations(scenario.expect, case.path)
    with problems.collecting():
        own_voltage_control(grid, scenario.control)
    with problems.collecting():
        Ieee1547(scenario.control.ieee1547, grid.inverters, grid.timeline.step_s)
    _check_events(case, problems)
    external = _external(case, problems)
    problems.raise_any()
    link_events = [event for event in scenario.events if isinstance(event, LinkEvent)]
    plant_events = [event for event in scenario.events if not isinstance(event, LinkEvent)]
    delay_s = max((e.delay for e in link_events if isinstance(e, LinkDelay)), default=0.0)
    station = StationSpec(
        PlantSpec(world, scenario.control.ieee1547, plant_events, external),
        *(_manifest(case), scenario.time, scenario.record, scenario.meters),
        *(link_events, scenario.seed),
    )
    control = ControlSpec(
        *(grid, scenario.control, world.sessions.ids, case.foresight, scenario.meters),
        *(scenario.seed, delay_steps(delay_s, grid.timeline.step_s)),
    )
    return Setup(case, station, control, expectations)


def _manifest(case: Case) -> Manifest:
    scenario, sessions, path = case.scenario, case.world.sessions, case.path.resolve()
    name = scenario.name or (path.parent.name if path.stem == "scenario" else path.stem)
    chargers = (sessions.ids, sessions.site, sessions.max_kw)
    return Manifest(
        format=FORMAT,
        run=secrets.token_hex(6),
        version=version("gridloop"),
        created=datetime.now(UTC),
        loads=scenario.control.loads,
        voltage=Path(scenario.control.voltage).name,
        perfect_forecast=case.foresight.perfect,
        notes=list(case.notes),
        layout=describe(name, case.world.grid, chargers, np.zeros(0, int), case.synthetic),
    )


def _suggest(name: str, known: Sequence[str], otherwise: str) -> str:
    nearest = difflib.get_close_matches(name, known, 1)
    return f"Did you mean {nearest[0]!r}?" if nearest else otherwise


def _check_events(case: Case, problems: Problems) -> None:
    for number, event in enumerate(case.scenario.events, 1):
        try:
            Conditions.under([event], case.world.grid)
        except UnknownName as unknown:
            what = f"the feeder has no {unknown.what} {unknown.name!r}."
            remedy = _suggest(unknown.name, unknown.known, f"Name one of its {unknown.what}s.")
            problems.add(case.path, f"event {number} ({event.kind})", what, remedy)


def _external(case: Case, problems: Problems) -> External:
    grid, sessions = case.world.grid, case.world.sessions
    named = set(case.scenario.external.devices)
    fleets = (grid.inverters.ids, grid.batteries.ids, sessions.ids)
    known = [name for ids in fleets for name in ids]
    for name in sorted(named.difference(known)):
        remedy = _suggest(name, known, "Give the id of an inverter, a battery or a charger.")
        problems.add(case.path, "external.devices", f"there is no device {name!r}.", remedy)
    named.update(sessions.ids[i] for i in np.flatnonzero(np.isinf(sessions.arrival_s)))
    return External(*(np.flatnonzero([name in named for name in ids]) for ids in fleets))
