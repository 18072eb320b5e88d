"""Real-time valley filling with a pseudo-load (Gan, 2015, problem 3.11), and its open-loop twin."""

from dataclasses import replace

import numpy as np

from gridloop_controller.base.control import Planner
from gridloop_controller.forecast.windows import TurnTaking, Windows
from gridloop_controller.loads.aggregate import aggregate, fill, share_out
from gridloop_controller.loads.horizon import Horizon, Plan, carry_over, make_plan
from gridloop_controller.loads.merit import Merit, merit_order
from gridloop_feeders.base.arrays import Matrix, Vector

_MOST_ENTRIES = 5_000_000  # a vast fleet's plan lists only its first slots


def flatten(
    base_kw: Vector, cars: Windows, expected: Windows, listed: int | None = None, sweeps: int = 6
) -> tuple[Matrix, Vector, Matrix]:
    """Return the cars' schedules for the first `listed` slots, their total, and the cohorts'.

    The pseudo-load and the cars take turns. The cars have the last, so their schedules are exactly
    optimal beside the pseudo-load that is returned.
    """
    slots = len(base_kw)
    fleet = aggregate(cars.energy, cars.max_kw, cars.end, slots)
    pseudo = TurnTaking(expected, slots)
    cars_kw = np.zeros(slots)
    for _ in range(sweeps):
        pseudo_kw = pseudo.sweep(base_kw + cars_kw)
        group_kw = fill(base_kw + pseudo_kw, fleet)
        before, cars_kw = cars_kw, group_kw.sum(axis=0)
        if not len(expected) or np.abs(cars_kw - before).max() <= 1e-3 * cars_kw.max():
            break
    return share_out(fleet, group_kw, listed or slots, slice(None)), cars_kw, pseudo.power_kw


def plan_flat(horizon: Horizon) -> Plan:
    listed = min(horizon.slots, max(_MOST_ENTRIES // max(len(horizon.cars), 1), 3))
    mean_kw, cars_kw, pseudo_kw = flatten(horizon.base_kw, horizon.cars, horizon.expected, listed)
    added_kw = cars_kw + pseudo_kw.sum(axis=0)
    return replace(
        make_plan(horizon, mean_kw, added_kw), merit=flat_merit(horizon, mean_kw, added_kw)
    )


def flat_merit(horizon: Horizon, mean_kw: Matrix, added_kw: Vector) -> Merit:
    total_kw, caps_kw = horizon.base_kw + added_kw, horizon.cars.caps_kw(mean_kw.shape[1])
    other_kw, trend = horizon.offset_kw[0], horizon.trend_kw_per_s
    return merit_order(horizon.edges_s, total_kw, other_kw, trend, mean_kw, caps_kw)


class Flatten(Planner):
    def __call__(self, horizon: Horizon) -> Plan:
        return plan_flat(horizon)


class Static(Planner):
    """Open loop: a slot keeps the first forecast made for it, and a car its first schedule."""

    def __init__(self) -> None:
        self._last: tuple[Horizon, Vector, Matrix] | None = None

    def __call__(self, horizon: Horizon) -> Plan:
        base_kw = horizon.base_kw
        settled = np.zeros(len(horizon.cars), bool)
        mean_kw: Matrix = np.zeros((len(horizon.cars), horizon.slots))
        if self._last is not None:
            earlier, earlier_kw, schedules = self._last
            times = horizon.edges_s[:-1]
            known = times < earlier.edges_s[-1]
            base_kw[known] = np.interp(times[known], earlier.edges_s[:-1], earlier_kw)
            settled, mean_kw = carry_over(earlier, schedules, horizon)
            settled &= horizon.request.measurement.cars.departure_s <= earlier.edges_s[-1]
        settled_kw = mean_kw[settled].sum(axis=0)
        mean_kw[~settled], new_kw, pseudo_kw = flatten(
            base_kw + settled_kw, horizon.cars[~settled], horizon.expected
        )
        self._last = horizon, base_kw, mean_kw
        return make_plan(horizon, mean_kw, settled_kw + new_kw + pseudo_kw.sum(axis=0))
