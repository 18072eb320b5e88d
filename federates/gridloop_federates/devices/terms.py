"""What every adapter and emulator is told about the run."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from gridloop_federates.devices.ocpp_settings import OcppSettings
from gridloop_federates.messages.layout import Layout
from gridloop_feeders.model.ieee1547 import Ieee1547Settings


@dataclass(frozen=True)
class Terms:
    layout: Layout
    speed: float  # simulated seconds in a second of the wall clock
    lifetime_s: float  # of a setpoint, on the wall clock
    shadow: bool = False  # read, and write nothing
    lifetime_given: bool = False  # by the scenario; if not, a protocol may keep to a longer one
    ocpp: OcppSettings = dataclasses.field(default_factory=OcppSettings)
    state_folder: Path | None = None  # for what outlives a restart
    field: bool = False  # the devices' own terminals are on the feeder that is controlled
    ieee1547: Ieee1547Settings = dataclasses.field(default_factory=Ieee1547Settings)
    hertz: float = 60.0
    control_period_s: float = 1.0  # simulated time between the controller's messages

    @property
    def period_s(self) -> float:
        """Wall time between steps."""
        return self.layout.step_s / self.speed
