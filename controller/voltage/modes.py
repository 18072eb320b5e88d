"""Builds the voltage control that a scenario names."""

import numpy as np

from gridloop.controller.interfaces import Status, VoltageControl
from gridloop.controller.settings import ControlSettings
from gridloop.feeders.arrays import Vector
from gridloop.feeders.grid import Grid
from gridloop.feeders.ieee1547 import Ieee1547
from gridloop.feeders.signals import Measurement


class Off:
    """Unity power factor, and no curtailment."""

    def __init__(self, grid: Grid) -> None:
        self._answer = np.zeros(len(grid.inverters)), grid.inverters.kva

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        return self._answer

    def status(self) -> Status:
        return Status(figures={"loop_gain": 0.0})


class Standard(Off):
    def __init__(self, grid: Grid, control: ControlSettings) -> None:
        self._site = grid.inverters.site
        self._law = Ieee1547(control.ieee1547, grid.inverters, grid.timeline.step_s)

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        m = measurement
        return self._law.step(m.site_pu[self._site], m.available_kw, np.nan_to_num(m.inverter_kvar))


def build_voltage_control(
    mode: str, grid: Grid, control: ControlSettings, delay_steps: int = 0
) -> VoltageControl:
    return Off(grid) if mode == "off" else Standard(grid, control)


def certify(mode: str, grid: Grid, control: ControlSettings, delay_steps: int = 0) -> None:
    return None
