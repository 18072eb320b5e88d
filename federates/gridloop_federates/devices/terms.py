"""What every adapter and emulator is told about the run."""

from dataclasses import dataclass, field
from pathlib import Path

from gridloop_federates.devices.ocpp_settings import OcppSettings
from gridloop_federates.messages.layout import Layout


@dataclass(frozen=True)
class Terms:
    layout: Layout
    speed: float  # simulated seconds in a second of the wall clock
    lifetime_s: float  # of a setpoint, on the wall clock
    shadow: bool = False  # read, and write nothing
    lifetime_given: bool = False  # by the scenario; if not, a protocol may keep to a longer one
    ocpp: OcppSettings = field(default_factory=OcppSettings)
    state_folder: Path | None = None  # for what outlives a restart

    @property
    def period_s(self) -> float:
        """Wall time between steps."""
        return self.layout.step_s / self.speed
