"""A periodic optimal power flow that gives `coordinated` its references."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gridloop_controller.base.control import Planner, VoltageControl
from gridloop_controller.base.interfaces import Status
from gridloop_controller.opf.problem import Controls, Feeder, Problem
from gridloop_controller.opf.settings import OpfSettings
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.powerflow.branchflow.model import ABSENT
from gridloop_feeders.powerflow.branchflow.tree import OutsideAssumptions
from gridloop_feeders.powerflow.relays import Relays

if TYPE_CHECKING:
    from gridloop_controller.opf.gradient import Guards
    from gridloop_controller.opf.tracking import ModelFitter, Moment
    from gridloop_controller.voltage.coordinated import CoordinatedControl

RELAY_ROOM = 0.3  # of a regulator's bandwidth, either side of its set voltage


@dataclass(frozen=True, eq=False)
class Request:
    measurement: Measurement
    limits_pu: tuple[float, float]


@dataclass(frozen=True, eq=False)
class OpfPlan:
    kvar: Vector
    saving_kw: float  # by the model, against no vars at the same taps


class PeriodicOpf(VoltageControl):
    """Coordinated control whose vars are counted from the latest optimal power flow's."""

    def __init__(self, grid: Grid, settings: OpfSettings, feedback: "CoordinatedControl") -> None:
        self.planner, self._feedback = OpfPlanner(grid, settings), feedback
        self._grid, self._interval_s, self._limits_pu = grid, settings.interval, grid.limits_pu
        self._due_s, self._status = -np.inf, Status()

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        if len(measurement.switched):  # the branch-flow model knows only the normal positions
            self._feedback.set_reference(None)
        answer = self._feedback.step(measurement)
        self.curves = self._feedback.curves
        return answer

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        self._feedback.set_limits(low_pu, high_pu)
        if (low_pu, high_pu) != self._limits_pu:
            self._limits_pu, self._due_s = (low_pu, high_pu), -np.inf

    def request(self, measurement: Measurement, effective_s: float) -> Request | None:
        if measurement.time_s < self._due_s or len(measurement.switched):
            return None
        self._due_s = measurement.time_s + self._interval_s
        return Request(measurement, self._limits_pu)

    def adopt(self, plan: OpfPlan) -> None:
        # Curtailment planned for one moment's sun is wrong the next, so it is left to feedback.
        self._feedback.set_reference(plan.kvar)
        self._status = Status(figures={"opf_saving_kw": plan.saving_kw})

    def status(self) -> Status:
        return self._feedback.status() | self._status


