"""What the control engine and its methods tell each other."""

from dataclasses import dataclass, field

import numpy as np

from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.signals import Alarm
from gridloop_feeders.model.trace import Trace


@dataclass(frozen=True)
class Status:
    """What a method tells the operator. Offered as `status()`, and read every few steps."""

    alarms: tuple[Alarm, ...] = ()
    figures: dict[str, float] = field(default_factory=dict)

    def __or__(self, other: "Status") -> "Status":
        return Status((*self.alarms, *other.alarms), self.figures | other.figures)


@dataclass(frozen=True)
class Outlook:
    """The present plan's view of the head, as the mean of each slot."""

    time_s: Vector  # start of each slot
    forecast_kw: Vector  # load less solar
    plan_kw: Vector  # with chargers and batteries


@dataclass(frozen=True, eq=False)
class Guidance:
    """The substation's word to one feeder. The last slot's values hold on beyond it."""

    time_s: Vector  # start of each slot
    offset_kw: Vector  # the feeder flattens its head power plus this
    limit_kw: Vector | None  # its share of the limit
    expires_s: float

    def offset_at(self, time_s: Vector) -> Vector:
        return slot_values(self.time_s, self.offset_kw, time_s)

    def limit_at(self, time_s: Vector) -> Vector:
        if self.limit_kw is None:
            return np.full(len(time_s), np.inf)
        return slot_values(self.time_s, self.limit_kw, time_s)


@dataclass(frozen=True, eq=False)
class Learned:
    """What an earlier controller observed. Times before this run's start are negative.

    Attributes:
        load_kw: Rows of a time, and the feeder's mean load around it.
        solar_kw: The same for the available solar power.
        sessions: Rows of a car's arrival, its stay in seconds, and the kWh that it asked for.
        watched_s: Rows of the first and last time of each span in which arrivals were seen.
    """

    load_kw: Matrix = field(default_factory=lambda: np.zeros((0, 2)))
    solar_kw: Matrix = field(default_factory=lambda: np.zeros((0, 2)))
    sessions: Matrix = field(default_factory=lambda: np.zeros((0, 3)))
    watched_s: Matrix = field(default_factory=lambda: np.zeros((0, 2)))


@dataclass(frozen=True, eq=False)
class Foresight:
    """What the controller knows in advance about the future. All of it is optional."""

    load: Trace | None = None
    solar: Trace | None = None
    target_kw: Trace | None = None  # a head power to track instead of a flat one
    perfect: bool = False  # a forecast above is the run's own trace
    history_arrival_s: Vector | None = None  # past sessions: seconds after local midnight,
    history_stay_s: Vector | None = None  # how long they stayed,
    history_kwh: Vector | None = None  # and what they took
    history_days: float = 0.0
    expected_kwh_per_day: float | None = None
    learned: Learned = field(default_factory=Learned)


def slot_values(starts_s: Vector, values: Vector, time_s: Vector) -> Vector:
    return values[np.maximum(np.searchsorted(starts_s, time_s + 1e-6, "right") - 1, 0)]
