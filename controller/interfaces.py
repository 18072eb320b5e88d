"""The seams between the control engine and its methods."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from gridloop.feeders.arrays import Vector
from gridloop.feeders.signals import Alarm, Measurement
from gridloop.feeders.trace import Trace


class VoltageControl(Protocol):
    """Sets the inverters at every step. A user's own class needs only `step`."""

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        """Return each inverter's kvar (absorbing is positive) and the most kW it may produce."""


@dataclass(frozen=True)
class Status:
    """What a method tells the operator. Offered as `status()`, and read every few steps."""

    alarms: tuple[Alarm, ...] = ()
    figures: dict[str, float] = field(default_factory=dict)


class Planner(Protocol):
    """Slow work that is done off the step's path, perhaps in another process.

    A planner, its requests and its plans can be pickled. It may keep state between calls, and
    gives the same plans for the same requests. It raises when it cannot make a plan.
    """

    def __call__(self, request: Any) -> Any: ...


class Asking(Protocol):
    """Asks for slow answers. At most one of its requests is under way at a time."""

    def request(self, measurement: Measurement, effective_s: float) -> Any | None:
        """Return a request for a plan that will act from `effective_s`, or None if none is due."""

    def adopt(self, plan: Any) -> None:
        """Take the plan into use: at `effective_s`, or later if it was late in a paced run."""


class Planned(Asking, Protocol):
    """A method whose answers come from its own planner."""

    @property
    def planner(self) -> Planner: ...


@dataclass(frozen=True)
class Outlook:
    """The present plan's view of the head, as the mean of each slot."""

    time_s: Vector  # start of each slot
    forecast_kw: Vector  # load less solar
    plan_kw: Vector  # with chargers and batteries


class LoadControl(Protocol):
    """Sets chargers and batteries at every step. It may also be `Planned`."""

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        """Return the kW of each of `measurement.cars`, and of each battery."""


@dataclass(frozen=True, eq=False)
class Foresight:
    """What the user has told the controller about the future. All of it is optional."""

    load: Trace | None = None
    solar: Trace | None = None
    target_kw: Trace | None = None  # a head power to track instead of a flat one
    perfect: bool = False  # a forecast above is the run's own trace
    history_arrival_s: Vector | None = None  # past sessions: seconds after local midnight,
    history_stay_s: Vector | None = None  # how long they stayed,
    history_kwh: Vector | None = None  # and what they took
    history_days: float = 0.0
    expected_kwh_per_day: float | None = None
