"""What the loop asks of any protocol that reaches real devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from gridloop_federates.messages.layout import Layout
from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.chargers import Announcement
from gridloop_feeders.plant.device_reports import External


@dataclass(frozen=True)
class Device:
    id: str
    kind: str  # "inverter", "battery" or "charger"
    index: int  # among the devices of its kind
    site: int
    rating: float  # kVA of an inverter, kW of the others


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
