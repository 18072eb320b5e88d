"""Lets the cars answer a cloud between plans, each at the level at which that pays."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector

_MARGIN_KW = 1e-3


@dataclass(frozen=True, eq=False)
class Merit:
    """For a plan's first period. Levels are of the total that the plan flattens."""

    other_kw: float  # the part of that total which is neither load, solar nor cars
    trend_kw_per_s: float  # of load less solar, as forecast
    levels_kw: Matrix  # [2, car]: above the first it pays to wait, below the second to hurry
    ranked: Matrix  # [3, period]: the level, start and end of the periods, lowest level first

    def car_levels(
        self, planned: Mask, at: Indices, departure_s: Vector, charging_s: Vector
    ) -> Matrix:
        """Return every car's levels. A newcomer's is that of the lowest periods that fill it."""
        levels = np.empty((2, len(planned)))
        levels[:, planned] = self.levels_kw[:, at]
        if len(at) < len(planned):
            new = ~planned
            level, start_s, end_s = self.ranked
            open_s = np.maximum(np.minimum(departure_s[new, None], end_s) - start_s, 0)
            needed = (open_s.cumsum(axis=1) < charging_s[new, None]).sum(axis=1)
            levels[:, new] = level[np.minimum(needed, len(level) - 1)]
        return levels

    def adjust(
        self, net_kw: float, kw: Vector, least_kw: Vector, most_kw: Vector, levels_kw: Matrix
    ) -> Vector:
        """Return the rates, moved within their bounds for a load less solar of `net_kw`."""
        beside_kw = net_kw + self.other_kw
        kw = kw - _shed(beside_kw + kw.sum(), levels_kw[0], kw - least_kw)
        return kw + _shed(-beside_kw - kw.sum(), -levels_kw[1], most_kw - kw)


def merit_order(
    edges_s: Vector,
    total_kw: Vector,
    other_kw: float,
    trend_kw_per_s: float,
    rate_kw: Matrix,
    most_kw: Matrix,
    movable: Mask | bool = True,
) -> Merit:
    """Read the levels off a plan: `rate_kw[car, period]`, and `most_kw`, 0 once a car has left.

    A car waits above the lowest level at which it could make up for it, and hurries below the
    highest level at which it is to charge later.
    """
    later_kw, spare_kw = total_kw[1 : rate_kw.shape[1]], (most_kw - rate_kw)[:, 1:]
    wait = np.where(spare_kw > _MARGIN_KW, later_kw, np.inf).min(axis=1, initial=np.inf)
    hurry = np.where(rate_kw[:, 1:] > _MARGIN_KW, later_kw, -np.inf).max(axis=1, initial=-np.inf)
    # Among equals, the car with most room to spare is the first to wait and the last to hurry.
    slack = spare_kw.sum(axis=1) / np.maximum(most_kw[:, 0], _MARGIN_KW) / len(total_kw)
    levels = (
        np.where(movable, [wait, hurry], [[np.inf], [-np.inf]]) - 1e-3 * np.ptp(total_kw) * slack
    )
    ranked = np.array([total_kw, edges_s[:-1], edges_s[1:]])[:, total_kw.argsort(kind="stable")]
    return Merit(other_kw, trend_kw_per_s, levels, ranked)


def _shed(total_kw: float, level_kw: Vector, room_kw: Vector) -> Vector:
    """Return what each gives up of its room, lowest level first, until the total meets a level."""
    shed = np.zeros(len(level_kw))
    chosen = ((level_kw < total_kw) & (room_kw > 0)).nonzero()[0]
    if len(chosen):
        chosen = chosen[level_kw[chosen].argsort(kind="stable")]
        room = room_kw[chosen]
        left_kw = total_kw - (room.cumsum() - room) - level_kw[chosen]
        shed[chosen] = np.minimum(np.maximum(left_kw, 0), room)
    return shed
