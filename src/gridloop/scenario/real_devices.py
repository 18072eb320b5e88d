"""All that a scenario has outside the program: devices on MQTT, equipment, meters, emulation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridloop.scenario.case import Case
from gridloop.scenario.equipment import (
    emulated_links,
    equipment_links,
    is_shadow,
    keeps_the_wall_clock,
)
from gridloop.scenario.field import FieldPoints, field_notes, field_points
from gridloop_federates.devices.adapter import Device, Link, external_devices
from gridloop_federates.devices.equipment import EquipmentSpec
from gridloop_federates.devices.ocpp.security import check_ocpp
from gridloop_federates.devices.settings import EmulateEntry
from gridloop_federates.devices.terms import Terms
from gridloop_federates.messages.layout import Layout
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import did_you_mean, listing
from gridloop_feeders.model.devices import Inverters
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.plant.device_reports import External


@dataclass(frozen=True, eq=False)
class RealDevices:
    case: Case
    external: External  # on MQTT or as equipment
    field: FieldPoints
    emulated: list[Link[EmulateEntry]]

    @classmethod
    def of(cls, case: Case, problems: Problems) -> "RealDevices":
        if case.scenario.control.voltage == "model" and keeps_the_wall_clock(case.scenario):
            what = '"model" leaves the devices to OpenDSS, so it suits no [[equipment]], '
            what += "[[emulate]] or field plant."
            problems.add(case.path, "control.voltage", what, 'Choose a mode such as "ieee1547".')
        links = equipment_links(case, problems)
        external = _external(case, {link.device.id for link in links}, problems)
        emulated = emulated_links(case, external, problems)
        urls = [link.entry.url for link in links] + [link.entry.url for link in emulated]
        check_ocpp(case.scenario.ocpp, urls, case.path, problems)
        return cls(case, external, field_points(case, links, problems), emulated)

    @property
    def in_the_field(self) -> bool:
        return self.case.scenario.feeder.plant == "field"

    @property
    def meters(self) -> MeterSettings:
        given, network = self.case.scenario.meters, self.case.world.grid.network
        return self.field.meter_settings(given, network) if self.in_the_field else given

    def notes(self) -> Iterator[str]:
        scenario = self.case.scenario
        if keeps_the_wall_clock(scenario) and scenario.time.speed == 1:
            yield "Equipment keeps the wall clock, so this runs in real time."
        if is_shadow(scenario):
            yield "It runs in shadow: nothing is sent to equipment until control.shadow = false."
        if self.in_the_field:
            yield from field_notes(self.case, self.external, self.field)

    def on_mqtt(self, layout: Layout) -> dict[int, Device]:
        """Return those devices by their rows in the plant's table of reports."""
        linked = {link.device.id for link in self.field.links}
        return {
            row: _rated(d, self.case.world.grid.inverters) if d.kind == "inverter" else d
            for row, d in enumerate(self._devices(layout))
            if d.id not in linked
        }

    def equipment(self, layout: Layout) -> EquipmentSpec | None:
        scenario, links = self.case.scenario, self.field.links
        control, speed = scenario.control, scenario.time.speed
        if speed == "max" or not keeps_the_wall_clock(scenario):  # a replay is in lockstep
            return None
        terms = Terms(
            layout=layout,
            speed=speed,
            lifetime_s=control.lifetime_s(layout.step_s) / speed,
            shadow=layout.shadow,
            lifetime_given=control.setpoint_lifetime is not None,
            ocpp=scenario.ocpp,
            field=layout.field,
            hertz=self.case.world.grid.network.frequency_hz,
            ieee1547=control.ieee1547,
            control_period_s=control.interval_steps(layout.step_s) * layout.step_s,
        )
        row_of = {device.id: row for row, device in enumerate(self._devices(layout))}
        return EquipmentSpec(
            terms=terms,
            links=links,
            rows=np.array(
                [row_of[k.device.id] for k in links if k.device.kind != "meter"], np.intp
            ),
            report_rows=len(self.external),
            emulated=self.emulated,
            sources=self.field.sources,
        )

    def _devices(self, layout: Layout) -> list[Device]:
        grid, sessions = self.case.world.grid, self.case.world.sessions
        sites = [grid.inverters.site, grid.batteries.site, sessions.site]
        return external_devices(self.external, layout, sites)


def _rated(device: Device, inverters: Inverters) -> Device:
    i = device.index
    kvar_range = -float(inverters.max_supplied_kvar[i]), float(inverters.max_absorbed_kvar[i])
    most_kw = float(min(inverters.kw[i], inverters.max_kw[i]))
    return replace(device, most_kw=most_kw, kvar_range=kvar_range)


def _external(case: Case, linked: set[str], problems: Problems) -> External:
    grid, sessions = case.world.grid, case.world.sessions
    named = set(case.scenario.external.devices)
    fleets = (grid.inverters.ids, grid.batteries.ids, sessions.ids)
    known = [name for ids in fleets for name in ids]
    for name in sorted(named.difference(known)):
        remedy = did_you_mean(name, known, "Give the id of an inverter, a battery or a charger.")
        problems.add(case.path, "external.devices", f"there is no device {name!r}.", remedy)
    if taken := sorted(named & case.run_by_model):
        what = f'under control.voltage = "model", OpenDSS itself runs {listing(taken)}.'
        problems.add(case.path, None, what, "Choose another mode for a run with real devices.")
    named |= linked
    named.update(sessions.ids[i] for i in np.flatnonzero(np.isinf(sessions.arrival_s)))
    return External(*(np.flatnonzero([name in named for name in ids]) for ids in fleets))
