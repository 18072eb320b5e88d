"""Turns a scenario into what each side of the loop is given, checking what spans its sections."""

import difflib
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import msgspec
import numpy as np

from gridloop.controller.engine import ControlSpec
from gridloop.controller.methods import check_methods
from gridloop.controller.voltage.certificate import Certificate
from gridloop.controller.voltage.modes import certify
from gridloop.expectations import Expectation, read_expectations
from gridloop.federates.hardware import external_devices
from gridloop.federates.layout import describe
from gridloop.federates.link import delay_steps
from gridloop.federates.mqtt import tls_context
from gridloop.federates.own_control import own_voltage_control
from gridloop.federates.record.format import FORMAT, Manifest
from gridloop.federates.settings import MqttSettings
from gridloop.federates.station import StationSpec
from gridloop.federates.wiring import ControllerSpec, Wiring
from gridloop.feeders.conditions import Conditions, UnknownName
from gridloop.feeders.errors import InputError, Problems, problem
from gridloop.feeders.events import LinkDelay, LinkEvent
from gridloop.feeders.external import External
from gridloop.feeders.ieee1547 import Ieee1547
from gridloop.feeders.meters import metered_nodes
from gridloop.feeders.plant import PlantSpec
from gridloop.scenario.build import build_case
from gridloop.scenario.case import Case
from gridloop.scenario.file import apply_overrides, parse_scenario, read_document
from gridloop.scenario.members import member_documents
from gridloop.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class Setup:
    """One feeder and its controller, ready to run."""

    case: Case
    station: StationSpec
    controller: ControllerSpec
    wiring: Wiring
    expectations: list[Expectation]
    member: str | None  # its name among several feeders
    certificate: Certificate | None


@dataclass(frozen=True, eq=False)
class Project:
    """A scenario file: its one feeder, or those of its `[[feeders]]` that run on this host."""

    scenario: Scenario  # of the first feeder; `time`, `mqtt` and `substation` are common to all
    setups: list[Setup]
    names: list[str]  # of all its feeders; none when it has just `[feeder]`
    whole: bool = True

    @property
    def mqtt(self) -> MqttSettings:
        return self.scenario.mqtt

    @property
    def coordinated(self) -> bool:
        return bool(self.names) and self.scenario.substation is not None

    @property
    def steps(self) -> int | None:
        return self.setups[0].station.manifest.layout.steps

    def warnings(self) -> list[str]:
        certificates = [setup.certificate for setup in self.setups]
        return [c.describe() for c in certificates if c is not None and not c.stable]


def load_project(
    path: str | Path,
    overrides: Mapping[str, object] | None = None,
    only: Sequence[str] | None = None,
) -> Project:
    """Read a scenario and its files; with `only`, the files of just those feeders."""
    path = Path(path)
    document = apply_overrides(read_document(path), overrides)
    documents = member_documents(document, path) if "feeders" in document else {}
    for name in set(only or ()).difference(documents):
        remedy = _suggest(name, list(documents), "Give the name of one of its [[feeders]].")
        raise InputError(problem(path, None, f"it has no feeder {name!r}.", remedy))
    if not documents:
        scenario = parse_scenario(document, path)
        return Project(scenario, [set_up(build_case(scenario, path))], [])
    scenarios, setups, found = [], [], {}
    for name, member in documents.items():
        try:
            scenarios.append(parse_scenario(member, path))
            if only is None or name in only:
                setups.append(set_up(build_case(scenarios[-1], path), name))
        except InputError as error:
            found.update({text: f"[{name}] {text}" for text in error.problems if text not in found})
    if found:
        raise InputError(*found.values())
    return Project(scenarios[0], setups, list(documents), whole=only is None)


def load_setup(path: str | Path, overrides: Mapping[str, object] | None = None) -> Setup:
    """Read a scenario that has one feeder."""
    project = load_project(path, overrides)
    if project.names:
        raise InputError(problem(path, None, "it has several feeders.", "Give a scenario of one."))
    return project.setups[0]


def set_up(case: Case, member: str | None = None) -> Setup:
    scenario, world, grid = case.scenario, case.world, case.world.grid
    step_s, settings = grid.timeline.step_s, scenario.control
    problems, expectations = Problems(), []
    with problems.collecting():
        expectations = read_expectations(scenario.expect, case.path)
    for check in (
        lambda: own_voltage_control(grid, settings),
        lambda: Ieee1547(settings.ieee1547, grid.inverters, step_s),
        lambda: check_methods(grid, settings, case.path),
        lambda: tls_context(scenario.mqtt),
    ):
        with problems.collecting():
            check()
    _check_events(case, problems)
    external = _external(case, problems)
    problems.raise_any()
    link_events = [event for event in scenario.events if isinstance(event, LinkEvent)]
    plant_events = [event for event in scenario.events if not isinstance(event, LinkEvent)]
    delay_s = max((e.delay for e in link_events if isinstance(e, LinkDelay)), default=0.0)
    delay, certificate = delay_steps(delay_s, step_s), None
    if ":" not in settings.voltage and settings.voltage != "distributed":
        certificate = certify(settings.voltage, grid, settings, delay)
    manifest = _manifest(case)
    station = StationSpec(
        PlantSpec(world, settings.ieee1547, plant_events, external),
        *(manifest, scenario.time, scenario.record, scenario.meters, link_events, scenario.seed),
        loop_gain=None if certificate is None else float(certificate.loop_gain),
    )
    control = ControlSpec(
        *(grid, settings, world.sessions.ids, case.foresight, scenario.meters, scenario.seed),
        delay_steps=delay,
        substation=scenario.substation,
    )
    controller = ControllerSpec(
        *(control, manifest.layout, world.sessions.site, link_events),
        *(scenario.time.speed, scenario.influxdb, manifest.run),
    )
    wiring = _wiring(case, external, manifest, member)
    return Setup(case, station, controller, wiring, expectations, member, certificate)


def _wiring(case: Case, external: External, manifest: Manifest, member: str | None) -> Wiring:
    scenario, grid = case.scenario, case.world.grid
    mqtt, helics = scenario.mqtt, scenario.helics
    if member is not None:
        mqtt = msgspec.structs.replace(mqtt, prefix=f"{mqtt.prefix}/{member}")
        helics = msgspec.structs.replace(helics, name=member)
    sites = [grid.inverters.site, grid.batteries.site, case.world.sessions.site]
    return Wiring(
        *(mqtt, helics, external_devices(external, manifest.layout, sites)),
        device_timeout_s=float(scenario.external.timeout),
        lifetime_s=scenario.control.lifetime_s(grid.timeline.step_s),
        stall_s=float(scenario.time.stall_timeout),
    )


def _manifest(case: Case) -> Manifest:
    scenario, sessions, path = case.scenario, case.world.sessions, case.path.resolve()
    name = scenario.name or (path.parent.name if path.stem == "scenario" else path.stem)
    chargers = (sessions.ids, sessions.site, sessions.max_kw)
    unmetered = np.flatnonzero(~metered_nodes(scenario.meters, case.world.grid, scenario.seed))
    return Manifest(
        format=FORMAT,
        run=secrets.token_hex(6),
        version=version("gridloop"),
        created=datetime.now(UTC),
        loads=scenario.control.loads,
        voltage=Path(scenario.control.voltage).name,
        perfect_forecast=case.foresight.perfect,
        notes=list(case.notes),
        layout=describe(name, case.world.grid, chargers, unmetered, case.synthetic),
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
