"""Fills in unmetered voltages and watches the topology, as far as `[meters]` asks."""

from typing import Protocol

from gridloop_controller.base.interfaces import Status
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.model.signals import Measurement


class Observer(Protocol):
    def step(self, measurement: Measurement) -> Measurement:
        """Return the measurement that the methods are to act on."""

    def status(self) -> Status: ...


class AsMetered:
    def step(self, measurement: Measurement) -> Measurement:
        return measurement

    def status(self) -> Status:
        return Status()


def build_observer(grid: Grid, meters: MeterSettings, seed: int) -> Observer:
    if not meters.complete:  # the estimator watches the topology itself
        from gridloop_controller.estimation.estimator import Estimator

        return Estimator(grid, meters, seed)
    if meters.watches_topology:
        from gridloop_controller.estimation.topology import TopologyWatch

        return TopologyWatch(grid, meters, seed)
    return AsMetered()
