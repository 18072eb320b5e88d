"""The third stage: a scenario's files become a case, or all their problems are reported."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from gridloop.scenario.case import Case
from gridloop.scenario.model_drive import ModelDrive
from gridloop.scenario.own_model import read_own_model
from gridloop.scenario.schema import Scenario
from gridloop.scenario.user_files import class_file
from gridloop_controller.base.interfaces import Foresight
from gridloop_feeders.base.errors import InputError, Problems, problem
from gridloop_feeders.base.names import listing, nearest
from gridloop_feeders.bundled import is_bundled, is_synthetic
from gridloop_feeders.inputs import devices
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.inputs.places import Places
from gridloop_feeders.inputs.sessions import History, read_history, read_sessions
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.stays import read_stays
from gridloop_feeders.inputs.tables.text import file_size
from gridloop_feeders.inputs.times.stamps import YEARS
from gridloop_feeders.inputs.times.zones import find_zone
from gridloop_feeders.inputs.traces import Use, load_trace
from gridloop_feeders.model.devices import Batteries, Inverters, Sessions
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import metered_nodes
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.script import Script, with_source_pu
from gridloop_feeders.plant.truth import World
from gridloop_feeders.synthetic.demand import synthetic_load
from gridloop_feeders.synthetic.fleet import synthetic_history, synthetic_sessions
from gridloop_feeders.synthetic.weather import SKIES, synthetic_sun

LOOK_AHEAD_S = 48 * 3600.0
MIN_STEP_S = 1e-3
MAX_STEPS = 2_000_000_000
MAX_SYNTHETIC_SESSIONS = 5_000_000
Driven = Literal["load", "solar"]
Found = TypeVar("Found")


def build_case(scenario: Scenario, path: str | Path) -> Case:
    return _Builder(scenario, Path(path).absolute()).case()


def trace_use(scenario: Scenario, key: str, timeline: Timeline, names: Any, kw: Any) -> Use:
    """Return the use of the trace at `key`, such as `load.forecast`, for these devices."""
    section, _, role = key.partition(".")
    forecast = getattr(scenario, section).forecast
    foreseen = role != "trace" or (forecast and forecast.perfect)
    kind: Any = "target" if role == "target" else section
    return Use(kind, timeline, names, kw, LOOK_AHEAD_S if foreseen else 0.0)


def timeline_of(scenario: Scenario, path: Path) -> Timeline:
    """Return the run's steps. A last part of a step counts as a whole one."""
    time = scenario.time
    if time.step < MIN_STEP_S:
        raise InputError(problem(path, "`time.step`", f"it is {time.step}.", "Give at least 1ms."))
    if time.start.year not in YEARS:
        remedy = f"Give a year from {YEARS[0]} to {YEARS[-1]}."
        raise InputError(problem(path, "`time.start`", f"it is {time.start}.", remedy))
    zone = None if time.zone is None else find_zone(time.zone, path)
    if math.isinf(time.duration):
        return Timeline(time.start, float(time.step), None, zone)
    steps = round(time.duration / time.step, 6)
    if not 1 <= steps <= MAX_STEPS:
        what = f"{time.duration} at a step of {time.step} is {steps:,.10g} steps."
        raise InputError(problem(path, "`time.duration`", what, f"Give 1 to {MAX_STEPS:,} steps."))
    return Timeline(time.start, float(time.step), math.ceil(steps), zone)


