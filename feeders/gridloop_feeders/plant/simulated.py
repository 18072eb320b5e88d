"""The plant: an OpenDSS circuit, its devices, and the traces and events that drive them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridloop_feeders.base.arrays import Matrix, Phasors, Vector, sum_by
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model import storage
from gridloop_feeders.model.devices import fit_circle
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.ieee1547 import Ieee1547, Ieee1547Settings
from gridloop_feeders.model.network import LIVE_PU
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.model.trace import Playback
from gridloop_feeders.plant import device_reports as ext
from gridloop_feeders.plant.chargers import Chargers, Stay
from gridloop_feeders.plant.circuit import Circuit
from gridloop_feeders.plant.conditions import Conditions
from gridloop_feeders.plant.events import PlantEvent, Schedule
from gridloop_feeders.plant.interface import Notice, Outside, Reading
from gridloop_feeders.plant.truth import World
from gridloop_feeders.powerflow.losses import Losses, SolvedVoltages
from gridloop_feeders.powerflow.relays import Relays

_EMPTY = np.zeros(0)


@dataclass(frozen=True, eq=False)
class PlantSpec:
    world: World
    fallback: Ieee1547Settings = field(default_factory=Ieee1547Settings)
    events: Sequence[PlantEvent] = ()
    external: ext.External = field(default_factory=ext.External.none)

    @property
    def grid(self) -> Grid:
        return self.world.grid

    def build(self, read_loads: bool = False) -> "SimulatedPlant":
        return SimulatedPlant(self, read_loads)


class SimulatedPlant:
    def __init__(self, spec: PlantSpec, read_loads: bool = False) -> None:
        world, grid = spec.world, spec.world.grid
        self._grid, self._external, self._read_loads = grid, spec.external, read_loads
        self._has_external = len(spec.external) > 0
        self._step_s = step_s = grid.timeline.step_s
        self._circuit = Circuit(world.script, grid)
        self._losses = Losses(grid.network)
        self._relays = Relays(grid.network)
        self._load = Playback(world.load, step_s, grid.network.loads.kw)
        self._solar = Playback(world.solar, step_s, grid.inverters.kw)
        self._fallback = Ieee1547(spec.fallback, grid.inverters, step_s)
        self._source_pu = grid.network.source.pu
        self._energised: Vector | None = None  # for each site, once a section has been cut off
        self._loads_scaled_apart = world.load.column_of is not None
        self.schedule = Schedule(spec.events)
        self.conditions = Conditions.under((), grid)
        self.chargers = Chargers(world.sessions, step_s)
        self._kvar: Vector = np.zeros(len(grid.inverters))
        self._terminal_pu: Vector | None = None
        self._stored_kwh = grid.batteries.initial_kwh
        self._batteries_online = np.ones(len(grid.batteries))
        self._settle()

    def step(self, step: int, outside: Outside) -> Reading:
        """Apply the traces at this step and the setpoints, if they are still valid, and solve."""
        time_s = step * self._step_s
        if changes := self.schedule.advance(time_s):
            self._meet(Conditions.under(self.schedule.active, self._grid))
        source_pu = self.conditions.source_pu or outside.source_pu or self._grid.network.source.pu
        if source_pu != self._source_pu:
            self._source_pu = source_pu
            self._circuit.set_source(source_pu)
        for news in outside.announcements:
            self.chargers.announce(news, time_s)
        acting = outside.setpoints
        if acting is not None and (acting.fallback or time_s > acting.expires_s):
            acting = None
        state, load, solar = self._drive(step, acting, outside.reports)
        converged = self._circuit.solve(time_s)
        self.chargers.deliver(state.car_kw)
        state.car_remaining_kwh = self.chargers.remaining_kwh
        self._stored_kwh, self._kvar = state.battery_kwh, state.inverter_kvar
        state.taps, state.capacitors = self._circuit.taps, self._circuit.capacitors
        voltage_v = self._read(state) if converged else self._blank(state)
        flow = SolvedVoltages(voltage_v, state.taps, self._circuit.closed)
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
            notices=[Notice("scripted", text) for text in changes],
        )

    @property
    def requested_kwh(self) -> float:
        return self.chargers.requested_kwh

    def losses_kw(self, readings: Sequence[Reading]) -> Vector:
        return self._losses.kw([reading.flow for reading in readings if reading.flow is not None])

    def last_stays(self, time_s: float) -> list[Stay]:
        return self.chargers.close(time_s)

    def close(self) -> None:
        self._circuit.close()

    def _settle(self) -> None:
        self._drive(0, None, None)
        if not self._circuit.settle():
            self.close()
            raise RunError(
                "The power flow does not converge at the start of the run.\n"
                "Check that loads, inverters and chargers are within what the feeder can carry, "
                "and that the traces are multipliers near 1."
            )
        self._circuit.follow_closely()
        self._find_dead_sites()

    def _drive(
        self, step: int, acting: Setpoints | None, reports: Matrix | None
    ) -> tuple[Measurement, float, float]:
        """Set loads and devices in the circuit. Return the devices' part of the measurement."""
        time_s, grid = step * self._step_s, self._grid
        load, each_load = self._load.at(step)
        solar, each_solar = self._solar.at(step)
        self._scale_loads(each_load)
        self.chargers.move(time_s)
        running = self.conditions.running
        if self._energised is not None:
            running = running * self._energised[grid.inverters.site]
        self._sun_kw = np.minimum(grid.inverters.kw * each_solar, grid.inverters.kva)
        available = self._sun_kw * running
        kw, kvar = self._inverters(available, running, acting)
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
            inverter_kw=-kw,
            inverter_kvar=kvar,
            inverter_online=running,
            battery_kw=self._batteries(acting),
            battery_kwh=self._stored_kwh,
            battery_online=self._batteries_online,
            cars=self.chargers.cars,
            car_kw=self.chargers.rate_kw(time_s, acting),
            car_remaining_kwh=_EMPTY,
            car_online=self.chargers.online,
            relay_v=_EMPTY,
        )
        if self._energised is not None:
            state.car_kw *= self._energised[state.cars.site]
            state.battery_kw *= self._energised[grid.batteries.site]
        if self._has_external:
            self._use_reports(state, self._external.silent() if reports is None else reports)
        self._set_sites(state)
        return state, load, solar

    def _scale_loads(self, multiplier: float | Vector) -> None:
        factor = self.conditions.load_factor
        self._loads_scaled_apart |= factor is not None
        if self._loads_scaled_apart:
            ones = np.ones(len(self._grid.network.loads.kw))
            multiplier = multiplier * (ones if factor is None else factor)
        self._circuit.scale_loads(multiplier)

    def _inverters(
        self, available: Vector, running: Vector, acting: Setpoints | None
    ) -> tuple[Vector, Vector]:
        inverters, kw, kvar = self._grid.inverters, available, self._kvar
        if acting is not None:
            kvar, kw = acting.inverter_kvar, np.minimum(available, acting.inverter_max_kw)
        elif self._terminal_pu is not None:
            kvar, most = self._fallback.step(self._terminal_pu[inverters.site], available, kvar)
            kw = np.minimum(available, most)
        return fit_circle(np.maximum(kw, 0), kvar * running, inverters.kva)

    def _batteries(self, acting: Setpoints | None) -> Vector:
        batteries = self._grid.batteries
        if acting is None or not batteries.ids:
            return np.zeros(len(batteries.ids))
        hours = self._step_s / 3600
        return storage.possible_kw(batteries, self._stored_kwh, acting.battery_kw, hours)

    def _use_reports(self, state: Measurement, reports: Matrix) -> None:
        inverters, batteries, chargers = self._external.split(reports)
        at, running = self._external.inverters, state.inverter_online
        state.inverter_online = online = ext.with_silence(running, at, inverters)
        state.inverter_kw = ext.with_reported(state.inverter_kw, at, inverters, ext.KW) * online
        state.inverter_kvar = (
            ext.with_reported(state.inverter_kvar, at, inverters, ext.KVAR) * online
        )
        available = ext.with_reported(state.available_kw, at, inverters, ext.AVAILABLE_KW)
        state.available_kw = np.maximum(available * online, -state.inverter_kw)
        at = self._external.batteries
        state.battery_online = ext.with_silence(state.battery_online, at, batteries)
        state.battery_kw = ext.with_reported(state.battery_kw, at, batteries, ext.KW)
        state.battery_kwh = ext.with_reported(state.battery_kwh, at, batteries, ext.STORED_KWH)
        _, at, rows = np.intersect1d(
            state.cars.charger, self._external.chargers, assume_unique=True, return_indices=True
        )
        state.car_online = ext.with_silence(state.car_online, at, chargers[rows])
        state.car_kw = ext.with_reported(state.car_kw, at, chargers[rows], ext.KW)

    def _set_sites(self, state: Measurement) -> None:
        grid, count = self._grid, len(self._grid.sites)
        kw = sum_by(grid.inverters.site, state.inverter_kw, count)
        kw += sum_by(state.cars.site, state.car_kw, count)
        if grid.batteries.ids:
            kw += sum_by(grid.batteries.site, state.battery_kw, count)
            state.battery_kwh = storage.stored_after(
                grid.batteries, state.battery_kwh, state.battery_kw, self._step_s / 3600
            )
        self._circuit.set_sites(kw, sum_by(grid.inverters.site, state.inverter_kvar, count))

    def _read(self, state: Measurement) -> Phasors:
        circuit = self._circuit
        voltage_v, head = circuit.voltage_v(), circuit.head_kva()
        state.head_kw, state.head_kvar = head.real, head.imag
        state.voltage_pu, state.site_pu = self._grid.read_voltages(voltage_v)
        self._terminal_pu = state.site_pu
        state.relay_v = self._relays.read_v(voltage_v, circuit.taps)
        if self._read_loads:
            kva = circuit.load_kva()
            state.load_kw, state.load_kvar = kva.real.copy(), kva.imag.copy()
        return voltage_v

    def _blank(self, state: Measurement) -> Phasors:
        state.voltage_pu = np.full(len(self._grid.network.node_bus), np.nan)
        state.site_pu = np.full(len(self._grid.sites), np.nan)
        return state.voltage_pu.astype(complex)

    def _meet(self, conditions: Conditions) -> None:
        self.conditions = conditions
        operated = np.flatnonzero(conditions.closed != self._circuit.closed)
        for element in operated:
            self._circuit.operate(int(element), bool(conditions.closed[element]))
        if len(operated):
            self._circuit.restart()
            self._find_dead_sites()

    def _find_dead_sites(self) -> None:
        """Devices in a section with no supply stop, as their anti-islanding would make them."""
        energised = self._grid.read_voltages(self._circuit.voltage_v())[1] > LIVE_PU
        self._energised = None if energised.all() else energised.astype(float)
