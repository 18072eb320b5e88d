"""The wall clock of a run: its pace, and the latency and lateness of every step."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from gridloop_federates.record.writer import LoopRow

_GIVE_UP_S = 1.0  # a paced step with no answer after this long is recorded without a latency
_SMALLEST_MS = 1e-3  # the latency histogram starts here,
_BINS_PER_E = 200  # has bins 0.5% wide,
_BINS = 4400  # and ends at an hour


class Pace:
    """When each step is due. Times count from one anchor, so errors do not add up."""

    def __init__(self, step_s: float, speed: float | str) -> None:
        self._step_s = step_s
        self.paused = False
        self.set_speed(speed, 0)

    def set_speed(self, speed: float | str, step: int, lead: int = 0) -> None:
        """Change the speed, and make `step` due `lead` periods from now."""
        self.speed = speed
        self.lockstep = isinstance(speed, str)
        self.period_s = 0.0 if isinstance(speed, str) else self._step_s / speed
        self._anchor = (time.perf_counter(), step - lead)

    def due(self, step: int) -> float:
        moment, anchored_step = self._anchor
        return moment + (step - anchored_step) * self.period_s


class Stopwatch:
    """Times each step from its start until its setpoints are back, in constant memory."""

    def __init__(self, write: Callable[[LoopRow], None]) -> None:
        self._write = write
        self._open: deque[tuple[int, float, float, float]] = deque()
        self._counts = [0] * _BINS
        self._longest_ms = self._latest_ms = 0.0
        self.missed = 0
        self.last_latency_ms = math.nan

    def start(self, step: int, started: float, due: float, deadline: float) -> None:
        """Open a step. With an infinite `deadline` it cannot be missed."""
        lateness_ms = max(started - due, 0.0) * 1e3
        self._latest_ms = max(self._latest_ms, lateness_ms)
        self._open.append((step, started, lateness_ms, deadline))
        while started - self._open[0][1] > _GIVE_UP_S:
            self._close(math.inf)

    def answered(self, step: int, arrived: float) -> None:
        while self._open and self._open[0][0] <= step:
            self._close(arrived if self._open[0][0] == step else math.inf)

    def overdue(self, now: float) -> int | None:
        """Return a step whose deadline has passed with no answer."""
        return next((step for step, _, _, deadline in self._open if deadline <= now), None)

    def finish(self) -> None:
        while self._open:
            step, started, lateness_ms, deadline = self._open[0]
            if deadline > time.perf_counter():  # the run was stopped first
                self._open[0] = (step, started, lateness_ms, math.inf)
            self._close(math.inf)

    def figures(self) -> dict[str, Any]:
        below = np.cumsum(self._counts)
        latency: dict[str, float | None] = dict.fromkeys(("p50", "p99", "max"))
        if below[-1]:
            for name, share in (("p50", 0.5), ("p99", 0.99)):
                middle = int(np.searchsorted(below, share * below[-1])) + 0.5
                latency[name] = min(_SMALLEST_MS * math.exp(middle / _BINS_PER_E), self._longest_ms)
            latency["max"] = self._longest_ms
        return {
            "missed_deadlines": self.missed,
            "latency_ms": latency,
            "lateness_max_ms": self._latest_ms,
        }

    def _close(self, arrived: float) -> None:
        step, started, lateness_ms, deadline = self._open.popleft()
        latency_ms, missed = math.nan, arrived > deadline
        if arrived < math.inf:
            self.last_latency_ms = latency_ms = max((arrived - started) * 1e3, _SMALLEST_MS)
            self._longest_ms = max(self._longest_ms, latency_ms)
            bin_ = int(math.log(latency_ms / _SMALLEST_MS) * _BINS_PER_E)
            self._counts[min(bin_, _BINS - 1)] += 1
        self.missed += missed
        self._write((step, latency_ms, lateness_ms, missed))
