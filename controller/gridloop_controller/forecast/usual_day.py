"""Causal forecasts of a feeder's total load and solar power."""

from datetime import timedelta

import numpy as np

from gridloop_controller.base.interfaces import Foresight
from gridloop_feeders.base.arrays import Mask, Matrix, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.timeline import Timeline

DAY_S = 86400.0
_DAYS_KEPT = 7
BIN_S = 300.0
SAMPLE_S = 30.0  # between the measurements that a forecaster is given
_BRIDGED_S = 3600.0  # a gap up to this long is filled by a line; so is one of three samples
_LOAD_FADES_S = 4 * 3600.0  # how long the present error says something about the future
_CLOUD_FADES_S = 1800.0
_WEATHER_FADES_S = 3 * 3600.0
_USUAL_NOON = 0.65  # of the rating; over a twelve-hour day that is a capacity factor of 21%
_USUAL_SWING = 0.2  # of a mixed feeder's load about its daily mean
_USUAL_PEAK_S = 17 * 3600.0  # the local time of that swing's top


def clear_sky(
    timeline: Timeline, time_s: Vector, latitude_deg: float | None, longitude_deg: float | None
) -> Vector:
    """Return the sine of the sun's elevation over its value at noon.

    With no place given, the day lasts twelve hours and its noon is at 12:00 standard time.
    """
    start = timeline.moment(0)
    shift = (start.dst() or timedelta()).total_seconds()
    if longitude_deg is not None:
        shift = (start.utcoffset() or timedelta()).total_seconds() - 240 * longitude_deg
    days = (timeline.start_clock_s + time_s - shift) / DAY_S
    offset = 0.0
    if latitude_deg is not None:
        season = 2 * np.pi * (start.timetuple().tm_yday + days[0] + 284) / 365
        declination = np.radians(23.45) * np.sin(season)
        offset = np.tan(np.radians(latitude_deg)) * np.tan(declination)
    return np.maximum(offset - np.cos(2 * np.pi * days), 0) / max(offset + 1, 1e-9)


