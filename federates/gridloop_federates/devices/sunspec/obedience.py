"""Compares what a device does with what it has accepted."""

import math
from collections import deque

_TOLERANCE = 0.05  # of the rating: IEEE 1547's least accuracy for measured watts and vars
_LASTING = 0.5  # of the settling time, beyond that time, so that one odd reading blames no one
# A device that is planned around gets no order that could clear it, so it is tried again.
_FIRST_RETRY_S = 60.0
_LONGEST_RETRY_S = 900.0


class Obedience:
    """Watches one quantity. A device may be anywhere between the orders of its settling time."""

    def __init__(self, rating: float, settling_s: float) -> None:
        self._tolerance, self._settling_s = _TOLERANCE * rating, settling_s
        self._asked: deque[tuple[float, float, float]] = deque()
        self._wrong_since = self._retry_at = math.inf
        self._retry_s, self._stuck_at = _FIRST_RETRY_S, math.nan
        self.fault: tuple[float, float] | None = None  # what it does, and the nearest that it may

    def watch(self, now: float, reading: float, allowed: tuple[float, float] | None) -> None:
        """Take in a reading, with the least and most that the order in force allows, if any."""
        asked = self._asked
        if now >= self._retry_at:
            self.fault, self._retry_at = None, math.inf
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        if allowed is None or math.isnan(reading):
            asked.clear()
            self._wrong_since = math.inf
            return
        asked.append((now, *allowed))
        while len(asked) > 1 and asked[1][0] <= now - self._settling_s:
            asked.popleft()
        nearest = min(max(reading, min(a[1] for a in asked)), max(a[2] for a in asked))
        if abs(reading - nearest) <= self._tolerance:
            self._wrong_since = math.inf
            if self.fault and abs(reading - self._stuck_at) > self._tolerance:
                self.fault, self._retry_at, self._retry_s = None, math.inf, _FIRST_RETRY_S
        elif asked[0][0] <= now - self._settling_s:
            self._wrong_since = min(self._wrong_since, now)
            if now - self._wrong_since >= _LASTING * self._settling_s:
                self.fault, self._stuck_at = (reading, nearest), reading
                self._retry_at = now + self._retry_s
