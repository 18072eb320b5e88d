"""Builds the method that a mode names, together with the planner that it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from gridloop.controller.interfaces import Foresight, Planned, Status, VoltageControl
from gridloop.controller.loads.modes import build_load_control
from gridloop.controller.loads.settings import LoadMode
from gridloop.controller.planning import PlanCycle, WorkerFactory
from gridloop.controller.settings import ControlSettings
from gridloop.controller.voltage.modes import build_voltage_control
from gridloop.feeders.arrays import Vector
from gridloop.feeders.errors import RunError
from gridloop.feeders.grid import Grid
from gridloop.feeders.meters import MeterSettings
from gridloop.feeders.signals import Alarm, Measurement


@dataclass(frozen=True, eq=False)
class Method:
    """A load or voltage control, with what it may or may not offer made uniform."""

    mode: str
    control: Any
    cycle: PlanCycle | None = None
    on_plan: Callable[[], object] = lambda: None

    @property
    def _parts(self) -> list[Any]:
        apart = self.cycle is not None and self.cycle.method is not self.control
        return [self.control, self.cycle.method] if self.cycle and apart else [self.control]

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        if self.cycle is None:
            return self.control.step(measurement)
        if self.cycle.collect(measurement.step):
            self.on_plan()
        answer = self.control.step(measurement)
        self.cycle.ask(measurement)
        return answer

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        for part in self._parts:
            if hasattr(part, "set_limits"):
                part.set_limits(low_pu, high_pu)

    def status(self) -> Status:
        status = _joined([part.status() for part in self._parts if hasattr(part, "status")])
        if self.cycle is None or self.cycle.failure is None:
            return status
        text = f"Planning for {self.mode} failed, so the last plan stays: {self.cycle.failure}"
        return Status((*status.alarms, Alarm(f"plan_failed:{self.mode}", text)), status.figures)


def load_method(
    mode: str, grid: Grid, settings: ControlSettings, foresight: Foresight, workers: WorkerFactory
) -> Method:
    control = build_load_control(
        cast(LoadMode, mode), grid, settings.plan, settings.network, foresight
    )
    if not hasattr(control, "planner"):
        return Method(mode, control)
    return Method(mode, control, _cycle(cast(Planned, control), grid, settings, workers))


def voltage_method(
    mode: str,
    grid: Grid,
    settings: ControlSettings,
    delay_steps: int,
    seed: int,
    workers: WorkerFactory,
    own: VoltageControl | None = None,
) -> Method:
    if own is not None:
        return Method(type(own).__name__, _Checked(own, len(grid.inverters)))
    if mode == "distributed":
        from gridloop.controller.opf.regulation import NeighbourControl

        return Method(mode, NeighbourControl(grid, settings.opf, seed))
    control: Any = build_voltage_control(mode, grid, settings, delay_steps)
    if mode != "coordinated" or settings.opf.objective == "none":
        return Method(mode, control)
    from gridloop.controller.opf.periodic import PeriodicOpf

    opf = PeriodicOpf(grid, settings.opf)
    cycle = _cycle(opf, grid, settings, workers)
    return Method(
        mode, control, cycle, lambda: control.set_reference(*opf.reference or (None, None))
    )


def check_methods(grid: Grid, settings: ControlSettings, file: object) -> None:
    """Raise InputError if the feeder is outside the assumptions of the methods asked for."""
    if settings.voltage == "distributed" or settings.opf.objective != "none":
        from gridloop.controller.opf.periodic import check_opf

        check_opf(grid, settings, file)


def _cycle(
    method: Planned, grid: Grid, settings: ControlSettings, workers: WorkerFactory
) -> PlanCycle:
    step_s = grid.timeline.step_s
    return PlanCycle(method, workers(method.planner), settings.lead_steps(step_s), step_s)


class _Checked:
    """A user's own voltage control, whose answers are checked before they reach a device."""

    def __init__(self, own: VoltageControl, inverters: int) -> None:
        self._own, self._inverters = own, inverters

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        name = type(self._own).__name__
        answer = self._own.step(measurement)
        try:
            kvar, max_kw = (np.full(self._inverters, part, dtype=float) for part in answer)
        except (TypeError, ValueError):
            raise RunError(
                f"{name}.step must return (kvar, max_kw), each with one number for each of the "
                f"{self._inverters} inverters."
            ) from None
        return kvar, max_kw


class Observer:
    """Fills in unmetered voltages and watches the topology, as far as `[meters]` asks."""

    def __init__(self, estimator: Any = None, watch: Any = None) -> None:
        self._estimator, self._watch = estimator, watch

    def step(self, measurement: Measurement) -> Measurement:
        if self._watch is not None:
            self._watch.step(measurement)
        return measurement if self._estimator is None else self._estimator.step(measurement)

    def status(self) -> Status:
        return _joined([part.status() for part in (self._estimator, self._watch) if part])


def _joined(parts: list[Status]) -> Status:
    figures = {name: value for part in parts for name, value in part.figures.items()}
    return Status(tuple(alarm for part in parts for alarm in part.alarms), figures)


def observer(grid: Grid, meters: MeterSettings, seed: int) -> Observer:
    if not meters.complete:  # the estimator watches the topology itself
        from gridloop.controller.estimation.estimator import Estimator

        return Observer(estimator=Estimator(grid, meters, seed))
    if meters.watches_topology:
        from gridloop.controller.estimation.topology import TopologyWatch

        return Observer(watch=TopologyWatch(grid, meters, seed))
    return Observer()