class RecentDays:
    """A week of one measured quantity, as five-minute means."""

    def __init__(self, earlier: Matrix | None = None) -> None:
        """`earlier` has rows of a time and a value."""
        self._bins: dict[int, tuple[float, float, int]] = {}  # sums of time and value, and a count
        self.time_s = self.value = np.zeros(0)
        if earlier is not None:
            self.add(*earlier.T)

    def add(self, time_s: Vector, value: Vector) -> None:
        for time, sample in zip(time_s.tolist(), value.tolist(), strict=True):
            if np.isfinite(sample):
                times, total, count = self._bins.get(int(time // BIN_S), (0.0, 0.0, 0))
                self._bins[int(time // BIN_S)] = times + time, total + sample, count + 1
        if self._bins:
            oldest = max(self._bins) - (_DAYS_KEPT + 0.5) * DAY_S / BIN_S
            self._bins = {key: sums for key, sums in sorted(self._bins.items()) if key >= oldest}
            times, totals, counts = np.array(list(self._bins.values())).T
            self.time_s, self.value = times / counts, totals / counts

    def earlier_days(self, time_s: Vector) -> tuple[Vector, Vector]:
        """Return the sum of the values at these times of day on earlier days, and their number."""
        if not len(self.time_s):
            return np.zeros(len(time_s)), np.zeros(len(time_s))
        first = np.maximum(np.ceil((time_s - self.time_s[-1]) / DAY_S), 1)
        then = time_s - DAY_S * (first + np.arange(_DAYS_KEPT)[:, None])
        known = (then >= self.time_s[0]) & ~self._in_a_gap(then)
        return (np.interp(then, self.time_s, self.value) * known).sum(axis=0), known.sum(axis=0)

    def lately(self, values: Vector, memory_s: float) -> float:
        """Return a mean of `values`, one for each bin, that forgets over `memory_s`."""
        if not len(values):
            return 0.0
        return float(np.average(values, weights=np.exp((self.time_s - self.time_s[-1]) / memory_s)))

    def _in_a_gap(self, time_s: Matrix) -> Mask:
        """A straight line across the hours that nobody watched would be no usual day."""
        apart_s = np.diff(self.time_s, prepend=self.time_s[0])
        longest_s = max(_BRIDGED_S, 3 * float(np.median(apart_s)))
        after = np.minimum(np.searchsorted(self.time_s, time_s), len(apart_s) - 1)
        return (apart_s[after] > longest_s) & (time_s < self.time_s[after])


class UsualDayForecaster:
    """Takes the user's forecast, or else the usual day, and corrects it by the present error."""

    def __init__(
        self,
        grid: Grid,
        foresight: Foresight,
        latitude_deg: float | None = None,
        longitude_deg: float | None = None,
    ) -> None:
        self._timeline, self._foresight = grid.timeline, foresight
        self._latitude_deg, self._longitude_deg = latitude_deg, longitude_deg
        self._load_kw, self._solar_kw = grid.network.loads.kw, grid.inverters.kw
        self._load = RecentDays(foresight.learned.load_kw)
        self._solar = RecentDays(foresight.learned.solar_kw)

    def observe(self, time_s: Vector, load_kw: Vector, solar_kw: Vector) -> None:
        self._load.add(time_s, load_kw)
        self._solar.add(time_s, solar_kw)

    def load_kw(self, time_s: Vector) -> Vector:
        """Return the load, losses included, at these ascending future times."""
        seen = self._load
        if (trace := self._foresight.load) is not None:
            usual = trace.total_at(time_s, self._load_kw)
            errors = seen.value - trace.total_at(seen.time_s, self._load_kw)
            error = seen.lately(errors, BIN_S / 2)
        elif not len(seen.time_s):
            return np.full(len(time_s), self._load_kw.sum())
        else:
            # Times of day that were never seen follow a usual shape, joined to what was.
            times = np.append(seen.time_s[-1], time_s)
            total, days = seen.earlier_days(times)
            if not days[0]:
                total[0], days[0] = seen.value[-1], 1
            known = days > 0
            phase = 2 * np.pi * (self._timeline.clock_s(times) - _USUAL_PEAK_S) / DAY_S
            shape = 1 + _USUAL_SWING * np.cos(phase)
            size = total[known] / days[known] / shape[known]
            usual = shape[1:] * np.interp(time_s, times[known], size)
            error = seen.value[-1] - total[0] / days[0]
        return usual + error * np.exp((time_s[0] - time_s) / _LOAD_FADES_S)

    def solar_kw(self, time_s: Vector) -> Vector:
        """Return the available solar power at these ascending future times."""
        seen, rating = self._solar, self._solar_kw.sum()
        if rating == 0:
            return np.zeros(len(time_s))
        usual = self._usual_solar_kw(time_s)
        if not len(seen.time_s):
            return usual
        past = self._usual_solar_kw(seen.time_s)
        doubt = 0.05 * rating  # dawn says little about the day
        weather = (seen.lately(seen.value, 7200) + doubt) / (seen.lately(past, 7200) + doubt)
        cloud = seen.lately(seen.value - weather * past, 2 * BIN_S)
        ahead = time_s - time_s[0]
        forecast = usual * (1 + (weather - 1) * np.exp(-ahead / _WEATHER_FADES_S))
        forecast += cloud * np.exp(-ahead / _CLOUD_FADES_S)
        return np.clip(forecast, 0, np.maximum(usual, rating))

    def _usual_solar_kw(self, time_s: Vector) -> Vector:
        if (trace := self._foresight.solar) is not None:
            return trace.total_at(time_s, self._solar_kw)
        sky = clear_sky(self._timeline, time_s, self._latitude_deg, self._longitude_deg)
        total, days = self._solar.earlier_days(time_s)
        return (total + _USUAL_NOON * self._solar_kw.sum() * sky) / (days + 1)
