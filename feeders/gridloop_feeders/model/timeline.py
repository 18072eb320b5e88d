"""The steps of a run, and what the local clock reads at each."""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

import numpy as np

from gridloop_feeders.base.arrays import Vector

_CLOCK_CHANGES_S = 900  # every zone changes its clocks on a quarter of an hour in UTC


@dataclass(frozen=True)
class Timeline:
    """Step k is at `k * step_s` seconds after `start`. Every `time_s` counts from `start`.

    Attributes:
        start: The first step's time. Its UTC offset is fixed, so adding to it gives true instants.
        step_s: Time between steps.
        steps: Their number, or None for a run with no end.
        zone: The local clock's zone. Without one, that clock keeps the offset of `start`.
    """

    start: datetime
    step_s: float
    steps: int | None
    zone: tzinfo | None = None

    @property
    def end_s(self) -> float:
        return np.inf if self.steps is None else self.steps * self.step_s

    @property
    def start_clock_s(self) -> float:
        """The seconds after local midnight at which the run starts."""
        start = self.start
        return start.hour * 3600 + start.minute * 60 + start.second + start.microsecond / 1e6

    def moment(self, time_s: float) -> datetime:
        """Return the local date and time."""
        instant = self.start + timedelta(seconds=time_s)
        return instant if self.zone is None else instant.astimezone(self.zone)

    def clock_s(self, time_s: Vector) -> Vector:
        """Return the local clock, in seconds from the midnight before `start`, with its changes."""
        if self.zone is None:
            return self.start_clock_s + time_s
        epoch_s = self.start.timestamp()
        quarters, index = np.unique((epoch_s + time_s) // _CLOCK_CHANGES_S, return_inverse=True)
        moments = [self.moment(q * _CLOCK_CHANGES_S - epoch_s) for q in quarters.tolist()]
        offsets_s = np.array([_offset_s(moment) for moment in moments])
        return self.start_clock_s + time_s + offsets_s[index] - _offset_s(self.start)


def _offset_s(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()
