"""Adds the latest schedule of taps and capacitors to each message, and asks for the next."""

from dataclasses import replace

import numpy as np

from gridloop_controller.base.control import Control
from gridloop_controller.base.interfaces import Outlook
from gridloop_controller.forecast.interface import Forecaster
from gridloop_controller.forecast.usual_day import SAMPLE_S
from gridloop_controller.taps.planner import TapPlan, TapPlanner, TapRequest
from gridloop_controller.voltage.settings import CommandedSettings
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import DEAD_PU
from gridloop_feeders.model.signals import Measurement, Setpoints

_SOONEST_S = 120.0  # a voltage outside its limits brings a new schedule forward, but not closer


class TapSchedule(Control):
    """Before the first schedule and after the last, the relays stay in charge."""

    def __init__(self, grid: Grid, settings: CommandedSettings, forecaster: Forecaster) -> None:
        self.planner = TapPlanner(grid, settings, forecaster)
        self._served, self._limits_pu = grid.served, grid.limits_pu
        self._interval_s = float(settings.interval)
        self._plan: TapPlan | None = None
        self._samples: list[tuple[float, float, float]] = []
        self._asked_s = self._sampled_s = -np.inf
        self._switched = b""

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        if (low_pu, high_pu) != self._limits_pu:
            self._limits_pu, self._asked_s = (low_pu, high_pu), -np.inf

    def command(self, m: Measurement, setpoints: Setpoints, outlook: Outlook | None) -> None:
        self._outlook, self._planned_battery_kw = outlook, setpoints.battery_kw
        if m.time_s >= self._sampled_s + SAMPLE_S:
            self._sampled_s = m.time_s
            self._samples.append((m.time_s, m.base_load_kw, m.available_kw.sum()))
        if m.switched.tobytes() != self._switched:  # the schedule was made for another feeder
            self._switched, self._plan, self._asked_s = m.switched.tobytes(), None, -np.inf
        if (plan := self._plan) is None or m.time_s >= plan.edges_s[-1]:
            return
        period = max(int(plan.edges_s.searchsorted(m.time_s, "right")) - 1, 0)
        setpoints.taps, setpoints.capacitors = plan.taps[period], plan.capacitors[period]
        setpoints.battery_kw = setpoints.battery_kw + plan.battery_kw[period]
        if (later := setpoints.schedule) is not None:
            setpoints.schedule = replace(
                later, battery_kw=later.battery_kw + plan.battery_kw[period]
            )

    def request(self, measurement: Measurement, effective_s: float) -> TapRequest | None:
        waited_s = measurement.time_s - self._asked_s + 1e-6
        if waited_s < self._interval_s:
            if waited_s < _SOONEST_S:
                return None
            pu, (low_pu, high_pu) = measurement.voltage_pu[self._served], self._limits_pu
            if not ((pu > high_pu) | ((pu < low_pu) & (pu > DEAD_PU))).any():
                return None
        self._asked_s, samples, self._samples = measurement.time_s, self._samples, []
        return TapRequest(
            start_s=effective_s,
            measurement=measurement,
            samples=np.reshape(samples, (-1, 3)),
            limits_pu=self._limits_pu,
            outlook=self._outlook,
            planned_battery_kw=self._planned_battery_kw,
        )

    def adopt(self, plan: TapPlan) -> None:
        self._plan = plan
