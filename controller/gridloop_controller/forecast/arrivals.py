"""The pseudo-load: cars still to come, with the windows that past sessions had."""

import numpy as np

from gridloop_controller.base.interfaces import Foresight, Learned
from gridloop_controller.forecast.usual_day import DAY_S
from gridloop_controller.forecast.windows import Windows
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.grid import Grid

_HOUR_S = 3600.0
_MEMORY_S = 14 * DAY_S
_STAYS_S = np.array([4, 8, 16]) * _HOUR_S  # cohorts are parted by hour of arrival and by these
_USUAL_STAY_S = 8 * _HOUR_S  # until a session has shown better
_USUAL_KW = 7.0
_SAME_TIME_S = 1.0  # protocols round a departure to the second


class PastSessions:
    """Two weeks of sessions, and the times at which one would have been seen; see `Learned`."""

    def __init__(self, learned: Learned) -> None:
        self.rows, self.watched_s = learned.sessions, learned.watched_s
        self._earlier_departures_s = self.rows[:, :2].sum(axis=1)
        self.until_s = np.nan

    def observe(self, cars: Plugged, time_s: float) -> None:
        if np.isnan(self.until_s):
            self.until_s, self.watched_s = time_s, np.vstack([self.watched_s, [time_s, time_s]])
        rows = np.column_stack([cars.arrival_s, cars.departure_s - cars.arrival_s, cars.energy_kwh])
        new = cars.arrival_s > self.until_s
        # After a restart, a charger tells again of the car that it has had all along.
        waiting_s = self._earlier_departures_s[self._earlier_departures_s > time_s]
        new[new] = ~(abs(cars.departure_s[new, None] - waiting_s) < _SAME_TIME_S).any(axis=1)
        self.rows, self.until_s = np.vstack([self.rows, rows[new]]), time_s
        self.rows = self.rows[self.rows[:, 0] >= (oldest_s := time_s - _MEMORY_S)]
        spans_s = np.vstack([self.watched_s[:-1], [self.watched_s[-1, 0], time_s]])
        self.watched_s = np.maximum(spans_s[spans_s[:, 1] >= oldest_s], oldest_s)

    def times_seen(self, time_s: Vector) -> Vector:
        """Return how often these times of day have been watched."""
        since_s, until_s = self.watched_s.T[:, :, None]
        return ((until_s - time_s) // DAY_S - (since_s - time_s) // DAY_S).sum(axis=0)


class Arrivals:
    """Expects each hour of the day to bring what it brought before."""

    def __init__(self, grid: Grid, foresight: Foresight) -> None:
        self._timeline = grid.timeline
        self._foresight = foresight
        self._seen = PastSessions(foresight.learned)
        self._max_kw = _USUAL_KW

    def observe(self, cars: Plugged, time_s: float) -> None:
        self._seen.observe(cars, time_s)
        if cars.max_kw.any():
            self._max_kw = float(np.median(cars.max_kw[cars.max_kw > 0]))

    def expected(self, start_s: float, slot_s: float, slots: int) -> Windows:
        """Return the cohorts that come after `start_s`. None of them draws in the first slot."""
        hour, stay_s, kwh, charging_s = self._cohorts()
        now_s = self._clock_s(start_s) % DAY_S
        days = np.arange(np.ceil((now_s + slots * slot_s) / DAY_S))
        opens_s = (hour * _HOUR_S + days[:, None] * DAY_S - now_s).ravel()
        stay_s, kwh, charging_s = np.tile([stay_s, kwh, charging_s], len(days))
        to_come = np.clip(opens_s / _HOUR_S + 1, 0, 1)
        arrival_s = opens_s + _HOUR_S * (1 - to_come / 2)
        start = np.maximum(arrival_s / slot_s, 1)
        energy = kwh * to_come * _HOUR_S / slot_s
        cohorts = Windows(start, start + stay_s / slot_s, energy, energy * slot_s / charging_s)
        return cohorts[(energy > 0) & (start < slots)].within(slots)

    def _cohorts(self) -> Matrix:
        """Return each cohort's hour of arrival, stay, energy a day, and time to charge."""
        arrival_s, stay_s, kwh, daily_kwh = self._sessions()
        hour = (arrival_s % DAY_S // _HOUR_S).astype(np.intp)
        cohort = hour * (len(_STAYS_S) + 1) + np.searchsorted(_STAYS_S, stay_s)
        # The cars of a cohort come over an hour, so even small ones cannot all charge at once.
        charging_s = np.minimum(np.maximum(kwh / self._max_kw, 1) * _HOUR_S, stay_s)
        energy = np.bincount(cohort, daily_kwh)
        used = np.flatnonzero(energy > 0)
        stay, charging = (
            np.bincount(cohort, daily_kwh * each)[used] / energy[used]
            for each in (stay_s, charging_s)
        )
        energy = energy[used].astype(float)
        if self._foresight.expected_kwh_per_day is not None and len(used):
            energy *= self._foresight.expected_kwh_per_day / energy.sum()
        return np.array([used // (len(_STAYS_S) + 1), stay, energy, np.maximum(charging, 1)])

    def _sessions(self) -> tuple[Vector, Vector, Vector, Vector]:
        """Return past sessions: time of day, stay, energy, and its part in an average day's."""
        known = self._foresight
        arrival_s, stay_s, kwh = known.history_arrival_s, known.history_stay_s, known.history_kwh
        if arrival_s is not None and stay_s is not None and kwh is not None:
            return arrival_s, stay_s, kwh, kwh / max(known.history_days, 1)
        arrival_s, stay_s, kwh = self._seen.rows.T
        daily_kwh = kwh / np.maximum(self._seen.times_seen(arrival_s), 1)
        # Hours that the run has not reached yet get an even part of the expected energy.
        hours_s = (np.arange(24) + 0.5) * _HOUR_S
        shift_s = self._clock_s(now_s := np.nan_to_num(self._seen.until_s)) - now_s
        unseen = hours_s[self._seen.times_seen(hours_s - shift_s) == 0]
        ones = np.ones(len(unseen))
        return (
            np.append(self._timeline.clock_s(arrival_s), unseen),
            np.append(stay_s, ones * _USUAL_STAY_S),
            np.append(kwh, ones * 2 * self._max_kw),
            np.append(daily_kwh, ones * (known.expected_kwh_per_day or 0) / 24),
        )

    def _clock_s(self, time_s: float) -> float:
        return float(self._timeline.clock_s(np.array([time_s]))[0])
