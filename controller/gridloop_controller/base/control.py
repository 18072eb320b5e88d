"""The base of every control method. Each hook does nothing until a method overrides it."""

from abc import ABC, abstractmethod
from typing import Any

from gridloop_controller.base.interfaces import Guidance, Outlook, Status
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.curves import InverterCurves
from gridloop_feeders.model.signals import LoadSchedule, Measurement


class Planner(ABC):
    """Slow work that is done off the step's path, perhaps in another process.

    A planner, its requests and its plans can be pickled. It may keep state between calls, and
    gives the same plans for the same requests. It raises when it cannot make a plan.
    """

    @abstractmethod
    def __call__(self, request: Any) -> Any: ...

    def warm_up(self) -> None:  # noqa: B027 - a hook
        """Do the slow first work, such as imports, before the clock starts."""


class Control:
    """One with a `planner` has at most one of its requests under way at a time."""

    planner: Planner | None = None

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        """Hold this voltage band from now on."""

    def status(self) -> Status:
        return Status()

    def request(self, measurement: Measurement, effective_s: float) -> Any | None:
        """Return a request for a plan that will act from `effective_s`, or None if none is due."""
        return None

    def adopt(self, plan: Any) -> None:
        """Take the plan into use: at `effective_s`, or later if it was late in a paced run."""


class VoltageControl(Control, ABC):
    """Sets the inverters."""

    curves: InverterCurves | None = None  # for those that follow curves, as of the last `step`

    @abstractmethod
    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        """Return each inverter's kvar (absorbing is positive) and the most kW it may produce."""


class LoadControl(Control, ABC):
    """Sets the chargers and batteries."""

    @abstractmethod
    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        """Return the kW of each of `measurement.cars`, and of each battery."""

    def schedule(self) -> LoadSchedule | None:
        """Return how the last step's rates go on until the next message."""
        return None

    def newcomer_kw(self) -> Vector | None:
        """Return what cars that arrive before the next message may draw at each site."""
        return None

    def outlook(self) -> Outlook | None:
        return None

    def guide(self, guidance: Guidance) -> None:
        """Plan with the substation's guidance until it expires."""