class _Builder:
    def __init__(self, scenario: Scenario, path: Path) -> None:
        self.scenario, self.path = scenario, path
        self.problems = Problems()
        self.notes: list[str] = []
        self.synthetic = ["feeder"] if is_synthetic(scenario.feeder.model) else []
        self.timeline = Timeline(scenario.time.start, 1.0, 1)  # stands in for a faulty one
        with self.problems.collecting():
            self.timeline = timeline_of(scenario, path)
        self.script: Script | None = None
        self.places: Places | None = None
        self.drive: ModelDrive | None = None

    def case(self) -> Case:
        scenario = self.scenario
        with self.problems.collecting():
            self._read_feeder()
        inverters, batteries = self._equipment()
        sessions, history = self._sessions(), self._history()
        loads = self.places.network.loads if self.places else None
        load = self._traces("load", loads and loads.names, loads and loads.kw)
        whole = self.places and (len(inverters) or not scenario.solar.inverters)
        solar = self._traces("solar", inverters.ids if whole else None, inverters.kw)
        target = self._trace("load.target", scenario.load.target, (), np.zeros(0))
        self._check_ids(inverters, batteries, sessions)
        self._check_controller()
        if self.problems.found:
            raise InputError(*dict.fromkeys(self.problems.found))
        assert self.script and self.places and self.drive and load[0] and solar[0]
        sites, limits = self.places.sites, scenario.feeder.voltage_limits_pu
        if dead := [
            s.bus for s, on in zip(sites, self.places.is_live(sites), strict=True) if not on
        ]:
            self.notes.append(f"Devices at these buses have no supply: {listing(dead)}.")
        network = self.places.network.serving(sites)
        grid = Grid(network, sites, inverters, batteries, limits, self.timeline)
        metered_nodes(scenario.meters, grid, scenario.seed)  # refuses unknown names
        forecasts = (scenario.load.forecast, scenario.solar.forecast)
        foresight = Foresight(
            load=load[1],
            solar=solar[1],
            target_kw=target,
            perfect=any(forecast and forecast.perfect for forecast in forecasts),
            expected_kwh_per_day=scenario.ev.expected_kwh_per_day,
            **{f"history_{name}": value for name, value in vars(history).items()}
            if history
            else {},
        )
        world = World(
            script=self.script,
            grid=grid,
            load=load[0],
            solar=solar[0],
            sessions=sessions,
            load_kvar=self.drive.load_kvar(),
            use=self.drive.use,
        )
        own_model = None
        if scenario.control.model is not None:
            script, believed, lacking = read_own_model(scenario, self.path, grid)
            own_model, self.notes = (script, believed), self.notes + lacking
        notes, synthetic = (tuple(dict.fromkeys(each)) for each in (self.notes, self.synthetic))
        return Case(
            path=self.path,
            scenario=scenario,
            world=world,
            foresight=foresight,
            notes=notes,
            synthetic=synthetic,
            own_model=own_model,
            run_by_model=self.drive.run_by_model(),
        )

    def _read(self, reader: Callable[..., tuple[Found, list[str]]], *given: Any) -> list[Found]:
        """Return what a reader finds as a list of one, or of none if the file has problems."""
        with self.problems.collecting():
            found, notes = reader(*given)
            self.notes += notes
            return [found]
        return []

    def _read_feeder(self) -> None:
        feeder = self.scenario.feeder
        model = feeder.model if is_bundled(feeder.model) else Path(feeder.model)
        script = read_model(model, feeder.coordinates)
        if feeder.source_pu is not None:
            script = with_source_pu(script, feeder.source_pu)
        self.script, self.places = script, Places(extract_network(script))
        self.drive = ModelDrive(self.scenario, self.path, script)
        self.notes += [*script.notes, *self.places.network.notes, *self.drive.notes()]

    def _equipment(self) -> tuple[Inverters, Batteries]:
        solar, battery, places = self.scenario.solar, self.scenario.battery, self.places
        if self.drive is None or places is None:
            for file in filter(None, (solar.inverters, battery.units, self.scenario.ev.chargers)):
                with self.problems.collecting():
                    file_size(file)
            return Inverters.none(), Batteries.none()
        own = self.drive.devices
        sites = places.add(own.sites)
        inverters = [replace(own.inverters, site=sites[own.inverters.site])]
        batteries = [replace(own.batteries, site=sites[own.batteries.site])]
        if solar.inverters:
            inverters += self._read(devices.read_inverters, solar.inverters, solar, places)
        if solar.penetration:
            added = devices.spread_inverters(
                places, solar.penetration, solar.share, self.scenario.seed
            )
            inverters.append(_renamed(added, {name for part in inverters for name in part.ids}))
        if battery.units:
            batteries += self._read(devices.read_batteries, battery.units, battery, places)
        return devices.join(inverters), devices.join(batteries)

    def _sessions(self) -> Sessions:
        ev, places, parts = self.scenario.ev, self.places, [Sessions.none()]
        if places is None:
            with self.problems.collecting():
                if ev.sessions and ev.bad_rows == "refuse":
                    read_stays(ev.sessions, ev).rows.refuse_faults()
            return parts[0]
        if ev.sessions:
            given = (ev.sessions, ev, places, self.timeline, self.scenario.seed)
            parts += self._read(read_sessions, *given)
        if ev.synthetic:
            parts += self._read(self._invent_sessions, places)
        if ev.chargers:
            parts += self._read(devices.read_chargers, ev.chargers, ev, places)
        arrival_s = np.concatenate([part.arrival_s for part in parts])
        return devices.join(parts, np.argsort(arrival_s, kind="stable"))

    def _invent_sessions(self, places: Places) -> tuple[Sessions, list[str]]:
        ev, seed, timeline = self.scenario.ev, self.scenario.seed, self.timeline
        assert ev.synthetic
        count, load_kw = ev.synthetic.count, places.served_kw
        days = 7 if timeline.steps is None else timeline.end_s / 86400
        if not load_kw.any() or count * days > MAX_SYNTHETIC_SESSIONS:
            what = "the feeder has no load to put cars at."
            what = f"it makes over {MAX_SYNTHETIC_SESSIONS:,} sessions." if load_kw.any() else what
            raise InputError(problem(self.path, "[ev.synthetic]", what, "Lower or remove it."))
        rng = np.random.default_rng([seed, *b"cars"])
        homes = rng.choice(len(load_kw), count, p=load_kw / load_kw.sum())
        found = synthetic_sessions(timeline, seed, count, ev.synthetic.kind, homes, ev.max_kw)
        self.synthetic.append("ev")
        site = places.add(places.network.loads.sites[load] for load in found.site)
        return replace(found, site=site, min_kw=np.full(len(found), ev.min_kw)), []

    def _history(self) -> History | None:
        ev = self.scenario.ev
        if ev.history:
            return next(iter(self._read(read_history, ev.history, ev, self.timeline.start)), None)
        if not ev.synthetic:
            return None
        days = min(28, max(1_000_000 // ev.synthetic.count, 1))
        given = (self.scenario.seed, ev.synthetic.count, ev.synthetic.kind, days, ev.max_kw)
        return History(*synthetic_history(*given), float(days))

    def _traces(self, kind: Driven, names: Any, kw: Any) -> tuple[Trace | None, Trace | None]:
        """Return the trace that drives the loads or the inverters, and its forecast."""
        section = getattr(self.scenario, kind)
        scale = getattr(section, "scale", 1.0)
        trace = self._trace(f"{kind}.trace", section.trace, names, kw)
        if section.trace is None and self.drive and names is not None:
            given = (self.drive.load,) if kind == "load" else (self.drive.solar, len(names))
            trace = next(iter(self._read(*given)), None)
        trace = _scaled(trace, scale)
        if section.forecast and section.forecast.perfect:
            return trace, trace
        return trace, _scaled(self._trace(f"{kind}.forecast", section.forecast, names, kw), scale)

    def _trace(self, key: str, settings: TraceSettings | None, names: Any, kw: Any) -> Trace | None:
        """Read one trace. Where its devices are unknown for a fault elsewhere, just check it."""
        if settings is None or (names is None and settings.columns):
            return None
        names, kw = (("",), np.full(1, np.inf)) if names is None else (names, kw)
        use = trace_use(self.scenario, key, self.timeline, names, kw)
        if settings.file:
            return next(iter(self._read(load_trace, settings, use)), None)
        known = {"load": ("residential",), "solar": tuple(SKIES), "target": ()}[use.kind]
        if settings.synthetic not in known:
            close = nearest(settings.synthetic or "", known)
            remedy = f'Did you mean "{close}"?' if close else "Give `file`"
            remedy += (
                "" if close else f", or `synthetic` as one of {listing(known)}." if known else "."
            )
            what = (
                f'"{settings.synthetic}" is not known.'
                if settings.synthetic
                else "it has no source."
            )
            self.problems.add(self.path, f"[{key}]", what, remedy)
            return None
        timeline, seed = self.timeline, self.scenario.seed
        if timeline.steps is not None:
            timeline = replace(timeline, steps=timeline.steps + int(use.ahead_s / timeline.step_s))
        if key.endswith("trace"):
            self.synthetic.append(use.kind)
        else:
            seed += 1  # a forecast is another draw, not the run's own
        if use.kind == "load":
            return _scaled(synthetic_load(timeline, seed), settings.scale)
        return _scaled(synthetic_sun(timeline, seed, settings.synthetic), settings.scale)

    def _check_ids(self, *fleets: Inverters | Batteries | Sessions) -> None:
        counts = Counter(name for fleet in fleets for name in fleet.ids)
        if repeated := [name for name, count in counts.items() if count > 1]:
            what = f"more than one device has the id {listing(repeated)}."
            remedy = (
                "Inverters, batteries, sessions and chargers share one set of ids: rename them."
            )
            self.problems.add(self.path, None, what, remedy)
        if "time" in counts:
            what = 'a device has the id "time", which is the first column of every table.'
            self.problems.add(self.path, None, what, "Rename it.")

    def _check_controller(self) -> None:
        if (source := class_file(self.scenario.control)) is not None:
            with self.problems.collecting():
                file_size(source)


def _scaled(trace: Trace | None, scale: float) -> Trace | None:
    return trace if trace is None or scale == 1 else replace(trace, values=trace.values * scale)


def _renamed(added: Inverters, taken: set[str]) -> Inverters:
    return replace(added, ids=tuple(f"{n}_added" if n in taken else n for n in added.ids))
