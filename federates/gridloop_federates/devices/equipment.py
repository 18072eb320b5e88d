"""All of a feeder's equipment and emulated devices, whatever their protocols. No call waits."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridloop_federates.devices.adapter import Link, Trouble
from gridloop_federates.devices.field_meters import FieldMeters, Source
from gridloop_federates.devices.hosting import HostedProtocol
from gridloop_federates.devices.mqtt_devices import PLAUSIBLE
from gridloop_federates.devices.protocols import EMULATED, EQUIPMENT, Scheme, scheme_of
from gridloop_federates.devices.settings import EmulateEntry, EquipmentEntry
from gridloop_federates.devices.terms import Terms
from gridloop_feeders.base.arrays import Indices, Matrix
from gridloop_feeders.model.signals import Alarm, Setpoints
from gridloop_feeders.plant.device_reports import KVAR, KW, REPORT_COLUMNS
from gridloop_feeders.plant.interface import Outside, Reading
from gridloop_feeders.plant.outside_orders import ORDER_COLUMNS

_FIRST_REPORTS_S = 5.0  # the most that the first step waits for the devices to be found
_UNHEEDING = ("disobedient", "refused")


@dataclass(frozen=True, eq=False)
class EquipmentSpec:
    terms: Terms
    links: list[Link[EquipmentEntry]]  # the devices, then any meters
    rows: Indices  # of those devices in the plant's table of reports,
    report_rows: int  # which also has the devices on MQTT
    emulated: list[Link[EmulateEntry]]  # in the order of the plant's table of outside orders
    sources: list[Source] = field(default_factory=list)  # of a field plant's points

    @property
    def topics(self) -> list[str]:
        return list(dict.fromkeys(s.meter.topic for s in self.sources if s.meter is not None))


class Equipment:
    """`note` takes the kind and the text of an event for the record."""

    def __init__(self, spec: EquipmentSpec, note: Callable[[str, str], None]) -> None:
        self._spec, self._note = spec, note
        self.meters = FieldMeters(spec.sources, spec.links)
        self.alarms: list[Alarm] = []
        self._closed = False
        self._troubled: set[str] = set()
        self._ever_heard = np.zeros(len(spec.links), bool)
        self._under_orders = np.zeros(len(spec.emulated), bool)
        self._row_of = {
            link.device.id: int(r) for link, r in zip(spec.links, spec.rows, strict=False)
        }
        self._most_kva = PLAUSIBLE * np.array([link.device.rating for link in spec.links])
        with ExitStack() as starting:
            self._adapters = self._host(spec.links, EQUIPMENT, starting)
            self._emulators = self._host(spec.emulated, EMULATED, starting)
            for hosted, _ in self._adapters + self._emulators:
                hosted.wait_until_started()
            starting.pop_all()

    def wait_for_first_reports(self) -> None:
        until = time.perf_counter() + _FIRST_REPORTS_S
        while (now := time.perf_counter()) < until and any(
            (snapshot := hosted.snapshot(now)) and snapshot.awaited for hosted, _ in self._adapters
        ):
            time.sleep(0.02)

    def send(self, setpoints: Setpoints, until: float) -> None:
        """Pass on setpoints that expire at this time of the monotonic clock."""
        for hosted, _ in () if self._spec.terms.shadow else self._adapters:
            hosted.tell("setpoints", setpoints, until)

    def show(self, reading: Reading) -> None:
        for hosted, _ in self._adapters + self._emulators if reading.converged else ():
            hosted.tell("state", reading.state, reading.sun_kw)

    def fill(self, outside: Outside, now: float) -> None:
        """Add what the devices last said, and bring `alarms` up to date."""
        spec, troubles = self._spec, list[Trouble]()
        table = np.full((len(spec.links), REPORT_COLUMNS), np.nan)
        volts, ages_s = np.full((2, len(spec.links)), np.nan)
        for hosted, at in self._adapters:
            outside.announcements = [*outside.announcements, *hosted.take_announcements()]
            if (snapshot := hosted.snapshot(now)) is None:
                troubles += _cut_off(hosted)
            else:
                table[at], volts[at], ages_s[at] = snapshot.table, snapshot.volts, snapshot.ages_s
                troubles += snapshot.troubles
        troubles += self._drop_implausible(table)
        self._ever_heard |= ~np.isnan(table[:, KW])
        if len(spec.rows):
            outside.reports = np.full((spec.report_rows, REPORT_COLUMNS), np.nan)
            outside.reports[spec.rows] = table[: len(spec.rows)]
            unheeding = (self._row_of.get(t.device) for t in troubles if t.kind in _UNHEEDING)
            outside.unheeding = sorted({row for row in unheeding if row is not None})
        if spec.sources:
            outside.metered = self.meters.read(table, volts, ages_s, now, troubles)
        if spec.emulated:
            outside.orders = self._outside_orders(now, troubles)
        self._troubled.update(trouble.device for trouble in troubles)
        self.alarms = [
            Alarm(f"{t.kind}:{t.device}", f"{t.device} {t.text}", {"device": t.device})
            for t in troubles
        ]

    def figures(self) -> dict[str, Any]:
        writes = {name: n for hosted, _ in self._adapters for name, n in hosted.writes().items()}
        heard = zip(self._spec.links, self._ever_heard, strict=True)
        never = [link.device.id for link, was in heard if not was] + self.meters.never_heard()
        totals = {"equipment_writes": sum(writes.values()), "equipment_never_heard": len(never)}
        if not self._closed:  # until then the summary is published several times a second
            return totals
        each = {"writes": writes, "never_heard": never, "troubled": sorted(self._troubled)}
        return totals | {"equipment": each}

    def close(self) -> None:
        self._closed = True
        for hosted, _ in self._adapters + self._emulators:
            hosted.ask_to_stop()
        for hosted, _ in self._adapters + self._emulators:
            hosted.close()

    def _host(
        self, links: Sequence[Link[Any]], schemes: Mapping[str, Scheme], starting: ExitStack
    ) -> list[tuple[HostedProtocol, Indices]]:
        """Start a process for each protocol. Return each with the places of its links."""
        places, scheme_by_protocol = defaultdict(list), {}
        for place, link in enumerate(links):
            scheme = scheme_of(link.entry.url, link.device.kind, schemes)
            places[scheme.protocol].append(place)
            scheme_by_protocol[scheme.protocol] = scheme
        found = []
        for protocol, at in places.items():
            own, scheme = [links[place] for place in at], scheme_by_protocol[protocol]
            hosted = HostedProtocol(scheme, own, self._spec.terms, emulates=schemes is EMULATED)
            starting.callback(hosted.close)
            found.append((hosted, np.array(at)))
        return found

    def _drop_implausible(self, table: Matrix) -> list[Trouble]:
        kva, troubles = np.hypot(table[:, KW], np.nan_to_num(table[:, KVAR])), []
        for place in np.flatnonzero(kva > self._most_kva):
            device = self._spec.links[place].device
            text = (
                f"reports {kva[place]:,.6g} kVA, but is rated {device.rating:g} in the scenario. "
                "Correct its rating, or the unit of its reading"
            )
            troubles.append(Trouble(device.id, "nonsense", text))
            table[place] = np.nan
        return troubles

    def _outside_orders(self, now: float, troubles: list[Trouble]) -> Matrix:
        emulated = self._spec.emulated
        orders = np.full((len(emulated), ORDER_COLUMNS), np.nan)
        for hosted, at in self._emulators:
            if (snapshot := hosted.snapshot(now)) is None:
                troubles += _cut_off(hosted)
            else:
                orders[at] = snapshot.table
                troubles += snapshot.troubles
        under_orders = ~np.isnan(orders).all(axis=1)
        for place in np.flatnonzero(under_orders != self._under_orders):
            what = "follows an outside controller" if under_orders[place] else "is ours again"
            self._note("outside_order", f"{emulated[place].device.id} {what}")
        self._under_orders = under_orders
        return orders


def _cut_off(hosted: HostedProtocol) -> list[Trouble]:
    text = f"is out of reach: the process of the {hosted.name} has stopped"
    return [Trouble(link.device.id, "absent", text) for link in hosted.links]
