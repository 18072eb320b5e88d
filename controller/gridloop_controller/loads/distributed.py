"""Charging by a broadcast signal and each car's own projection (Gan, 2015, Algorithms 1 and 2)."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridloop_controller.base.control import Planner
from gridloop_controller.forecast.windows import TurnTaking, Windows, project
from gridloop_controller.loads.horizon import Horizon, Plan, carry_over, make_plan
from gridloop_controller.loads.settings import PlanSettings
from gridloop_feeders.base.arrays import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Round:
    schedule_kw: Matrix  # [car, slot]
    pseudo_kw: Vector
    signal_kw: Vector  # the total for each car, which the coordinator broadcasts next


def negotiate(
    base_kw: Vector, cars: Windows, expected: Windows, start_kw: Matrix, delay: int = 0
) -> Iterator[Round]:
    """Yield the rounds without end. With no `expected` load this is Algorithm 1.

    With a `delay`, the cars hear signals from 0 to `delay` rounds old, and the step is divided by
    2 * delay + 1, which keeps a gradient method with such delays convergent (Remark 2.2).
    """
    count, slots = start_kw.shape
    width = max(int(np.ceil(cars.end.max(initial=0))), 1)
    caps = cars.caps_kw(width)
    pseudo = TurnTaking(expected, slots)
    ages = np.arange(count) % (delay + 1)
    heard: deque[Vector] = deque(maxlen=delay + 1)

    def broadcast(schedule: Matrix) -> Round:
        known_kw = base_kw + schedule.sum(axis=0)
        pseudo_kw = pseudo.sweep(known_kw)
        signal = (known_kw + pseudo_kw) / max(count, 1)
        heard.appendleft(signal[:width])
        return Round(schedule, pseudo_kw, signal)

    latest = broadcast(start_kw)
    while True:
        step = np.array(heard)[np.minimum(ages, len(heard) - 1)] / (2 * delay + 1)
        schedule = np.zeros((count, slots))
        schedule[:, :width] = project(latest.schedule_kw[:, :width] - step, caps, cars.energy)
        yield (latest := broadcast(schedule))


class Distributed(Planner):
    """Negotiates each plan. A car starts from the schedule that it had."""

    def __init__(self, settings: PlanSettings) -> None:
        self._settings = settings
        self._last: tuple[Horizon, Matrix] | None = None

    def __call__(self, horizon: Horizon) -> Plan:
        settings = self._settings
        start_kw: Matrix = np.zeros((len(horizon.cars), horizon.slots))
        if self._last is not None:
            start_kw = carry_over(*self._last, horizon)[1]
        rounds = negotiate(
            horizon.base_kw, horizon.cars, horizon.expected, start_kw, settings.delay_rounds
        )
        latest, count = next(rounds), 1
        while count < settings.rounds:
            before, latest, count = latest, next(rounds), count + 1
            if np.linalg.norm(latest.signal_kw - before.signal_kw) <= settings.tolerance_kw:
                break
        self._last = horizon, latest.schedule_kw
        added_kw = latest.schedule_kw.sum(axis=0) + latest.pseudo_kw
        return replace(make_plan(horizon, latest.schedule_kw, added_kw), figures={"rounds": count})
