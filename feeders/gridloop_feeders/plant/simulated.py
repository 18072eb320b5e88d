"""The plant: an OpenDSS circuit, its devices, and the traces and events that drive them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Phasors, Vector, sum_by
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model import storage
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.ieee1547 import Ieee1547Settings
from gridloop_feeders.model.network import LIVE_PU
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.model.trace import Playback
from gridloop_feeders.plant import device_reports as ext
from gridloop_feeders.plant.chargers import Chargers, Stay
from gridloop_feeders.plant.circuit import Circuit
from gridloop_feeders.plant.conditions import Conditions
from gridloop_feeders.plant.events import PlantEvent, Schedule
from gridloop_feeders.plant.guesses import Guesses
from gridloop_feeders.plant.interface import Notice, Outside, Reading
from gridloop_feeders.plant.inverters import InverterFleet
from gridloop_feeders.plant.outside_orders import OutsideOrders
from gridloop_feeders.plant.settling import fixed_point
from gridloop_feeders.plant.switchgear import Switchgear
from gridloop_feeders.plant.truth import World
from gridloop_feeders.powerflow.loading import Loading
from gridloop_feeders.powerflow.losses import Losses, SolvedVoltages
from gridloop_feeders.powerflow.relays import Relays

_EMPTY = np.zeros(0)
_LOADING_SCAN_S = 10.0  # as a substation's remote terminal reads its current transformers
_SETTLED_TOLERANCE_PU = 2e-6  # a steep curve turns this into a ten-thousandth of the rating
_MOST_TURNS = 8  # of curves and regulators in one step; those that still move then are hunting


@dataclass(frozen=True, eq=False)
class PlantSpec:
    world: World
    fallback: Ieee1547Settings = field(default_factory=Ieee1547Settings)
    events: Sequence[PlantEvent] = ()
    external: ext.External = field(default_factory=ext.External.none)
    emulated: ext.External = field(default_factory=ext.External.none)
    starts_on_curves: bool = False  # whether the inverters' curves act in the first step
    opening_max_kw: Vector | None = None  # each inverter's limit until the first setpoints

    @property
    def grid(self) -> Grid:
        return self.world.grid

    def build(self, read_loads: bool = False) -> "SimulatedPlant":
        return SimulatedPlant(self, read_loads)


class SimulatedPlant:
    def __init__(self, spec: PlantSpec, read_loads: bool = False) -> None:
        world, grid = spec.world, spec.world.grid
        self._grid, self._external, self._read_loads = grid, spec.external, read_loads
        self._emulated = spec.emulated
        self._orders: OutsideOrders | None = None
        self._has_external, self._guesses = len(spec.external) > 0, Guesses(grid, spec.external)
        self._step_s = step_s = grid.timeline.step_s
        self._circuit = Circuit(world.script, grid, world.use)
        self._own, self._timed = self._circuit.own, world.use.mode is not None
        self._losses = Losses(grid.network)
        self._relays = Relays(grid.network)
        self._load = Playback(world.load, step_s, grid.network.loads.kw)
        self._load_kvar: tuple[Playback, Vector] | None = None
        if (given := world.load_kvar) is not None:
            self._load_kvar = Playback(given.trace, step_s, given.rated_kvar), given.rated_kvar
        self._solar = Playback(world.solar, step_s, grid.inverters.kw)
        self._loading = Loading(grid.network)
        self._scan_steps = max(round(_LOADING_SCAN_S / step_s), 1)
        self._inverters = InverterFleet(
            grid, spec.fallback, self._own.inverters if self._own else 0, spec.opening_max_kw
        )
        self._starts_on_curves, self._damping = spec.starts_on_curves, 0.5
        self._switchgear = Switchgear(self._circuit, self._relays, step_s)
        self._as_modelled, self._switched = self._circuit.closed, _EMPTY
        self._source_pu: float | None = None  # while an event or another simulator holds it
        self._energised: Vector | None = None  # for each site, once a section has been cut off
        self._loads_scaled_apart = world.load.column_of is not None
        self.schedule = Schedule(spec.events)
        self.conditions = Conditions.under((), grid)
        self.chargers = Chargers(world.sessions, step_s)
        self._stored_kwh = grid.batteries.initial_kwh
        self._batteries_online = np.ones(len(grid.batteries))
        self._start()

    def step(self, step: int, outside: Outside) -> Reading:
        """Apply the traces at this step and the setpoints, if they are still valid, and solve."""
        time_s, circuit = step * self._step_s, self._circuit
        if self._timed:
            circuit.clock.set(time_s)
        if changes := self.schedule.advance(time_s):
            self._meet(Conditions.under(self.schedule.active, self._grid))
        source_pu = self.conditions.source_pu or outside.source_pu or None
        if source_pu != self._source_pu:
            self._source_pu = source_pu
            circuit.set_source(source_pu)
            self._feel_sudden_change()
        for news in outside.announcements:
            self.chargers.announce(news, time_s)
        acting = outside.setpoints
        if acting is not None:
            acting = None if acting.fallback or time_s > acting.expires_s else acting.at(time_s)
        notices = [Notice("scripted", text) for text in changes]
        self._switchgear.obey(acting)
        self._orders = self._inverters.outside_orders = (
            None if outside.orders is None else OutsideOrders(self._emulated, outside.orders)
        )
        state, load, solar = self._drive(step, acting, outside.reports)
        hunting, converged = circuit.hunting and step > 0, self._solve(state, notices)
        for _ in range(_MOST_TURNS):
            if not self._heed_protection(notices):
                break
            state, load, solar = self._drive(step, acting, outside.reports)
            converged = self._solve(state, notices)
        if circuit.hunting and not hunting:
            notices.append(Notice("hunting", "The model's controls find no rest within a step"))

        self.chargers.deliver(state.car_kw)
        state.car_remaining_kwh = self.chargers.remaining_kwh
        if self._grid.batteries.ids:
            state.battery_kwh = self._stored_kwh = storage.stored_after(
                self._grid.batteries, state.battery_kwh, state.battery_kw, self._step_s / 3600
            )
        state.taps, state.capacitors = circuit.taps, circuit.capacitors
        voltage_v, leg_pu = self._read(state) if converged else (self._blank(state), None)
        notices += self._inverters.end(state.inverter_kvar, state.site_pu, leg_pu)
        if self._own is not None and converged:
            self._own.read(state, self._sun_kw)
            self._stored_kwh = state.battery_kwh
        if self._has_external:
            ext.mark_unheeding(state, self._external, outside.unheeding)
            notices += self._guesses.take_notices(self._reports, self.chargers)
        flow = SolvedVoltages(voltage_v, state.taps, circuit.closed, circuit.tripped_s)
        if converged and step % self._scan_steps == 0:
            state.loading_pu = self._loading.pu([flow])[0]
        return Reading(
            state=state,
            converged=converged,
            flow=flow,
            load=load,
            solar=solar,
            sun_kw=self._sun_kw,
            acting=acting,
            noise_pu=self.conditions.noise_pu,
            stays=self.chargers.take_finished(),
            notices=notices,
        )

    @property
    def requested_kwh(self) -> float:
        return self.chargers.requested_kwh

    def losses_kw(self, readings: Sequence[Reading]) -> Vector:
        return self._losses.kw([reading.flow for reading in readings if reading.flow is not None])

    def loading_pu(self, readings: Sequence[Reading]) -> Matrix:
        return self._loading.pu([reading.flow for reading in readings if reading.flow is not None])

    def last_stays(self, time_s: float) -> list[Stay]:
        return self.chargers.close(time_s)

    def close(self) -> None:
        self._circuit.close()

    def _start(self) -> None:
        self._drive(0, None, None)
        if not self._circuit.settle(self._step_s):
            self.close()
            raise RunError(
                "The power flow does not converge at the start of the run.\n"
                "Check that loads, inverters and chargers are within what the feeder can carry, "
                "and that the traces are multipliers near 1."
            )
        if self._inverters.settles:
            self._circuit.follow_closely(_SETTLED_TOLERANCE_PU)
        else:
            self._circuit.follow_closely()
        self._find_dead_sites()

    def _solve(self, state: Measurement, notices: list[Notice]) -> bool:
        """In a long step, the curves and the regulators take turns until both are at rest."""
        circuit, inverters = self._circuit, self._inverters
        on_curves = inverters.follows_voltage and (state.step > 0 or self._starts_on_curves)
        if not (inverters.settles and on_curves):
            return circuit.solve(state.time_s)
        for _ in range(_MOST_TURNS if circuit.static else 1):
            at_rest, before = self._settle_curves(state), (circuit.taps, circuit.capacitors)
            if not circuit.solve(state.time_s):
                return False
            if all(map(np.array_equal, before, (circuit.taps, circuit.capacitors))):
                break
        else:
            at_rest = self._settle_curves(state)
        if not at_rest:
            notices.append(Notice("unsettled", "The inverters' curves found no rest in this step"))
        return at_rest or circuit.solve_held()

    def _settle_curves(self, state: Measurement) -> bool:
        kva, site = self._grid.inverters.kva, self._grid.inverters.site

        def respond(shares: Vector) -> Vector | None:
            self._set_inverters(state, *(shares.reshape(2, -1) * kva))
            if not self._circuit.solve_held():
                return None
            site_pu = self._grid.read_voltages(self._circuit.voltage_v())[1]
            return (np.array(self._inverters.respond(site_pu[site])) / kva).ravel()

        start = (np.array(self._simulated) / kva).ravel()
        at_rest, self._damping = fixed_point(respond, start, self._damping)
        return at_rest

    def _drive(
        self, step: int, acting: Setpoints | None, reports: Matrix | None
    ) -> tuple[Measurement, float, float]:
        """Set loads and devices in the circuit. Return the devices' part of the measurement."""
        time_s, grid = step * self._step_s, self._grid
        load, each_load = self._load.at(step)
        solar, each_solar = self._solar.at(step)
        self._scale_loads(step, each_load)
        if self._has_external:
            external = self._external
            self._reports = external.split(external.silent() if reports is None else reports)
            self.chargers.follow_meters(external.chargers, self._reports[2][:, ext.KW], time_s)
        else:
            self.chargers.move(time_s)
        running = self.conditions.running
        if self._energised is not None:
            running = running * self._energised[grid.inverters.site]
        if (in_service := self._inverters.in_service) is not None:
            running = running * in_service
        panel_kw, obeying = grid.inverters.kw * each_solar, running
        if self._own is not None:
            self._own.shine(panel_kw, running)
            obeying = running * (np.arange(len(running)) >= self._own.inverters)
        self._sun_kw = np.minimum(panel_kw, grid.inverters.max_kw)
        available = self._inverters.within_reach_kw(self._sun_kw) * obeying
        self._inverters.begin(available, obeying, acting)
        state = Measurement(
            step=step,
            time_s=time_s,
            head_kw=np.nan,
            head_kvar=np.nan,
            voltage_pu=_EMPTY,
            site_pu=_EMPTY,
            load_kw=_EMPTY,
            load_kvar=_EMPTY,
            taps=_EMPTY,
            capacitors=_EMPTY,
            available_kw=available,
            inverter_kw=_EMPTY,
            inverter_kvar=_EMPTY,
            inverter_online=running,
            battery_kw=self._batteries(acting),
            battery_kwh=self._stored_kwh,
            battery_online=self._batteries_online,
            cars=self.chargers.cars,
            car_kw=self.chargers.rate_kw(time_s, acting),
            car_remaining_kwh=_EMPTY,
            car_online=self.chargers.online,
            relay_v=_EMPTY,
            loading_pu=_EMPTY,
            switched=self._switched,
        )
        if acting is not None and acting.newcomer_kw is not None:
            state.car_kw = _limit_newcomers(
                state.cars, state.car_kw, acting.charger, acting.newcomer_kw
            )
        if self._orders is not None:
            state.car_kw = self._orders.for_cars(state.car_kw, self.chargers, time_s)
        if self._energised is not None:
            state.car_online = state.car_online * self._energised[state.cars.site]
            state.battery_online = state.battery_online * self._energised[grid.batteries.site]
            state.car_kw *= state.car_online
            state.battery_kw *= state.battery_online
        if self._has_external:
            self._use_load_reports(state)
        self._others_kw = sum_by(state.cars.site, state.car_kw, len(grid.sites))
        self._battery_kw = (
            sum_by(grid.batteries.site, state.battery_kw, len(grid.sites))
            if grid.batteries.ids
            else 0.0
        )
        self._set_inverters(state, *self._inverters.respond(self._inverters.terminal_pu))
        return state, load, solar

    def _scale_loads(self, step: int, multiplier: float | Vector) -> None:
        factor, kvar = self.conditions.load_factor, None
        if self._load_kvar is not None:
            playback, rated_kvar = self._load_kvar
            kvar = rated_kvar * playback.at(step)[1] * (1 if factor is None else factor)
        self._loads_scaled_apart |= factor is not None
        if self._loads_scaled_apart:
            ones = np.ones(len(self._grid.network.loads.kw))
            multiplier = multiplier * (ones if factor is None else factor)
        self._circuit.scale_loads(multiplier, kvar)

    def _batteries(self, acting: Setpoints | None) -> Vector:
        batteries = self._grid.batteries
        if not batteries.ids:
            return _EMPTY
        kw = np.zeros(len(batteries)) if acting is None else acting.battery_kw
        if self._orders is not None:
            kw = self._orders.for_batteries(kw)
        kw = storage.possible_kw(batteries, self._stored_kwh, kw, self._step_s / 3600)
        kw[: self._own.batteries if self._own else 0] = 0
        return kw

    def _use_inverter_reports(self, state: Measurement) -> None:
        inverters = self._reports[0]
        at, running = self._external.inverters, state.inverter_online
        state.inverter_online = online = ext.with_silence(running, at, inverters)
        state.inverter_kw = ext.with_reported(state.inverter_kw, at, inverters, ext.KW) * online
        state.inverter_kvar = (
            ext.with_reported(state.inverter_kvar, at, inverters, ext.KVAR) * online
        )
        available = ext.with_reported(state.available_kw, at, inverters, ext.AVAILABLE_KW)
        state.available_kw = np.maximum(available * online, -state.inverter_kw)

    def _use_load_reports(self, state: Measurement) -> None:
        _, batteries, chargers = self._reports
        at = self._external.batteries
        state.battery_online = ext.with_silence(state.battery_online, at, batteries)
        state.battery_kw = ext.with_reported(state.battery_kw, at, batteries, ext.KW)
        state.battery_kwh = ext.with_reported(state.battery_kwh, at, batteries, ext.STORED_KWH)
        _, at, rows = np.intersect1d(
            state.cars.charger, self._external.chargers, assume_unique=True, return_indices=True
        )
        state.car_online = ext.with_silence(state.car_online, at, chargers[rows])
        state.car_kw = ext.with_reported(state.car_kw, at, chargers[rows], ext.KW)

    def _set_inverters(self, state: Measurement, produced_kw: Vector, kvar: Vector) -> None:
        site, count = self._grid.inverters.site, len(self._grid.sites)
        self._simulated = produced_kw, kvar
        state.inverter_kw, state.inverter_kvar = -produced_kw, kvar
        if self._has_external:
            self._use_inverter_reports(state)
        kw = sum_by(site, state.inverter_kw, count) + self._others_kw + self._battery_kw
        self._circuit.set_sites(kw, sum_by(site, state.inverter_kvar, count))

    def _read(self, state: Measurement) -> tuple[Phasors, Vector]:
        """Fill in what the circuit tells. Return its voltages, and those of the sites' legs."""
        circuit = self._circuit
        voltage_v, head = circuit.voltage_v(), circuit.head_kva()
        state.head_kw, state.head_kvar = head.real, head.imag
        state.voltage_pu, state.site_pu, leg_pu = self._grid.read_voltages(voltage_v)
        state.relay_v = self._relays.read_v(voltage_v, circuit.taps)
        self._switchgear.sense(state.relay_v)
        if self._read_loads:
            kva = circuit.load_kva()
            state.load_kw, state.load_kvar = kva.real.copy(), kva.imag.copy()
        return voltage_v, leg_pu

    def _blank(self, state: Measurement) -> Phasors:
        state.voltage_pu = np.full(len(self._grid.network.node_bus), np.nan)
        state.site_pu = np.full(len(self._grid.sites), np.nan)
        return state.voltage_pu.astype(complex)

    def _meet(self, conditions: Conditions) -> None:
        """Operate only switches whose events begin or end: what protection opened stays open."""
        before, now, circuit = self.conditions.switches, conditions.switches, self._circuit
        self.conditions, closed_before = conditions, circuit.closed
        for element in sorted(before.keys() | now.keys()):
            closed = now.get(element, bool(self._as_modelled[element]))
            differs = closed != circuit.closed[element] or element in circuit.tripped_s
            if before.get(element) != now.get(element) and differs:
                circuit.operate(element, closed)
        if circuit.closed is not closed_before:
            self._follow_switching()

    def _heed_protection(self, notices: list[Notice]) -> bool:
        """Report what has operated in the last solve, and say whether anything has."""
        operations = self._circuit.take_operations()
        for each in operations:
            data = {"device": each.device, "element": each.element, "open": list(each.open_phases)}
            notices.append(Notice("protection", each.text, data))
        if operations:
            self._follow_switching()
        return bool(operations)

    def _follow_switching(self) -> None:
        self._switched = np.flatnonzero(self._circuit.closed != self._as_modelled).astype(float)
        self._feel_sudden_change()
        self._find_dead_sites()

    def _feel_sudden_change(self) -> None:
        """Let inverters and regulators find a sag or an outage before they act in this step."""
        circuit = self._circuit
        circuit.restart()
        circuit.solve_held()  # failing that, the linear solution is near enough
        voltage_v = circuit.voltage_v()
        self._inverters.notice(*self._grid.read_voltages(voltage_v)[1:])
        self._switchgear.sense(self._relays.read_v(voltage_v, circuit.taps))

    def _find_dead_sites(self) -> None:
        """Devices in a section with no supply stop, as their anti-islanding would make them."""
        energised = self._grid.read_voltages(self._circuit.voltage_v())[1] > LIVE_PU
        self._energised = None if energised.all() else energised.astype(float)


def _limit_newcomers(cars: Plugged, kw: Vector, listed: Indices, allowed_kw: Vector) -> Vector:
    """Share each site's allowance among its cars that the controller has not yet heard of."""
    if listed is cars.charger or not (new := ~np.isin(cars.charger, listed)).any():
        return kw
    asked_kw = sum_by(cars.site, kw * new, len(allowed_kw))
    limited = kw * np.minimum(allowed_kw / np.maximum(asked_kw, 1e-9), 1)[cars.site]
    return np.where(new, limited * (limited >= np.minimum(cars.min_kw, kw)), kw)
