"""What every adapter and emulator is told about the run."""

from dataclasses import dataclass

from gridloop_federates.messages.layout import Layout


@dataclass(frozen=True)
class Terms:
    layout: Layout
    speed: float  # simulated seconds in a second of the wall clock
    lifetime_s: float  # of a setpoint, on the wall clock
    shadow: bool = False  # read, and write nothing

    @property
    def period_s(self) -> float:
        """Wall time between steps."""
        return self.layout.step_s / self.speed
