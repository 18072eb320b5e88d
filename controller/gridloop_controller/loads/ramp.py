"""Moves cars and batteries from what they draw to a new plan by degrees."""

import numpy as np

from gridloop_controller.loads.horizon import find_cars
from gridloop_controller.loads.planner import whole_steps_s
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.signals import Measurement

_TREADS = 60  # each moves under 2% of the change, and costs one working-out of the rates


class Ramp:
    def __init__(self, measured: Measurement, length_s: float, step_s: float) -> None:
        self._start, self._length_s = measured, length_s
        self.end_s = measured.time_s + length_s
        self.tread_s = whole_steps_s(length_s / _TREADS, step_s)

    def towards(
        self, cars: Plugged, car_kw: Vector, battery_kw: Vector, time_s: float
    ) -> tuple[Vector, Vector]:
        """Return the rates part of the way to these. A car that came meanwhile goes straight."""
        start, left = self._start, (self.end_s - time_s) / self._length_s
        found, at = find_cars(cars, start.cars)
        car_kw = car_kw.copy()
        car_kw[found] += left * np.nan_to_num(start.car_kw[at] - car_kw[found])
        return car_kw, battery_kw + left * np.nan_to_num(start.battery_kw - battery_kw)
