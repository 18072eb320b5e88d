"""Cuts the rates that cars and batteries wish for down to what the network's limits leave."""

from typing import NamedTuple

import numpy as np

from gridloop_controller.loads.chargers import unheeding_kw
from gridloop_controller.loads.headroom import Headroom
from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.model.devices import Batteries, deadline_rate_kw
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.model.storage import possible_kw

_OVER_KW = 0.5  # a firm limit may be passed by this much before a car's deadline gives way


class Wish(NamedTuple):
    """Rates before the network's limits are applied, and how far each car can yield."""

    car_kw: Vector
    battery_kw: Vector
    least_kw: Vector  # for the deadline to stay within reach
    slack_s: Vector
    planned: Mask


def hold_limits(
    headroom: Headroom,
    room_kw: Vector,
    measured: Measurement,
    wish: Wish,
    units: Batteries,
    hold_s: float,
) -> tuple[Vector, Vector, bool]:
    """Cut what can wait, then call on batteries. If a firm limit needs more, cut newcomers.

    Return the rates of the cars and the batteries, and whether that last resort was needed.
    A device that follows no setpoint counts with what it is seen to draw, and the others yield.
    """
    cars, owed = measured.cars, measured.car_remaining_kwh
    car_kw, silent = wish.car_kw, measured.car_online == 0
    seen_kw, steered = unheeding_kw(measured), measured.battery_online > 0
    if silent.any():
        fallback_kw = deadline_rate_kw(cars, owed, measured.time_s) * (owed > 0)
        car_kw = np.where(silent, np.where(seen_kw > 0, seen_kw, fallback_kw), car_kw)
    battery_kw = np.where(steered, wish.battery_kw, np.nan_to_num(measured.battery_kw))
    site, kw = np.append(cars.site, units.site), np.append(car_kw, battery_kw)
    if headroom.excess_kw(room_kw, site, kw).max() <= 1e-3:
        return wish.car_kw, wish.battery_kw, False
    least_kw = np.maximum(wish.least_kw, cars.min_kw * (wish.least_kw > 1e-6))
    least_kw = np.where(silent, car_kw, least_kw)
    lowest_kw = possible_kw(units, measured.battery_kwh, -units.kw, hold_s / 3600)
    lowest_kw = np.where(steered, lowest_kw, battery_kw)
    slack_s = np.append(np.maximum(wish.slack_s, 1), np.zeros(len(units)))
    kw = headroom.trim(room_kw, site, kw, np.append(least_kw, lowest_kw), slack_s)
    firm_kw = np.where(headroom.firm, np.maximum(room_kw, 0), np.inf)
    if last_resort := bool(headroom.excess_kw(firm_kw, site, kw).max() > _OVER_KW):
        least_kw = np.append(least_kw * (wish.planned | silent), lowest_kw)
        kw = headroom.trim(firm_kw, site, kw, least_kw, slack_s)
    car_kw, battery_kw = np.split(kw, [len(cars)])
    car_kw = np.where(seen_kw > 0, wish.car_kw, np.where(car_kw < cars.min_kw, 0, car_kw))
    return car_kw, np.where(steered, battery_kw, wish.battery_kw), last_resort
