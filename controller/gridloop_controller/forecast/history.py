"""What the forecasts learn from, gathered so that a later controller can start from it."""

import math

import numpy as np

from gridloop_controller.base.interfaces import Learned
from gridloop_controller.forecast.arrivals import PastSessions
from gridloop_controller.forecast.usual_day import BIN_S, SAMPLE_S, RecentDays
from gridloop_feeders.model.signals import Measurement


class History:
    """It learns in every mode, also in one that makes no forecast."""

    def __init__(self, learned: Learned) -> None:
        self._load, self._solar = RecentDays(learned.load_kw), RecentDays(learned.solar_kw)
        self._sessions = PastSessions(learned)
        self._samples: list[tuple[float, float, float]] = []
        self._sample_at_s = self._news_at_s = -math.inf

    def observe(self, m: Measurement) -> bool:
        """Learn from a measurement. Return whether it is time to ask for `learned` again."""
        if m.time_s < self._sample_at_s:
            return False
        self._sample_at_s = m.time_s + SAMPLE_S
        self._samples.append((m.time_s, m.base_load_kw, m.available_kw.sum()))
        self._sessions.observe(m.cars, m.time_s)
        return m.time_s >= self._news_at_s

    def learned(self) -> Learned:
        if self._samples:
            time_s, load_kw, solar_kw = np.array(self._samples).T
            self._load.add(time_s, load_kw)
            self._solar.add(time_s, solar_kw)
            self._samples, self._news_at_s = [], time_s[-1] + BIN_S
        return Learned(
            load_kw=np.column_stack([self._load.time_s, self._load.value]),
            solar_kw=np.column_stack([self._solar.time_s, self._solar.value]),
            sessions=self._sessions.rows,
            watched_s=self._sessions.watched_s,
        )
