"""What an operator can ask of a running loop."""

from typing import Annotated, Literal

import msgspec

from gridloop_controller.loads.settings import LoadMode
from gridloop_controller.voltage.settings import VoltageMode

_Pu = Annotated[float, msgspec.Meta(ge=0.5, le=1.5)]
_Power = Annotated[float, msgspec.Meta(ge=-1e9, le=1e9)]
_Name = Annotated[str, msgspec.Meta(max_length=1000)]


class _Command(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="action"):
    pass


class Pause(_Command, frozen=True, tag="pause"):
    pass


class Resume(_Command, frozen=True, tag="resume"):
    pass


class SetSpeed(_Command, frozen=True, tag="speed"):
    speed: Literal["max"] | Annotated[float, msgspec.Meta(ge=0.001, le=1e9)]


class SetMode(_Command, frozen=True, tag="mode"):
    loads: LoadMode | None = None
    voltage: VoltageMode | None = None


class SetLimits(_Command, frozen=True, tag="limits"):
    low_pu: _Pu
    high_pu: _Pu


class Override(_Command, frozen=True, tag="override"):
    """Hold one device for a time. An inverter's `kw` is negative: it then produces no more."""

    device: _Name
    duration_s: Annotated[float, msgspec.Meta(gt=0, le=7 * 86400)]
    kw: _Power | None = None
    kvar: _Power | None = None


class Release(_Command, frozen=True, tag="release"):
    """End a device's override early."""

    device: _Name


class SafeState(_Command, frozen=True, tag="safe_state"):
    """Send every device to its fallback, or take control back."""

    on: bool = True


class Acknowledge(_Command, frozen=True, tag="acknowledge"):
    alarm: _Name


ClockCommand = Pause | Resume | SetSpeed
Command = ClockCommand | SetMode | SetLimits | Override | Release | SafeState | Acknowledge


class Refused(ValueError):
    """A command cannot be carried out. The message says why."""
