"""`control.voltage = "distributed"`: the buses keep talking while the feeder changes."""

from dataclasses import replace

import numpy as np

from gridloop_controller.base.control import VoltageControl
from gridloop_controller.base.interfaces import Status
from gridloop_controller.opf.neighbours import Firmness, Neighbours
from gridloop_controller.opf.problem import Feeder, Problem
from gridloop_controller.opf.settings import OpfSettings
from gridloop_controller.opf.tracking import ModelFitter, Moment
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import GROUND
from gridloop_feeders.model.signals import Alarm, Measurement
from gridloop_feeders.powerflow.admittance import Switching

_ROUNDS_PER_S = 30
_COLD_ROUNDS = 300
_RELINEARISE_ROUNDS = 6000
# The cost, for each pu of voltage, that all nodes together may cause inside the margin. It buys
# vars but no curtailment.
_MARGIN_PRICE = 2.0
_LIMIT_PRICE = 100.0  # that each node may cause outside its limits
_CURTAILED = 0.005  # of an inverter's rating; any less is the method's own ripple


class NeighbourControl(VoltageControl):
    """Each step runs some rounds of messages, hot-started, on that step's loads and sun."""

    def __init__(self, grid: Grid, settings: OpfSettings, seed: int = 0) -> None:
        self._grid, self._settings = grid, settings
        self.set_limits(*grid.limits_pu)
        usual = min(max(round(_ROUNDS_PER_S * grid.timeline.step_s), 5), 200)
        self._rounds = settings.rounds or usual
        self._tracker = ModelFitter(grid, self._build)
        self._feeder: Feeder | None = None  # the one for which the buses are laid out
        feeder = self._tracker.feeder
        nominal = feeder.problem(feeder.loads(1.0), 0 * grid.inverters.kw)
        self._buses = Neighbours(nominal, settings.packet_loss, seed)
        # This loads the compiled loops before the clock starts.
        feeder.sweep.solve(nominal.draws(nominal.controls.idle))
        self._buses.exchange(nominal, 1)
        self._error_pu = np.zeros(len(grid.network.node_bus))
        self._since = 0  # rounds since the last tangents
        self._lost = False

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        """Aim inside these limits, but leave each regulator the whole of its own band."""
        self._limits_pu, network = (low_pu, high_pu), self._grid.network
        under = over = min(self._settings.margin_pu, (high_pu - low_pu) / 4)
        for regulator in network.regulators:
            plus, minus = regulator.sensed
            to_phase = minus != GROUND and network.live[minus]
            base_v = network.node_base_v[plus] * (3**0.5 if to_phase else 1) / regulator.pt_ratio
            under = min(under, (regulator.target_v - regulator.band_v / 2) / base_v - low_pu)
            over = min(over, high_pu - (regulator.target_v + regulator.band_v / 2) / base_v)
        self._margins_pu = max(under, 0.0), max(over, 0.0)

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        kva, first = self._grid.inverters.kva, self._feeder is None
        moment = self._tracker.fit(measurement, 12 if first else 2)
        self._lost = not moment.flow.converged
        if self._lost or not len(kva):
            return 0 * kva, kva
        # A bus that has a meter corrects its limits by how far its own model is from it.
        read = np.isfinite(moment.error_pu)
        nodes = moment.problem.band.node
        self._error_pu[nodes[read]] += 0.5 * (moment.error_pu[read] - self._error_pu[nodes[read]])
        problem = replace(moment.problem, band=moment.band(*self._limits_pu, self._error_pu[nodes]))
        self._talk(problem, moment)
        power = self._buses.dispatch * problem.model.base_kva
        curtailed = power.real - problem.controls.low.real * problem.model.base_kva
        return power.imag, np.where(curtailed > _CURTAILED * kva, -power.real, kva)

    def status(self) -> Status:
        text = "The model has no power flow at the measured load, so inverters give no vars."
        alarms = (Alarm("distributed_model", text),) if self._lost else ()
        return Status(alarms, {"disagreement_pu": float(self._buses.disagreement)})

    def _build(self, switching: Switching) -> Feeder:
        return Feeder.of(self._grid, switching).simplest().grounded()

    def _talk(self, problem: Problem, moment: Moment) -> None:
        buses, rounds = self._buses, self._rounds
        in_margin = _MARGIN_PRICE / max(len(problem.band.low), 1)
        firmness = Firmness(_LIMIT_PRICE, in_margin, self._margins_pu)
        if self._feeder is None:  # a cold start: news must first cross the feeder a few times
            rounds = max(rounds, _COLD_ROUNDS)
        if moment.feeder is not self._feeder:
            self._feeder, self._since = moment.feeder, 0
            current = moment.feeder.sweep.branch_currents(moment.flow)
            buses.lay_out(problem, moment.flow.voltage, current, moment.dispatch)
        elif self._since >= _RELINEARISE_ROUNDS:
            self._since = 0
            buses.linearise(problem)
        buses.exchange(problem, rounds, firmness)
        self._since += rounds