class OpfPlanner(Planner):
    """Gradient projection on the model fitted to a measurement, from the last answer."""

    def __init__(self, grid: Grid, settings: OpfSettings) -> None:
        self._grid, self._settings = grid, settings
        self._start: np.ndarray | None = None

    @cached_property
    def _tracker(self) -> "ModelFitter":
        from gridloop_controller.opf.tracking import ModelFitter

        return ModelFitter(self._grid, partial(Feeder.of, self._grid, reduction="none"))

    def warm_up(self) -> None:
        """Load the compiled sweeps before the clock starts."""
        from gridloop_controller.opf.gradient import Gradient

        feeder = self._tracker.feeder
        easy = feeder.problem(feeder.loads(0.1), 0 * self._grid.inverters.kw)
        band = replace(easy.band, low=0 * easy.band.low, high=easy.band.high + 1)
        Gradient(feeder.sweep, max_iterations=1).solve(replace(easy, band=band))

    def __call__(self, request: Request) -> OpfPlan:
        from gridloop_controller.opf.gradient import Collapsed, Gradient

        moment = self._tracker.fit(request.measurement)
        task, sweep = self._problem(moment, request.limits_pu), moment.feeder.sweep
        idle = sweep.solve(task.draws(task.controls.idle), moment.flow.voltage)
        if not (moment.flow.converged and idle.converged):
            raise Collapsed("the model has no power flow at the measured load")
        # Limits that are broken with no vars are for the regulators and the feedback to mend.
        band, idle_pu = task.band, task.band.read(idle.voltage)
        low, high = np.minimum(band.low, idle_pu - 1e-4), np.maximum(band.high, idle_pu + 1e-4)
        task = replace(task, band=replace(band, low=low, high=high))
        solver = Gradient(sweep, tolerance=1e-3, max_iterations=40)
        solver.start = self._start
        answer = solver.solve(task, self._relays(moment, idle.voltage))
        self._start, base = answer.dispatch, task.model.base_kva
        return OpfPlan(
            answer.dispatch.imag * base, (task.cost(idle, task.controls.idle) - answer.cost) * base
        )

    def _problem(self, moment: "Moment", limits_pu: tuple[float, float]) -> Problem:
        task, (low, high) = moment.problem, limits_pu
        margin = min(self._settings.margin_pu, (high - low) / 4)
        free = task.controls
        task = replace(
            task,
            band=moment.band(low + margin, high - margin, np.nan_to_num(moment.error_pu)),
            controls=Controls(free.low, free.low.real + 1j * free.high.imag, free.rating),
        )
        if self._settings.objective != "conservation":
            return task
        loads = task.loads
        least = self._settings.cvr_factor * (loads.owner < len(self._grid.network.loads.names))
        exponents = np.maximum(loads.exponents, least[:, None] * [1, 0])
        # Each load keeps its present power, and its exponents at any voltage.
        pu = loads.scale[:, None] * np.abs(loads.across(moment.flow.voltage))[:, None]
        power = moment.flow.power[: len(loads)].view(float).reshape(-1, 2) / pu**exponents
        always = np.tile([0, np.inf], (len(loads), 1))
        loads = replace(loads, power=power @ [1, 1j], exponents=exponents, valid_pu=always)
        return replace(task, loads=loads, objective="import")

    def _relays(self, moment: "Moment", idle: np.ndarray) -> "Guards | None":
        """Keep the vars from making a regulator undo their effect.

        They may not push a relay toward the edge of its band. Nor may they move it by more than
        the room, since otherwise they would grow with every tap step that the load brings about.
        """
        from gridloop_controller.opf.gradient import Guards

        network, model = self._grid.network, moment.feeder.model
        if not network.regulators:
            return None
        relays, kept = Relays(network), np.flatnonzero(model.node != ABSENT)
        volts = sparse.csr_array(
            (network.node_base_v[kept], (kept, model.node[kept])), (len(model.node), model.size + 1)
        )
        rows = sparse.csr_array(
            relays.matrix(moment.switching.taps) @ volts / relays.target_v[:, None]
        )
        room, now = RELAY_ROOM * relays.band_v / relays.target_v, np.abs(rows @ idle)
        low, high = np.clip(1 - room, now - 2 * room, now), np.clip(1 + room, now, now + 2 * room)
        return Guards(rows, low - 1e-4, high + 1e-4)


def check_opf(grid: Grid, mode: str, settings: OpfSettings, file: object = "The scenario") -> None:
    """Raise InputError if the scenario asks for a method that does not apply."""
    periodic = settings.objective != "none" and mode == "coordinated"
    if settings.objective == "conservation" and mode == "distributed":
        what = 'it sets the references of "coordinated"; "distributed" always seeks least loss.'
        remedy = 'Set control.voltage = "coordinated", or remove the objective.'
        raise InputError(problem(file, "control.opf.objective", what, remedy))
    try:
        if periodic:
            Feeder.of(grid, reduction="none")
        elif mode == "distributed":
            Feeder.of(grid).grounded('Use control.voltage = "coordinated".')
    except OutsideAssumptions as outside:
        key = "control.opf.objective" if periodic else 'control.voltage = "distributed"'
        raise outside.about(file, key) from None
