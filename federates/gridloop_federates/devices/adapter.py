"""What the loop asks of any protocol that reaches real devices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeVar

from gridloop_federates.devices.settings import DeviceEntry
from gridloop_federates.messages.layout import Layout
from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.chargers import Announcement
from gridloop_feeders.plant.device_reports import External

Entry = TypeVar("Entry", bound=DeviceEntry)
TroubleKind = Literal["absent", "slow", "asleep", "nonsense", "refused", "disobedient", "unsafe"]


@dataclass(frozen=True)
class Device:
    id: str
    kind: str  # "inverter", "battery", "charger" or "meter"
    index: int  # among the devices of its kind
    site: int
    rating: float  # kVA of an inverter, kW of the others
    most_kw: float = math.inf  # that an inverter is rated to produce
    kvar_range: tuple[float, float] = (-math.inf, math.inf)  # of an inverter; absorbed is positive


@dataclass(frozen=True)
class Link(Generic[Entry]):
    """A device of the scenario, with the `[[equipment]]` or `[[emulate]]` entry that names it."""

    device: Device
    entry: Entry
    phases: int = 1
    nominal_v: float = 230.0  # in the model, across one phase of the device
    rated_kw: float = 0.0  # the most active power; under `device.rating` for most inverters
    rated_kwh: float = 0.0  # of a battery
    delta: bool = False  # whether `nominal_v` is from line to line
    most_kvar: tuple[float, float] = (0.0, 0.0)  # that an inverter can supply, and absorb


@dataclass(frozen=True)
class Trouble:
    """What is wrong with a device now. It is an alarm for as long as it is reported.

    The controller also plans around a device that is `disobedient` or has `refused` its order.
    One that is `unsafe` obeys, but would not fall back by itself.
    """

    device: str
    kind: TroubleKind
    text: str  # follows the device's id: "does not answer at 127.0.0.1:502"


class DeviceAdapter(Protocol):
    """No call waits for a device. `now` is the monotonic clock."""

    def send(self, setpoints: Setpoints, valid_for_s: float) -> None:
        """Give each device its order, which it is to drop after this long on its own clock."""

    def ask(self, state: Measurement, available_kw: Vector, now: float) -> None:
        """Tell each device its simulated voltage and sun, and start to wait for its report."""

    def awaited(self, now: float) -> bool:
        """Return whether a device that is not silent has yet to report on the last step."""

    def reports(self, now: float) -> Matrix:
        """Return a row of `device_reports` for each of its devices."""

    def take_announcements(self) -> list[Announcement]:
        """Return the cars that have come and gone since the last call."""


class ProtocolAdapter(DeviceAdapter, Protocol):
    """Drives the equipment of one protocol, in a process of its own. Rows follow its links.

    The run waits a few seconds before its first step while `awaited` is true, and never later.
    """

    def volts(self, now: float) -> Vector:
        """Return the voltage that each device reads, as `Link.nominal_v` is taken, or NaN."""

    def ages_s(self, now: float) -> Vector:
        """Return the age of each device's newest reading, or NaN."""

    def troubles(self, now: float) -> list[Trouble]: ...

    def writes(self) -> dict[str, int]:
        """Return how many orders each device has been sent, by its id."""

    def close(self) -> None:
        """Hand the devices back to their own settings, within three seconds."""


class Emulator(Protocol):
    """Offers simulated devices to someone else's controller. No call waits."""

    def show(self, state: Measurement, available_kw: Vector, now: float) -> None:
        """Take the truth about the step that has just been solved."""

    def orders(self, now: float) -> Matrix:
        """Return a row of `outside_orders` for each of its links. What has expired is NaN."""

    def troubles(self, now: float) -> list[Trouble]: ...

    def close(self) -> None: ...


def external_devices(external: External, layout: Layout, sites: Sequence[Indices]) -> list[Device]:
    """List the external devices in the order of the plant's table of reports."""
    fleets = (layout.inverters, layout.batteries, layout.chargers)
    chosen = (external.inverters, external.batteries, external.chargers)
    kinds = ("inverter", "battery", "charger")
    return [
        Device(fleet.ids[i], kind, int(i), int(site[i]), fleet.rating[i])
        for kind, fleet, indices, site in zip(kinds, fleets, chosen, sites, strict=True)
        for i in indices
    ]
