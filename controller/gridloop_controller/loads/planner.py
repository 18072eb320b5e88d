"""Turns a request into a planning problem, and has a method solve it."""

import numpy as np

from gridloop_controller.base.control import Planner
from gridloop_controller.base.interfaces import Foresight
from gridloop_controller.forecast.arrivals import Arrivals
from gridloop_controller.forecast.interface import Forecaster
from gridloop_controller.forecast.windows import Windows
from gridloop_controller.loads.chargers import unheeding_kw
from gridloop_controller.loads.horizon import Horizon, Plan, PlanRequest
from gridloop_controller.loads.settings import PlanSettings
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.devices import deadline_rate_kw
from gridloop_feeders.model.grid import Grid

_POINTS = 20  # forecast points averaged in a slot


def whole_steps_s(length_s: float, step_s: float) -> float:
    return max(round(length_s / step_s), 1) * step_s


class LoadPlanner(Planner):
    def __init__(
        self,
        grid: Grid,
        settings: PlanSettings,
        foresight: Foresight,
        forecaster: Forecaster,
        method: Planner,
    ) -> None:
        self._settings, self._method, self._target = settings, method, foresight.target_kw
        self._end_s = grid.timeline.end_s
        self._slot_s = whole_steps_s(settings.slot, grid.timeline.step_s)
        self._forecaster = forecaster
        self._arrivals = Arrivals(grid, foresight)

    def warm_up(self) -> None:
        self._method.warm_up()

    def __call__(self, request: PlanRequest) -> Plan:
        self._forecaster.observe(*request.samples.T[:3])
        self._arrivals.observe(request.measurement.cars, request.measurement.time_s)
        start_s, slot_s = request.start_s, self._slot_s
        slots = self._slots(start_s)
        points_s = start_s + (np.arange(slots * _POINTS) + 0.5) * slot_s / _POINTS
        offset_kw = np.zeros(len(points_s))
        if self._target is not None:
            offset_kw -= self._target.at(points_s)[:, 0]
        if request.guidance is not None:
            offset_kw += request.guidance.offset_at(points_s)
        horizon = Horizon(
            request,
            slot_s,
            edges_s=start_s + np.arange(slots + 1) * slot_s,
            load_kw=_slot_means(self._forecaster.load_kw(points_s)),
            solar_kw=_slot_means(self._forecaster.solar_kw(points_s)),
            offset_kw=_slot_means(offset_kw),
            cars=self._cars(request).within(slots),
            expected=self._arrivals.expected(start_s, slot_s, slots),
        )
        return self._method(horizon)

    def _slots(self, start_s: float) -> int:
        length_s = float(self._settings.horizon)
        if self._settings.shrinking:
            length_s = min(length_s - start_s % length_s, self._end_s - start_s)
        return max(int(np.ceil(length_s / self._slot_s - 1e-6)), 1)

    def _cars(self, request: PlanRequest) -> Windows:
        measured, owed = request.measurement, request.remaining_kwh
        fallback_kw = deadline_rate_kw(measured.cars, owed, request.start_s)
        max_kw = np.where(measured.car_online > 0, request.most_kw, fallback_kw)
        stay_s = np.maximum(measured.cars.departure_s - request.start_s, 0)
        seen_kw = unheeding_kw(measured)
        max_kw = np.where(seen_kw > 0, seen_kw, max_kw)
        owed = np.maximum(owed, seen_kw * self._slot_s / 3600)
        charging_s = owed * 3600 / np.maximum(max_kw, 1e-9)
        end_s = np.minimum(np.maximum(stay_s - self._settings.finish_early, charging_s), stay_s)
        end_s = np.where(seen_kw > 0, charging_s, end_s)  # it draws now, and cannot be put off
        return Windows(
            np.zeros(len(owed)), end_s / self._slot_s, owed * 3600 / self._slot_s, max_kw
        )


def _slot_means(values: Vector) -> Vector:
    return values.reshape(-1, _POINTS).mean(axis=1)
