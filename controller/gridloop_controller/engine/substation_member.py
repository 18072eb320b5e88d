"""A feeder's part in substation coordination: it reports its outlook, and takes guidance."""

from collections.abc import Callable
from dataclasses import dataclass

from gridloop_controller.base.control import Control
from gridloop_controller.base.interfaces import Guidance, Outlook
from gridloop_feeders.model.signals import Measurement


@dataclass(frozen=True)
class Report:
    round: int
    outlook: Outlook | None


class SubstationMember(Control):
    """Asks once in each interval. The coordinator stands where a planner would."""

    def __init__(
        self,
        interval_s: float,
        outlook: Callable[[], Outlook | None],
        guide: Callable[[Guidance], None],
    ) -> None:
        self._interval_s, self._outlook, self._guide = interval_s, outlook, guide
        self._round = -1

    def request(self, measurement: Measurement, effective_s: float) -> Report | None:
        present = int((measurement.time_s + 1e-9) // self._interval_s)
        if present == self._round:
            return None
        self._round = present
        return Report(present, self._outlook())

    def adopt(self, plan: Guidance | None) -> None:
        if plan is not None:
            self._guide(plan)
