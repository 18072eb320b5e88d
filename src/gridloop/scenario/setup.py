"""The last stage: a case becomes what each side of the loop is given."""

import secrets
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import msgspec
import numpy as np

from gridloop.results.expectations import Expectation, read_expectations
from gridloop.scenario.case import Case
from gridloop.scenario.equipment import chosen, is_shadow, keeps_the_wall_clock
from gridloop.scenario.real_devices import RealDevices
from gridloop.scenario.state_folder import orders_replace, state_folder
from gridloop_controller.base.interfaces import Foresight
from gridloop_controller.engine.engine import ControlSpec
from gridloop_controller.engine.modes import certify, check_methods, opening_max_kw
from gridloop_controller.voltage.certificate import Certificate
from gridloop_federates.loop.feeder_loop import FeederSpec
from gridloop_federates.loop.link_faults import delay_steps
from gridloop_federates.loop.specs import Connections, ControllerSpec
from gridloop_federates.loop.user_controller import user_voltage_control
from gridloop_federates.messages.layout import describe
from gridloop_federates.record.format import FORMAT, REVISIONS, Manifest
from gridloop_federates.transport.mqtt import tls_context
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import did_you_mean
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.ieee1547 import Ieee1547
from gridloop_feeders.model.meters import metered_loads, metered_nodes
from gridloop_feeders.plant.conditions import Conditions, UnknownName
from gridloop_feeders.plant.events import LinkDelay, LinkEvent
from gridloop_feeders.plant.field import FieldSpec
from gridloop_feeders.plant.interface import PlantRecipe
from gridloop_feeders.plant.simulated import PlantSpec


@dataclass(frozen=True, eq=False)
class Setup:
    """One feeder and its controller, ready to run."""

    case: Case
    feeder: FeederSpec
    controller: ControllerSpec
    connections: Connections
    expectations: list[Expectation]
    member: str | None  # its name among several feeders
    certificate: Certificate | None


def set_up(case: Case, member: str | None = None) -> Setup:
    scenario, world, grid = case.scenario, case.world, case.world.grid
    step_s, settings = grid.timeline.step_s, scenario.control
    believed = grid if case.own_model is None else case.own_model[1]
    problems, expectations = Problems(), []
    with problems.collecting():
        expectations = read_expectations(scenario.expect, case.path)
    for check in (
        lambda: user_voltage_control(believed, settings),
        lambda: Ieee1547(settings.ieee1547, grid.inverters, step_s),
        lambda: check_methods(believed, settings, case.path),
        lambda: metered_loads(scenario.meters, grid, scenario.seed),
        lambda: tls_context(scenario.mqtt),
    ):
        with problems.collecting():
            check()
    _check_events(case, problems)
    _check_control(case, problems)
    real = RealDevices.of(case, problems)
    folder, state_notes = state_folder(case, member, problems)
    problems.raise_any()
    case = replace(case, notes=(*case.notes, *real.notes(), *state_notes))
    link_events = [event for event in scenario.events if isinstance(event, LinkEvent)]
    delay_s = max((e.delay for e in link_events if isinstance(e, LinkDelay)), default=0.0)
    delay = delay_steps(delay_s, step_s)
    remote = len(real.external.inverters) > 0 or scenario.helics.plant == "external"
    certificate = certify(settings.voltage, believed, settings, delay, remote=remote)
    manifest = _manifest(case, real)
    feeder = FeederSpec(
        plant=_plant(case, real, believed),
        manifest=manifest,
        time=scenario.time,
        record=scenario.record,
        meters=real.meters,
        link_events=link_events,
        seed=scenario.seed,
        orders_replace=orders_replace(scenario),
        one_of_several=member is not None,
        loop_gain=None if certificate is None else float(certificate.loop_gain),
    )
    control = ControlSpec(
        grid=_without_rating(believed, case.run_by_model),
        run_by_model=case.run_by_model,
        metered=None if believed is grid else grid.network,
        remote_inverters=remote,
        settings=settings,
        charger_ids=world.sessions.ids,
        foresight=_foresight(case, believed),
        meters=real.meters,
        wall_clock=keeps_the_wall_clock(scenario),
        seed=scenario.seed,
        delay_steps=delay,
        substation=scenario.substation,
    )
    controller = ControllerSpec(
        control=control,
        layout=manifest.layout,
        charger_site=world.sessions.site,
        link_events=link_events,
        speed=scenario.time.speed,
        influxdb=scenario.influxdb,
        run=manifest.run,
    )
    connections = _connections(case, real, manifest, member, folder)
    return Setup(case, feeder, controller, connections, expectations, member, certificate)


