"""The terms of the `network` mode's program, apart from it so that cvxpy is imported late."""

from dataclasses import dataclass

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector
from gridloop_feeders.model.devices import Batteries


@dataclass(frozen=True, eq=False)
class Aim:
    """What the head power is judged by, in each period."""

    hours: Vector
    uneven_kw: Vector  # the base's distance above the level or target
    per_kwh: Vector
    demand_per_kw: float
    over_peak_kw: Vector  # the base's highest slot, less the peak that is already paid for


@dataclass(frozen=True, eq=False)
class Storage:
    batteries: Batteries
    max_kw: Vector  # 0 while silent
    stored_kwh: Vector
    ends: Indices  # the periods after which `final_kwh` must be in store


@dataclass(frozen=True, eq=False)
class LimitRows:
    """Limits: zones' and batteries' weighted power may not exceed `room_kw[limit, period]`."""

    zone_weight: Matrix
    battery_weight: Matrix
    room_kw: Matrix
    firm: Mask


@dataclass(frozen=True, eq=False)
class Solution:
    kwh: Matrix  # [group, period]
    short_kwh: Vector
    battery_kw: Matrix  # [battery, period]
