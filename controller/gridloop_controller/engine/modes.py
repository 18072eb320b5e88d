"""Builds and checks the methods that `[control]` names."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from gridloop_controller.base.control import LoadControl, VoltageControl
from gridloop_controller.base.interfaces import Status
from gridloop_controller.base.planning import PlanCycle
from gridloop_controller.engine.settings import ControlSettings
from gridloop_controller.voltage.autonomous import Ieee1547Control, LocalControl, Off
from gridloop_controller.voltage.certificate import Certificate, certify_ieee1547
from gridloop_controller.voltage.design import design_local
from gridloop_controller.voltage.ratings import RatingGuard
from gridloop_controller.voltage.response import FeederResponse
from gridloop_controller.voltage.timing import Timing
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.ieee1547 import Ieee1547
from gridloop_feeders.model.signals import Alarm, Measurement

C = TypeVar("C", LoadControl, VoltageControl)


@dataclass(frozen=True, eq=False)
class Mode(Generic[C]):
    """A control in use, with the cycle that brings it plans if it has a planner."""

    name: str
    control: C
    cycle: PlanCycle | None = None

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        if self.cycle is None:
            return self.control.step(measurement)
        self.cycle.collect(measurement.step)
        answer = self.control.step(measurement)
        self.cycle.ask(measurement)
        return answer

    def status(self) -> Status:
        return self.control.status() if self.cycle is None else plan_status(self.name, self.cycle)


def plan_status(name: str, cycle: PlanCycle) -> Status:
    """Return the status of a method that plans, with an alarm if its last plan failed."""
    if (failure := cycle.failure) is None:
        return cycle.method.status()
    text = f"Planning for {name} failed, so the last plan stays: {failure}"
    alarm = Alarm(f"plan_failed:{name}", text, data={"traceback": failure.trace})
    return cycle.method.status() | Status((alarm,))


def build_voltage_control(
    mode: str,
    grid: Grid,
    settings: ControlSettings,
    delay_steps: int = 0,
    *,
    seed: int = 0,
    remote: bool = False,
) -> VoltageControl:
    """`delay_steps` is the link's delay, beyond the loop's own one step.

    `remote` says that some inverters take only kvar and kW, and follow no curve themselves.
    """
    timing = _timing(grid, settings, delay_steps, remote)
    # The imports inside load numba, which the simpler modes do without.
    if mode == "distributed":
        from gridloop_controller.opf.regulation import NeighbourControl

        return NeighbourControl(grid, settings.opf, seed)
    if mode not in ("off", "model", "ieee1547", "local", "coordinated"):
        raise ValueError(f"{mode!r} is not a mode of volt/var control")
    if mode in ("off", "model") or not len(grid.inverters):
        return Off(grid)
    if mode == "ieee1547":
        return Ieee1547Control(grid, settings.ieee1547, timing)
    feeder = FeederResponse(grid)
    design = design_local(feeder, settings.local, timing)
    if mode == "local":
        return LocalControl(grid, design, timing)
    from gridloop_controller.voltage.coordinated import CoordinatedControl

    coordinated = CoordinatedControl(
        feeder,
        design,
        settings.coordinated,
        timing,
        held_by_relays=settings.regulators == "own",
        loading_limit_pu=settings.network.loading_limit_pu,
    )
    if settings.opf.objective == "none":
        return coordinated
    from gridloop_controller.opf.periodic import PeriodicOpf

    return PeriodicOpf(grid, settings.opf, coordinated)


def certify(
    mode: str, grid: Grid, settings: ControlSettings, delay_steps: int = 0, *, remote: bool = False
) -> Certificate | None:
    """Return the certificate of the mode's local laws, or None if it has none."""
    if not len(grid.inverters):
        return None
    timing = _timing(grid, settings, delay_steps, remote)
    if mode == "ieee1547":
        law = Ieee1547(settings.ieee1547, grid.inverters, timing.reading_s)
        return certify_ieee1547(FeederResponse(grid), law, timing)
    if mode in ("local", "coordinated"):
        return design_local(FeederResponse(grid), settings.local, timing).certificate
    return None


def opening_max_kw(grid: Grid, settings: ControlSettings) -> Vector | None:
    """Return the limits that the inverters are set to before the run, if the mode has any."""
    coordinated = settings.coordinated
    if settings.voltage != "coordinated" or not (coordinated.curtail and len(grid.inverters)):
        return None
    limit_pu = settings.network.loading_limit_pu
    return RatingGuard(FeederResponse(grid), limit_pu, coordinated.warm_up).opening_max_kw()


def _timing(grid: Grid, settings: ControlSettings, delay_steps: int, remote: bool) -> Timing:
    step_s = grid.timeline.step_s
    steps = settings.interval_steps(step_s)
    return Timing(
        step_s=step_s, period_s=steps * step_s, delay_periods=delay_steps // steps, remote=remote
    )


def check_methods(grid: Grid, settings: ControlSettings, file: object) -> None:
    """Raise InputError if the feeder is outside the assumptions of the methods asked for."""
    if settings.voltage == "distributed" or settings.opf.objective != "none":
        from gridloop_controller.opf.periodic import check_opf

        check_opf(grid, settings.voltage, settings.opf, file)
