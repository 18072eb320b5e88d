"""Scripted faults of the link between controller and devices, in simulated time."""

import heapq
import math
import random
from collections.abc import Sequence
from typing import Generic, TypeVar

from gridloop_feeders.plant.events import LinkDelay, LinkEvent, LinkLoss, LinkOutage, Schedule

T = TypeVar("T")


class FaultyLink(Generic[T]):
    """Loses and delays what is sent in answer to each step. The same seed loses the same steps."""

    def __init__(self, events: Sequence[LinkEvent], step_s: float, seed: int) -> None:
        self._events, self._step_s, self._seed = events, step_s, seed
        self._on_the_way: list[tuple[int, int, T]] = []
        self.schedule = Schedule(events)

    @property
    def down(self) -> bool:
        return any(isinstance(event, LinkOutage) for event in self.schedule.active)

    def send(self, step: int, item: T) -> None:
        delay_s, time_s = 0.0, step * self._step_s + 1e-9
        for number, event in enumerate(self._events):
            if event.at <= time_s < event.end_s:
                if isinstance(event, LinkDelay):
                    delay_s += event.delay
                elif not isinstance(event, LinkLoss) or self._draw(number, step) < event.fraction:
                    return
        due = step + 1 + delay_steps(delay_s, self._step_s)
        heapq.heappush(self._on_the_way, (due, step, item))

    def arrived(self, step: int) -> T | None:
        """Return the newest of what has come through by the start of this step."""
        newest = None
        while self._on_the_way and self._on_the_way[0][0] <= step:
            _, sent, item = heapq.heappop(self._on_the_way)
            if newest is None or sent > newest[0]:
                newest = (sent, item)
        return newest[1] if newest else None

    def _draw(self, number: int, step: int) -> float:
        return random.Random(f"{self._seed} {number} {step}").random()


def delay_steps(delay_s: float, step_s: float) -> int:
    return math.ceil(delay_s / step_s - 1e-9)
