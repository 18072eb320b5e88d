"""The controller as a whole: a measurement in, setpoints out, and the operator's commands."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import msgspec
import numpy as np

from gridloop_controller.base.control import Control, LoadControl, VoltageControl
from gridloop_controller.base.events import Event
from gridloop_controller.base.interfaces import Foresight, Guidance, Learned, Outlook
from gridloop_controller.base.planning import (
    InlineWorker,
    PlanCounts,
    PlanCycle,
    Worker,
    WorkerFactory,
)
from gridloop_controller.engine.model_view import ModelView
from gridloop_controller.engine.modes import Mode, build_voltage_control, check_methods, plan_status
from gridloop_controller.engine.observer import build_observer
from gridloop_controller.engine.settings import ControlSettings
from gridloop_controller.engine.substation_member import SubstationMember
from gridloop_controller.engine.user_control import UserVoltageControl
from gridloop_controller.forecast.interface import Forecaster
from gridloop_controller.forecast.usual_day import UsualDayForecaster
from gridloop_controller.loads.modes import build_load_control
from gridloop_controller.loads.settings import LoadMode, SubstationSettings
from gridloop_controller.operator import commands as cmd
from gridloop_controller.operator.alarms import AlarmBoard
from gridloop_controller.operator.overrides import Overrides
from gridloop_controller.taps.schedule import TapSchedule
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.model.network import Network
from gridloop_feeders.model.signals import Alarm, Measurement, Setpoints


@dataclass(frozen=True, eq=False)
class ControlSpec:
    """All that the controller is told before the run."""

    grid: Grid
    settings: ControlSettings
    charger_ids: tuple[str, ...] = ()
    foresight: Foresight = field(default_factory=Foresight)
    meters: MeterSettings = field(default_factory=MeterSettings)
    seed: int = 0
    delay_steps: int = 0  # the link's known delay, beyond the loop's own step
    substation: SubstationSettings | None = None
    metered: Network | None = None  # whose names measurements have, if `grid` is another model
    remote_inverters: bool = False  # some take only kvar and kW, and follow no curve
    run_by_model: frozenset[str] = frozenset()  # ids of the devices that obey no setpoint
    wall_clock: bool = False  # equipment keeps its own time, so the pace cannot be changed

    def knowing(self, learned: Learned) -> "ControlSpec":
        return replace(self, foresight=replace(self.foresight, learned=learned))


class Engine:
    def __init__(
        self,
        spec: ControlSpec,
        workers: WorkerFactory = InlineWorker,
        own_voltage_control: object = None,
        substation: Worker | None = None,
    ) -> None:
        self._spec, self._workers = spec, workers
        grid, settings, step_s = spec.grid, spec.settings, spec.grid.timeline.step_s
        self._lifetime_s = settings.lifetime_s(step_s)
        self._check_every = max(round(1 / step_s), min(10, round(60 / step_s)), 1)
        self._interval_steps = settings.interval_steps(step_s)
        self._next_check = self._next_message = 0
        self._view = None if spec.metered is None else ModelView(spec.metered, grid.network)
        self._loading_pu: Vector = np.zeros(0)
        self._plans = {"loads": PlanCounts(), "voltage": PlanCounts(), "taps": PlanCounts()}
        self._observer = build_observer(grid, spec.meters, spec.seed)
        self.loads = self._load_mode(settings.loads)
        self.voltage = self._voltage_mode(settings.voltage, own_voltage_control)
        self._taps: TapSchedule | None = None
        self._tap_cycle: PlanCycle | None = None
        if settings.regulators == "commanded":
            self._taps = TapSchedule(grid, settings.commanded, self._forecaster())
            self._tap_cycle = self._cycle(self._taps, self._plans["taps"])
        self._substation: PlanCycle | None = None
        if substation is not None and spec.substation is not None:
            member = SubstationMember(spec.substation.interval, self.outlook, self._guide)
            self._substation = PlanCycle(member, substation, settings.lead_steps(step_s), step_s)
        self.limits_pu = grid.limits_pu
        self.safe_state = False
        self.alarms = AlarmBoard(grid, spec.charger_ids, settings.network.loading_limit_pu)
        self.overrides = Overrides(grid, spec.charger_ids)
        self.figures: dict[str, float] = {}
        self.latest: Measurement | None = None  # with unmetered voltages estimated
        self.events: list[Event] = []  # for the caller to take away
        self._expected = (math.nan, math.nan)
        self._equipment_alarms: Sequence[Alarm] = ()

    @property
    def cycles(self) -> list[PlanCycle]:
        return [
            *filter(None, (self.loads.cycle, self.voltage.cycle, self._tap_cycle, self._substation))
        ]

    def plans_due(self, step: int) -> list[Future[Any]]:
        """Return the unfinished plans that should act at this step. Lockstep waits for them."""
        futures = (cycle.due(step) for cycle in self.cycles)
        return [future for future in futures if future is not None and not future.done()]

    def step(self, measurement: Measurement) -> Setpoints | None:
        """Take in a measurement. Return setpoints if a message is due, or a command needs one."""
        if len(measurement.loading_pu):
            self._loading_pu = measurement.loading_pu
        elif len(self._loading_pu):
            measurement = replace(measurement, loading_pu=self._loading_pu)
        m = self._observer.step(measurement if self._view is None else self._view.read(measurement))
        self.latest = m if self._view is None else self._view.shown(measurement, m)
        expired = self.overrides.expire(m.time_s) if self.overrides.holds else ()
        for hold in expired:
            self.note("override_ended", f"The override of {hold.device} has expired")
        setpoints = self._decide(m) if m.step >= self._next_message or expired else None
        if m.step >= self._next_check:
            self._check(m)
        if setpoints is not None:
            setpoints.forecast_kw, setpoints.plan_kw = self._expected
            self.overrides.apply(setpoints)
        return setpoints

    def hear_alarms(self, alarms: Sequence[Alarm]) -> None:
        """Take in what is wrong with the equipment now. A new alarm is raised at the next step."""
        self._equipment_alarms = alarms
        if any(alarm.key not in self.alarms.raised for alarm in alarms):
            self._next_check = 0

    def _decide(self, m: Measurement) -> Setpoints:
        self._next_message = (m.step // self._interval_steps + 1) * self._interval_steps
        if self._substation is not None:
            self._substation.collect(m.step)
        charger_kw, battery_kw = self.loads.step(m)
        if self._substation is not None:
            self._substation.ask(m)
        kvar, max_kw = self.voltage.step(m)
        max_kw = np.minimum(max_kw, self._spec.grid.inverters.kva)
        if not math.isfinite(np.concatenate((kvar, max_kw, charger_kw, battery_kw)).sum()):
            raise RunError(f"The controller computed a non-finite setpoint at step {m.step}.")
        setpoints = Setpoints(
            step=m.step,
            expires_s=m.time_s + self._lifetime_s,
            inverter_kvar=kvar,
            inverter_max_kw=max_kw,
            battery_kw=battery_kw,
            charger=m.cars.charger,
            charger_kw=charger_kw,
            fallback=self.safe_state,
            plans={kind: (c.adopted, c.late, c.failed) for kind, c in self._plans.items()},
            curves=self.voltage.control.curves,
            schedule=self.loads.control.schedule(),
            newcomer_kw=self.loads.control.newcomer_kw(),
        )
        if self._taps is not None and self._tap_cycle is not None:
            self._tap_cycle.collect(m.step)
            self._taps.command(m, setpoints, self.outlook())
            self._tap_cycle.ask(m)
            if self._view is not None and setpoints.taps is not None:
                assert setpoints.capacitors is not None
                setpoints.taps = self._view.regulators.metered(setpoints.taps)
                setpoints.capacitors = self._view.capacitors.metered(setpoints.capacitors)
        return setpoints

    def outlook(self) -> Outlook | None:
        return self.loads.control.outlook()

    def remember(self, learned: Learned) -> None:
        """Let the forecasts of any mode that is chosen later start from this."""
        self._spec = self._spec.knowing(learned)

    def prepare(
        self, command: cmd.Command, given_s: float, *, again: bool = False
    ) -> Callable[[], object]:
        """Check a command and do its slow work; raise `Refused` if it cannot be carried out.

        This may run in another thread while steps go on. The function that it returns carries
        the command out, and is to be called between steps. The devices hear of it at the next.
        `again` marks a command that an earlier controller has accepted.
        """
        action = self._prepare(command, given_s, again)

        def carry_out() -> None:
            action()
            if not isinstance(command, cmd.ClockCommand | cmd.Acknowledge):
                self._next_message = 0

        return carry_out

    def _prepare(self, command: cmd.Command, given_s: float, again: bool) -> Callable[[], object]:
        match command:
            case cmd.Pause() | cmd.SetSpeed() if self._spec.wall_clock:
                raise cmd.Refused("A run with equipment keeps to the wall clock.")
            case cmd.SetMode(loads=None, voltage=None):
                raise cmd.Refused("Name a mode for loads or for voltage.")
            case cmd.SetMode(voltage=str()) if self._spec.run_by_model:
                raise cmd.Refused("The model's own controls run its devices for the whole run.")
            case cmd.Override(device=device) if device in self._spec.run_by_model:
                raise cmd.Refused("The model's own controls run that device.")
            case cmd.SetMode(loads=loads, voltage=voltage):
                asked = msgspec.structs.replace(self._spec.settings, voltage=voltage or "off")
                if voltage is not None:
                    check_methods(self._spec.grid, asked, "This feeder")
                new_voltage = self._voltage_mode(voltage) if voltage else None
                return partial(self._switch, self._load_mode(loads) if loads else None, new_voltage)
            case cmd.SetLimits(low_pu=low, high_pu=high):
                if high - low < 0.01:
                    raise cmd.Refused("The upper limit must be at least 0.01 pu above the lower.")
                return partial(self._set_limits, low, high)
            case cmd.Override():
                if self.latest is None or self.safe_state:
                    raise cmd.Refused("The controller is not in control of the devices now.")
                hold = self.overrides.hold_for(command, self.latest, given_s, again)
                return partial(self.overrides.holds.update, {hold.device: hold})
            case cmd.Release(device=device):
                if device not in self.overrides.holds:
                    raise cmd.Refused("That device has no override.")
                return partial(self.overrides.holds.pop, device, None)
            case cmd.SafeState(on=on):
                return partial(self._set_safe_state, on)
            case cmd.Acknowledge(alarm=key):
                return partial(self.alarms.acknowledge, key)
        return lambda: None  # the clock is the feeder's, which acts on the confirmed command

    def note(self, kind: str, text: str, **data: Any) -> None:
        step, time_s = (self.latest.step, self.latest.time_s) if self.latest else (0, 0.0)
        self.events.append(Event(step, time_s, kind, text, data))

    def close(self) -> None:
        for cycle in self.cycles:
            cycle.worker.close()

    def _load_mode(self, name: LoadMode) -> Mode[LoadControl]:
        spec, settings = self._spec, self._spec.settings
        control = build_load_control(
            name,
            spec.grid,
            settings.plan,
            settings.network,
            spec.foresight,
            self._forecaster(),
            period_steps=self._interval_steps,
        )
        return Mode(name, control, self._cycle(control, self._plans["loads"]))

    def _voltage_mode(self, name: str, own: object = None) -> Mode[VoltageControl]:
        spec = self._spec
        if own is not None:
            wrapped = UserVoltageControl(own, len(spec.grid.inverters))
            return Mode[VoltageControl](wrapped.name, wrapped)
        control = build_voltage_control(
            name,
            spec.grid,
            spec.settings,
            spec.delay_steps,
            seed=spec.seed,
            remote=spec.remote_inverters,
        )
        return Mode(name, control, self._cycle(control, self._plans["voltage"]))

    def _forecaster(self) -> Forecaster:
        spec, plan = self._spec, self._spec.settings.plan
        return UsualDayForecaster(spec.grid, spec.foresight, plan.latitude_deg, plan.longitude_deg)

    def _cycle(self, control: Control, counts: PlanCounts) -> PlanCycle | None:
        if control.planner is None:
            return None
        step_s = self._spec.grid.timeline.step_s
        worker, lead_steps = self._workers(control.planner), self._spec.settings.lead_steps(step_s)
        return PlanCycle(control, worker, lead_steps, step_s, counts)

    def _guide(self, guidance: Guidance) -> None:
        self.loads.control.guide(guidance)

    def _switch(
        self, loads: Mode[LoadControl] | None, voltage: Mode[VoltageControl] | None
    ) -> None:
        before = self.cycles
        self.loads, self.voltage = loads or self.loads, voltage or self.voltage
        for cycle in before:
            if cycle not in self.cycles:
                cycle.worker.close()
        self._set_limits(*self.limits_pu)

    def _set_limits(self, low_pu: float, high_pu: float) -> None:
        self.limits_pu = (low_pu, high_pu)
        self.loads.control.set_limits(low_pu, high_pu)
        self.voltage.control.set_limits(low_pu, high_pu)
        if self._taps is not None:
            self._taps.set_limits(low_pu, high_pu)
        self._next_check = 0

    def _set_safe_state(self, on: bool) -> None:
        self.safe_state = on
        self.overrides.holds.clear()

    def _check(self, m: Measurement) -> None:
        """The slow round: alarms, the methods' figures, and what the plan expects now."""
        self._next_check = m.step + self._check_every
        status = self.loads.status() | self.voltage.status() | self._observer.status()
        if self._tap_cycle is not None:
            status |= plan_status("taps", self._tap_cycle)
        self.figures, others = status.figures, [*status.alarms, *self._equipment_alarms]
        if self._substation is not None and self._substation.failure is not None:
            others.append(Alarm("substation", f"Planning alone: {self._substation.failure}"))
        raised, cleared = self.alarms.check(m, self.limits_pu, others)
        for alarm in raised:
            self.note("alarm", alarm.text, key=alarm.key, **alarm.data)
        for gone in cleared:
            self.note("alarm_cleared", gone.text, key=gone.key)
        self._expected = (math.nan, math.nan)
        if (outlook := self.outlook()) is not None and len(outlook.time_s):
            slot = max(int(outlook.time_s.searchsorted(m.time_s, side="right")) - 1, 0)
            self._expected = (float(outlook.forecast_kw[slot]), float(outlook.plan_kw[slot]))
