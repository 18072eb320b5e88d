"""The controller as a whole: a measurement in, setpoints out, and the operator's commands."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import msgspec
import numpy as np

from gridloop_controller.base.control import LoadControl, VoltageControl
from gridloop_controller.base.events import Event
from gridloop_controller.base.interfaces import Foresight, Guidance, Outlook
from gridloop_controller.base.planning import (
    InlineWorker,
    PlanCounts,
    PlanCycle,
    Worker,
    WorkerFactory,
)
from gridloop_controller.engine.modes import C, Mode, build_voltage_control, check_methods
from gridloop_controller.engine.observer import build_observer
from gridloop_controller.engine.settings import ControlSettings
from gridloop_controller.engine.substation_member import SubstationMember
from gridloop_controller.engine.user_control import UserVoltageControl
from gridloop_controller.loads.modes import build_load_control
from gridloop_controller.loads.settings import LoadMode, SubstationSettings
from gridloop_controller.operator import commands as cmd
from gridloop_controller.operator.alarms import AlarmBoard
from gridloop_controller.operator.overrides import Overrides
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings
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
        self._next_check = 0
        self._plans = {"loads": PlanCounts(), "voltage": PlanCounts()}
        self._observer = build_observer(grid, spec.meters, spec.seed)
        self.loads = self._load_mode(settings.loads)
        self.voltage = self._voltage_mode(settings.voltage, own_voltage_control)
        self._substation: PlanCycle | None = None
        if substation is not None and spec.substation is not None:
            member = SubstationMember(spec.substation.interval, self.outlook, self._guide)
            self._substation = PlanCycle(member, substation, settings.lead_steps(step_s), step_s)
        self.limits_pu = grid.limits_pu
        self.safe_state = False
        self.alarms = AlarmBoard(grid, spec.charger_ids)
        self.overrides = Overrides(grid, spec.charger_ids)
        self.figures: dict[str, float] = {}
        self.latest: Measurement | None = None  # with unmetered voltages estimated
        self.events: list[Event] = []  # for the caller to take away
        self._expected = (math.nan, math.nan)

    @property
    def cycles(self) -> list[PlanCycle]:
        return [*filter(None, (self.loads.cycle, self.voltage.cycle, self._substation))]

    def plans_due(self, step: int) -> list[Future[Any]]:
        """Return the unfinished plans that should act at this step. Lockstep waits for them."""
        futures = (cycle.due(step) for cycle in self.cycles)
        return [future for future in futures if future is not None and not future.done()]

    def step(self, measurement: Measurement) -> Setpoints:
        self.latest = m = self._observer.step(measurement)
        if self._substation is not None:
            self._substation.collect(m.step)
        charger_kw, battery_kw = self.loads.step(m)
        if self._substation is not None:
            self._substation.ask(m)
        kvar, max_kw = self.voltage.step(m)
        max_kw = np.minimum(max_kw, self._spec.grid.inverters.kva)
        if not math.isfinite(np.concatenate((kvar, max_kw, charger_kw, battery_kw)).sum()):
            raise RunError(f"The controller computed a non-finite setpoint at step {m.step}.")
        if m.step >= self._next_check:
            self._check(m)
        setpoints = Setpoints(
            step=m.step,
            expires_s=m.time_s + self._lifetime_s,
            inverter_kvar=kvar,
            inverter_max_kw=max_kw,
            battery_kw=battery_kw,
            charger=m.cars.charger,
            charger_kw=charger_kw,
            fallback=self.safe_state,
            forecast_kw=self._expected[0],
            plan_kw=self._expected[1],
            plans={kind: (c.adopted, c.late, c.failed) for kind, c in self._plans.items()},
        )
        if self.overrides.holds:
            for hold in self.overrides.apply(setpoints, m.time_s):
                self.note("override_ended", f"The override of {hold.device} has expired")
        return setpoints

    def outlook(self) -> Outlook | None:
        return self.loads.control.outlook()

    def prepare(self, command: cmd.Command, given_s: float) -> Callable[[], object]:
        """Check a command and do its slow work; raise `Refused` if it cannot be carried out.

        This may run in another thread while steps go on. The function that it returns carries
        the command out, and is to be called between steps.
        """
        match command:
            case cmd.SetMode(loads=None, voltage=None):
                raise cmd.Refused("Name a mode for loads or for voltage.")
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
                hold = self.overrides.hold_for(command, self.latest, given_s)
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
            name, spec.grid, settings.plan, settings.network, spec.foresight
        )
        return self._mode(name, control, self._plans["loads"])

    def _voltage_mode(self, name: str, own: object = None) -> Mode[VoltageControl]:
        spec = self._spec
        if own is not None:
            wrapped = UserVoltageControl(own, len(spec.grid.inverters))
            return Mode[VoltageControl](wrapped.name, wrapped)
        control = build_voltage_control(name, spec.grid, spec.settings, spec.delay_steps, spec.seed)
        return self._mode(name, control, self._plans["voltage"])

    def _mode(self, name: str, control: C, counts: PlanCounts) -> Mode[C]:
        if control.planner is None:
            return Mode(name, control)
        step_s = self._spec.grid.timeline.step_s
        worker, lead_steps = self._workers(control.planner), self._spec.settings.lead_steps(step_s)
        return Mode(name, control, PlanCycle(control, worker, lead_steps, step_s, counts))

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
        self._next_check = 0

    def _set_safe_state(self, on: bool) -> None:
        self.safe_state = on
        self.overrides.holds.clear()

    def _check(self, m: Measurement) -> None:
        """The slow round: alarms, the methods' figures, and what the plan expects now."""
        self._next_check = m.step + self._check_every
        status = self.loads.status() | self.voltage.status() | self._observer.status()
        self.figures, others = status.figures, list(status.alarms)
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
