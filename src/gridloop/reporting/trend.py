"""Series over time in bounded memory. Each bin keeps its extremes, so no peak is lost."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from gridloop_feeders.base.arrays import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Bins:
    """A row for each bin and a column for each series. `time_s` is that of a bin's first sample."""

    time_s: Vector
    low: Matrix
    high: Matrix
    total: Matrix
    count: Matrix

    @classmethod
    def of(cls, time_s: Vector, values: Matrix) -> "Bins":
        known = np.isfinite(values)
        values = np.where(known, values, np.nan).astype(float)
        return cls(time_s, values, values, np.where(known, values, 0.0), known.astype(float))

    @classmethod
    def joined(cls, parts: Sequence["Bins"]) -> "Bins":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Bins":
        return Bins(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def mean(self) -> Matrix:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    def merged(self, width_s: float) -> "Bins":
        first = first_of_each(self.time_s, width_s)
        if len(first) == len(self):
            return self
        return Bins(
            self.time_s[first],
            np.fmin.reduceat(self.low, first),
            np.fmax.reduceat(self.high, first),
            np.add.reduceat(self.total, first),
            np.add.reduceat(self.count, first),
        )


def first_of_each(time_s: Vector, width_s: float) -> np.ndarray:
    """Return the index of the first sample in each interval of this width."""
    interval = np.floor(time_s / width_s + 1e-6)  # k * step / step can fall just short of k
    return np.flatnonzero(np.diff(interval, prepend=-np.inf))


def width_for(span_s: float, step_s: float, most: int) -> float:
    """Return a bin width that is the step times a power of two, so that bins always nest."""
    return float(step_s * 2 ** np.ceil(np.log2(max(span_s / step_s / most, 1))))


class Trend:
    """Samples in time order. The newest `recent` stay as they are, and older ones are binned.

    Binning starts at twice `capacity` samples, so by default a day of seconds is kept whole.
    """

    def __init__(
        self, names: Sequence[str], step_s: float, capacity: int = 45_000, recent: int = 0
    ) -> None:
        self.names = list(names)
        self._step_s, self._capacity, self._recent = step_s, capacity, recent
        self._parts = [Bins.of(np.zeros(0), np.zeros((0, len(names))))]
        self._rows = 0

    def add(self, time_s: Vector, values: Matrix) -> None:
        self._parts.append(Bins.of(time_s, values))
        self._rows += len(time_s)
        if self._rows > 2 * self._capacity + self._recent:
            bins, old = self._all(), self._rows - self._recent
            width_s = width_for(bins.time_s[-1] - bins.time_s[0], self._step_s, self._capacity)
            self._parts = [bins[:old].merged(width_s), bins[old:]]
            self._rows = sum(map(len, self._parts))

    def window(self, start_s: float, end_s: float, most: int) -> Bins:
        """Return about `most` bins at most, with one sample beyond each end for lines to reach."""
        bins = self._all()
        first, last = bins.time_s.searchsorted([start_s, end_s], side="right")
        bins = bins[max(first - 1, 0) : last + 1]
        if len(bins) <= most:
            return bins
        return bins.merged(width_for(bins.time_s[-1] - bins.time_s[0], self._step_s, most))

    def every(self, width_s: float) -> Bins:
        return self._all().merged(width_s)

    def _all(self) -> Bins:
        if len(self._parts) > 1:
            self._parts = [Bins.joined(self._parts)]
        return self._parts[0]