def _plant(case: Case, real: RealDevices, believed: Grid) -> PlantRecipe:
    world, settings = case.world, case.scenario.control
    if real.in_the_field:
        return FieldSpec(world.grid, world.sessions, real.external, real.field.points)
    return PlantSpec(
        world,
        fallback=settings.ieee1547,
        events=[event for event in case.scenario.events if not isinstance(event, LinkEvent)],
        external=real.external,
        emulated=chosen(real.emulated),
        starts_on_curves=settings.voltage in ("ieee1547", "local", "coordinated"),
        opening_max_kw=opening_max_kw(believed, settings),
    )


def _connections(
    case: Case, real: RealDevices, manifest: Manifest, member: str | None, state: Path | None
) -> Connections:
    scenario, grid = case.scenario, case.world.grid
    mqtt, helics = scenario.mqtt, scenario.helics
    if member is not None:
        mqtt = msgspec.structs.replace(mqtt, prefix=f"{mqtt.prefix}/{member}")
        helics = msgspec.structs.replace(helics, name=member)
    on_mqtt = real.on_mqtt(manifest.layout)
    return Connections(
        mqtt=mqtt,
        helics=helics,
        devices=list(on_mqtt.values()),
        device_rows=list(on_mqtt),
        equipment=real.equipment(manifest.layout),
        device_timeout_s=float(scenario.external.timeout),
        lifetime_s=scenario.control.lifetime_s(grid.timeline.step_s),
        stall_s=float(scenario.time.stall_timeout),
        state_folder=state,
    )


def _manifest(case: Case, real: RealDevices) -> Manifest:
    scenario, sessions, path = case.scenario, case.world.sessions, case.path.resolve()
    name = scenario.name or (path.parent.name if path.stem == "scenario" else path.stem)
    chargers = (sessions.ids, sessions.site, sessions.max_kw)
    unmetered = np.flatnonzero(~metered_nodes(real.meters, case.world.grid, scenario.seed))
    return Manifest(
        format=FORMAT,
        revision=max(REVISIONS),
        run=secrets.token_hex(6),
        version=version("gridloop"),
        created=datetime.now(UTC),
        loads=scenario.control.loads,
        voltage=Path(scenario.control.voltage).name,
        perfect_forecast=case.foresight.perfect,
        notes=list(case.notes),
        layout=msgspec.structs.replace(
            describe(name, case.world.grid, chargers, unmetered, case.synthetic),
            points=[source.name for source in real.field.sources],
            field=real.in_the_field,
            shadow=is_shadow(scenario),
        ),
    )


def _foresight(case: Case, believed: Grid) -> Foresight:
    """Give each load of the controller's own model the forecast of the one with its name."""
    forecast, loads = case.foresight.load, case.world.grid.network.loads.names
    if case.own_model is None or forecast is None or forecast.column_of is None:
        return case.foresight
    column, usual = (
        dict(zip(loads, forecast.column_of, strict=True)),
        np.bincount(forecast.column_of).argmax(),
    )
    column_of = np.array(
        [column.get(name, usual) for name in believed.network.loads.names], np.intp
    )
    return replace(case.foresight, load=replace(forecast, column_of=column_of))


def _without_rating(grid: Grid, ids: frozenset[str]) -> Grid:
    """Keep the controller from planning with batteries that will not obey it."""
    batteries = grid.batteries
    if not (kept := np.array([name not in ids for name in batteries.ids], bool)).all():
        idle = {
            name: getattr(batteries, name) * kept for name in ("kw", "final_kwh", "reserve_kwh")
        }
        return replace(grid, batteries=replace(batteries, **idle))
    return grid


def _check_control(case: Case, problems: Problems) -> None:
    control, grid = case.scenario.control, case.world.grid
    step_s = grid.timeline.step_s
    if control.lifetime_s(step_s) < control.interval_steps(step_s) * step_s:
        what = "setpoints would expire before the next message comes."
        remedy = "Make it at least control.interval, or leave it out."
        problems.add(case.path, "`control.setpoint_lifetime`", what, remedy)
    if control.voltage == "model" and case.scenario.helics.plant == "external":
        what = '"model" needs gridloop\'s own plant, in which OpenDSS runs the devices.'
        problems.add(case.path, "`control.voltage`", what, 'Set it to "off".')
    if control.regulators == "commanded":
        remedy = 'Set control.regulators = "own".'
        if not (grid.network.regulators or any(c.controlled for c in grid.network.capacitors)):
            what = "the feeder has no regulator and no switched capacitor."
            problems.add(case.path, "`control.regulators`", what, remedy)
        if case.scenario.helics.plant == "external":
            what = "no HELICS key carries taps to another tool's plant."
            problems.add(case.path, "`control.regulators`", what, remedy)


def _check_events(case: Case, problems: Problems) -> None:
    for number, event in enumerate(case.scenario.events, 1):
        try:
            Conditions.under([event], case.world.grid)
        except UnknownName as unknown:
            what = f"the feeder has no {unknown.what} {unknown.name!r}."
            remedy = did_you_mean(unknown.name, unknown.known, f"Name one of its {unknown.what}s.")
            problems.add(case.path, f"event {number} ({event.kind})", what, remedy)
