"""The three paces that voltage control is designed for."""

from dataclasses import dataclass

from gridloop_feeders.model.curves import SETTLING_STEP_S, reading_period_s


@dataclass(frozen=True)
class Timing:
    step_s: float  # the simulator's
    period_s: float  # between the controller's messages
    delay_periods: int = 0  # of the link, beyond the loop's own one
    remote: bool = False  # some inverters take only kvar, so their law runs through the link

    @property
    def reading_s(self) -> float:
        """The time between two passes of the local law."""
        return self.period_s if self.remote else reading_period_s(self.step_s)

    @property
    def law_delay(self) -> int:
        """The passes by which the local law's answer is late."""
        return self.delay_periods if self.remote else 0

    @property
    def sees_the_law(self) -> bool:
        """Whether the controller gets a measurement for each pass, and so can tell a swing."""
        return self.remote or self.period_s == self.step_s < SETTLING_STEP_S
