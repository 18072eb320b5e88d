"""The feeder's side of the loop, whatever carries its messages: plant, meters, link and record."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gridloop_controller.base.events import Event
from gridloop_federates.devices.equipment import Equipment
from gridloop_federates.devices.ocpp import saved as ocpp_sessions
from gridloop_federates.loop.link_faults import FaultyLink
from gridloop_federates.loop.specs import Connections
from gridloop_federates.loop.timing import Pace, Stopwatch
from gridloop_federates.record import input_log
from gridloop_federates.record.format import Manifest
from gridloop_federates.record.summary import PlanTotals
from gridloop_federates.record.writer import RecordWriter
from gridloop_federates.settings import RecordSettings, TimeSettings
from gridloop_federates.state.feeder_state import FeederState
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.meters import Meters, MeterSettings, RealMeters
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.events import LinkEvent
from gridloop_feeders.plant.interface import Outside, PlantRecipe, Reading


@dataclass(frozen=True, eq=False)
class FeederSpec:
    plant: PlantRecipe
    manifest: Manifest
    time: TimeSettings
    record: RecordSettings
    meters: MeterSettings
    link_events: Sequence[LinkEvent]
    seed: int
    loop_gain: float | None = None  # of the stability certificate, for the summary
    one_of_several: bool = False  # its record then keeps what the feeders' totals need
    orders_replace: Mapping[str, object] = field(default_factory=dict)  # see `KeptOrders`


class FeederLoop:
    """Use as a context manager. Afterwards `summary` holds the figures."""

    def __init__(self, spec: FeederSpec, folder: Path) -> None:
        self._spec = spec
        grid = spec.plant.grid
        self._step_s, self.steps = grid.timeline.step_s, grid.timeline.steps
        self._meters: Meters | RealMeters = (
            RealMeters(spec.meters, grid)
            if spec.manifest.layout.field
            else Meters(spec.meters, grid, spec.seed)
        )
        self.equipment: Equipment | None = None
        self.kept: FeederState | None = None
        self._plant = spec.plant.build(read_loads=len(self._meters.load_meters) > 0)
        self._link: FaultyLink[Setpoints] = FaultyLink(spec.link_events, self._step_s, spec.seed)
        self._plans, self._trips = PlanTotals(), 0
        self._began = time.perf_counter()
        self._healthy = {"converged": True, "controlled": True}
        self._counts: Counter[str] = Counter()
        self.refused: Counter[str] = Counter()
        self.pace = Pace(self._step_s, spec.time.speed)
        self.stopwatch = Stopwatch(lambda row: self.record.loop_rows.append(row))
        self.setpoints: Setpoints | None = None  # the newest that have reached the devices
        self.reading: Reading | None = None
        self.next_step = 0
        self.logging_inputs = False  # set once the steps no longer follow from the scenario alone
        self._logged_from: int | None = None
        every = max(round((spec.record.every or 0) / self._step_s), 1)
        self.record = RecordWriter(
            folder,
            spec.manifest,
            every=every,
            plant=self._plant,
            extras=self._figures,
            keep_totals=spec.one_of_several,
        )

    @property
    def done(self) -> bool:
        return self.next_step == self.steps

    def __enter__(self) -> "FeederLoop":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Close the record, with the status that the way out of the block implies."""
        status, text = "completed" if self.done else "stopped", None
        if isinstance(error, Exception):
            known = isinstance(error, RunError)
            status, text = "failed", str(error) if known else f"{type(error).__name__}: {error}"
        self.stopwatch.finish()
        self.record.stays.extend(self._plant.last_stays(self.next_step * self._step_s))
        self._plant.close()
        if self.equipment is not None:
            self.equipment.close()
        if self.kept is not None:
            self.kept.close()
            self._report_state_problems(self.kept)
        self.summary = self.record.close(status, text)

    def take_up_state(self, connections: Connections, tell: Callable[[str], None]) -> None:
        """Go on from what an earlier run has left, and keep this one's. A replay never does."""
        if connections.state_folder is None:
            return
        on_mqtt = [device.index for device in connections.devices if device.kind == "charger"]
        layout, self._tell = self._spec.manifest.layout, tell
        self.kept = kept = FeederState(
            connections.state_folder, layout, self._spec.orders_replace, on_mqtt
        )
        links = connections.equipment.links if connections.equipment else []
        on_ocpp = ocpp_sessions.notes(kept.store, {link.device.id for link in links})
        events = kept.restored + [Event(0, 0.0, "state", text, {}) for text in on_ocpp]
        events += [Event(0, 0.0, "state_problem", t, {}) for t in kept.store.take_problems()]
        for event in events:
            self.log(event)
        if events:
            tell("\n".join(f"{event.text}." for event in events))

    def reach_equipment(self, connections: Connections) -> None:
        """Start the protocols, if there are any. A replay never does."""
        if (spec := connections.equipment) is not None:
            terms = replace(spec.terms, state_folder=connections.state_folder)
            self.equipment = Equipment(replace(spec, terms=terms), self.note)
            self.equipment.wait_for_first_reports()

    def start_clock(self) -> None:
        self._began = time.perf_counter()
        self.pace.set_speed(self.pace.speed, 0)

    def incoming(self) -> Outside:
        """Return the setpoints for the next step, for the caller to add to and pass to `step`."""
        self._take_setpoints()
        outside = Outside(self.setpoints)
        if self.kept is not None:
            outside.announcements = self.kept.sessions.take_returning()
        if self.equipment is not None:
            self.equipment.fill(outside, time.perf_counter())
        return outside

    def step(self, outside: Outside) -> Measurement | None:
        """Take one step. Return what the controller gets to see of it, if anything."""
        step, pace, started = self.next_step, self.pace, time.perf_counter()
        self.check_overrun(started)
        self.logging_inputs |= not pace.lockstep
        if self.logging_inputs:
            self._logged_from = step if self._logged_from is None else self._logged_from
            if self._spec.record.replay:
                self.record.input_log.append(input_log.pack(step, outside))
        if outside.setpoints is not None:
            self._plans.update(outside.setpoints.plans)
        self.reading = reading = self._plant.step(step, outside)
        self.record.add(reading)
        self.next_step += 1
        self._log_changes(reading)
        if self.kept is not None:
            self.kept.sessions.follow(reading.state)
            self._report_state_problems(self.kept)
        if self.equipment is not None:
            self.equipment.show(reading)
        asked = reading.converged and not self._link.down
        if pace.lockstep:
            self.stopwatch.start(step, started, started, math.inf)
        else:
            deadline = pace.due(step + 1) if asked else math.inf
            self.stopwatch.start(step, started, pace.due(step), deadline)
        if not asked:
            return None
        return self._meters.read(reading.state, reading.noise_pu)

    def answer(self, step: int, setpoints: Setpoints | None, arrived: float) -> None:
        """Take the controller's answer to a step. Between its messages that has no setpoints."""
        self.stopwatch.answered(step, arrived)
        if setpoints is not None:
            self._link.send(step, setpoints)
            if self.equipment is not None:  # it need not wait for the next step
                self._take_setpoints()
        if not self.pace.lockstep:
            self.record.catch_up()

    def check_overrun(self, now: float) -> None:
        if self._spec.time.overrun == "stop" and (
            self.stopwatch.missed or self.stopwatch.overdue(now) is not None
        ):
            raise RunError(
                f'Step {self.next_step - 1} missed its deadline, and time.overrun is "stop".\n'
                "Lengthen time.step, lower time.speed, or free the machine."
            )

    def figures(self) -> dict[str, Any]:
        """Return the summary so far."""
        return self.record.figures | self._figures()

    def log(self, event: Event) -> None:
        self._counts[event.kind] += 1
        self.record.events.append(event)

    def note(self, kind: str, text: str, **data: Any) -> None:
        step = max(self.next_step - 1, 0)
        self.log(Event(step, step * self._step_s, kind, text, data))

    def _report_state_problems(self, kept: FeederState) -> None:
        for text in kept.store.take_problems():
            self.note("state_problem", text)
            self._tell(f"{text}.")

    def _take_setpoints(self) -> None:
        newest = self._link.arrived(self.next_step)
        if newest is not None and (self.setpoints is None or newest.step > self.setpoints.step):
            self.setpoints = newest
            if self.equipment is not None:
                steps = newest.expires_s / self._step_s
                self.equipment.send(newest, self.pace.due(0) + steps * self.pace.period_s)

    def _log_changes(self, reading: Reading) -> None:
        self.record.stays.extend(reading.stays)
        for notice in reading.notices:
            self.note(notice.kind, notice.text, **notice.data)
            self._trips += notice.data["count"] if notice.kind == "inverter_trip" else 0
        for text in self._link.schedule.advance(reading.state.time_s):
            self.note("scripted", text)
        if reading.converged != self._healthy["converged"]:
            self._healthy["converged"] = reading.converged
            if reading.converged:
                self.note("converged", "The power flow converges again")
            else:
                self.note("not_converged", "The power flow did not converge")
        controlled = reading.acting is not None or reading.state.step == 0
        if controlled != self._healthy["controlled"]:
            self._healthy["controlled"] = controlled
            if controlled:
                self.note("controlled", "The devices follow setpoints again")
            else:
                self.note("fallback", "The devices have no valid setpoints, and fall back")

    def _figures(self) -> dict[str, Any]:
        return {
            "ev_requested_kwh": self._plant.requested_kwh,
            "alarms": self._counts["alarm"],
            "commands": self._counts["command"],
            **self._plans.figures(),
            "inverter_trips": self._trips,
            "refused_messages": dict(self.refused),
            "loop_gain": self._spec.loop_gain,
            "tape_from": self._logged_from,
            "wall_s": time.perf_counter() - self._began,
            **self.stopwatch.figures(),
            **(self.equipment.figures() if self.equipment else {}),
        }
