"""What real chargers need between plans: deadlines, the minimum rate, and cars that draw less."""

import numpy as np

from gridloop_controller.loads.horizon import find_cars
from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.signals import Measurement

_CAR_LIMITED_SHARE = 0.95  # a car under this share of its setpoint has a limit of its own
_LEAST_SHARE = 0.05  # of its rating; a car that draws less has not started
_WAKING_S = 120.0  # for a real car to start, and for its charger's meter to show it
_PROBE = 1.1  # one held at that limit is offered this much more, so that a recovery shows


def urgent_kw(
    owed_kwh: Vector, most_kw: Vector, stay_s: Vector, hold_s: float, early_s: float
) -> Vector:
    """Return the least rate for the next `hold_s` that leaves each deadline within reach."""
    later_s = np.maximum(stay_s - (early_s + hold_s), 0)
    now_s = np.minimum(np.maximum(stay_s, 1e-6), hold_s)
    return np.minimum(np.maximum(owed_kwh * 3600 - most_kw * later_s, 0) / now_s, most_kw)


def unheeding_kw(measured: Measurement) -> Vector:
    """Return the draw of each car that follows no setpoint, as when its charger disobeys, or 0."""
    return np.where((measured.car_online == 0) & (measured.car_kw > 0), measured.car_kw, 0.0)


def round_to_minimum(kw: Vector, min_kw: Vector, urgent: Mask) -> Vector:
    """Turn rates below the chargers' minimum into that minimum or nothing, keeping their total."""
    low = np.flatnonzero((kw > 0) & (kw < min_kw))
    if not len(low):
        return kw
    low = low[np.argsort(-kw[low] / min_kw[low] - urgent[low], kind="stable")]
    on = urgent[low] | (min_kw[low].cumsum() - min_kw[low] / 2 <= kw[low].sum())
    kw = kw.copy()
    kw[low] = min_kw[low] * on
    return kw


class CarLimits:
    """Learns the most that each car really takes, from what it drew of what it was offered."""

    def __init__(self, cars: Plugged, earlier: "CarLimits | None") -> None:
        self._cars = cars
        self.most_kw = cars.max_kw.copy()
        self._offered_kw = np.zeros(len(cars))  # the least since the last look
        self._idle_since_s = np.full(len(cars), np.inf)  # though it is offered power
        if earlier is not None:
            found, at = find_cars(cars, earlier._cars)
            self.most_kw[found] = np.minimum(earlier.most_kw[at], cars.max_kw[found])
            self._offered_kw[found] = earlier._offered_kw[at]
            self._idle_since_s[found] = earlier._idle_since_s[at]

    def look(self, measurement: Measurement, step_s: float) -> None:
        cars, drawn_kw = self._cars, measurement.car_kw
        car_limited = drawn_kw < _CAR_LIMITED_SHARE * self._offered_kw
        idle = car_limited & (drawn_kw < _LEAST_SHARE * cars.max_kw)
        since_s = np.minimum(self._idle_since_s, measurement.time_s)
        self._idle_since_s = np.where(idle, since_s, np.inf)
        if car_limited.any():
            car_limited &= ~idle | (measurement.time_s - since_s >= _WAKING_S)
            car_limited &= (measurement.car_remaining_kwh > 1e-6) & (measurement.car_online > 0)
            car_limited &= cars.departure_s > measurement.time_s + step_s
            taken_kw = np.maximum(drawn_kw, _LEAST_SHARE * cars.max_kw)
            self.most_kw[car_limited] = taken_kw[car_limited]
        np.copyto(self.most_kw, cars.max_kw, where=drawn_kw > self.most_kw * (1 + _PROBE) / 2)
        self._offered_kw.fill(np.inf)

    def probing(self, kw: Vector) -> Vector:
        """Return the rates, raised a little for cars held at a limit of their own."""
        return np.minimum(np.where(kw > 0.999 * self.most_kw, kw * _PROBE, kw), self._cars.max_kw)

    def offer(self, kw: Vector) -> None:
        np.minimum(self._offered_kw, kw, out=self._offered_kw)
