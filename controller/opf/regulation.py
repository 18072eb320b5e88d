"""`control.voltage = "distributed"`: the buses keep talking while the feeder changes."""

import numpy as np

from gridloop.controller.interfaces import Status
from gridloop.controller.opf.neighbours import Neighbours
from gridloop.controller.opf.problem import Feeder, Problem
from gridloop.controller.opf.settings import OpfSettings
from gridloop.controller.opf.tracking import Tracker
from gridloop.feeders.admittance import Switching
from gridloop.feeders.arrays import Vector
from gridloop.feeders.grid import Grid
from gridloop.feeders.signals import Alarm, Measurement

from dataclasses import replace

_ROUNDS_PER_S = 30
_RELINEARISE_ROUNDS = 6000
_CURTAILED = 0.005  # of an inverter's rating; any less is the method's own ripple


class NeighbourControl:
    """Each step runs some rounds of messages, hot-started, on that step's loads and sun."""

    def __init__(self, grid: Grid, settings: OpfSettings, seed: int = 0) -> None:
        self._grid, self._settings, self._limits_pu = grid, settings, grid.limits_pu
        usual = min(max(round(_ROUNDS_PER_S * grid.timeline.step_s), 5), 200)
        self._rounds = settings.rounds or usual
        self._tracker = Tracker(grid, self._build)
        self._feeder = feeder = self._tracker.feeder
        nominal = feeder.problem(feeder.loads(1.0), 0 * grid.inverters.kw)
        self._buses = Neighbours(nominal, settings.packet_loss, seed)
        # This loads the compiled loops before the clock starts, and wakes the buses.
        feeder.sweep.solve(nominal.draws(nominal.controls.idle))
        self._buses.exchange(nominal, 1)
        self._error_pu = np.zeros(len(grid.network.node_bus))
        self._since = -1  # rounds since the last tangents; negative before the first step
        self._lost = False

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        self._limits_pu = low_pu, high_pu

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        kva, first = self._grid.inverters.kva, self._since < 0
        moment = self._tracker.fit(measurement, 12 if first else 2)
        self._lost = not moment.flow.converged
        if self._lost or not len(kva):
            return 0 * kva, kva
        # A bus that has a meter corrects its limits by how far its own model is from it.
        read = np.isfinite(moment.error_pu)
        nodes = moment.problem.band.node
        self._error_pu[nodes[read]] += 0.5 * (moment.error_pu[read] - self._error_pu[nodes[read]])
        problem = replace(moment.problem, band=moment.band(*self._limits_pu, self._error_pu[nodes]))
        self._talk(problem, moment.feeder)
        power = self._buses.dispatch * problem.model.base_kva
        curtailed = power.real - problem.controls.low.real * problem.model.base_kva
        return power.imag, np.where(curtailed > _CURTAILED * kva, -power.real, kva)

    def status(self) -> Status:
        text = "The model has no power flow at the measured load, so inverters give no vars."
        alarms = (Alarm("distributed_model", text),) if self._lost else ()
        return Status(alarms, {"disagreement_pu": float(self._buses.disagreement)})

    def _build(self, switching: Switching) -> Feeder:
        return Feeder.of(self._grid, switching).simplest().grounded()

    def _talk(self, problem: Problem, feeder: Feeder) -> None:
        buses, (low, high) = self._buses, self._limits_pu
        margin = min(self._settings.margin_pu, (high - low) / 4)
        if feeder is not self._feeder:
            self._feeder, self._since = feeder, 0
            buses.lay_out(problem)
        if self._since < 0:  # a cold start: news must first cross the feeder a few times
            buses.exchange(problem, 10 * self._rounds, margin)
        if not 0 <= self._since < _RELINEARISE_ROUNDS:
            self._since = 0
            buses.linearise(problem)
        buses.exchange(problem, self._rounds, margin)
        self._since += self._rounds
