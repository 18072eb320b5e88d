"""Ties each `[[equipment]]` and `[[emulate]]` entry to its device, or says what is wrong."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from gridloop.scenario.case import Case
from gridloop.scenario.schema import Scenario
from gridloop_federates.devices.adapter import Device, Link
from gridloop_federates.devices.protocols import EMULATED, EQUIPMENT, Scheme, scheme_of
from gridloop_federates.devices.settings import EmulateEntry, EquipmentEntry
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import did_you_mean
from gridloop_feeders.plant.device_reports import External

KINDS = ("inverter", "battery", "charger")


def keeps_the_wall_clock(scenario: Scenario) -> bool:
    return bool(scenario.equipment or scenario.emulate or scenario.feeder.plant == "field")


def is_shadow(scenario: Scenario) -> bool:
    shadow = scenario.control.shadow
    return scenario.feeder.plant == "field" if shadow is None else shadow


def paced(scenario: Scenario) -> Scenario:
    """Lockstep would have to wait for devices, whose timers run on the wall clock."""
    if scenario.time.speed != "max" or not keeps_the_wall_clock(scenario):
        return scenario
    return msgspec.structs.replace(scenario, time=msgspec.structs.replace(scenario.time, speed=1.0))


def equipment_links(case: Case, problems: Problems) -> list[Link[EquipmentEntry]]:
    """Return the devices in the order of the plant's reports, and then the meters."""
    links = _links(case, "equipment", case.scenario.equipment, EQUIPMENT, problems)
    for name in sorted({link.device.id for link in links} & set(case.scenario.external.devices)):
        what = f"{name!r} is in [[equipment]] too."
        problems.add(case.path, "external.devices", what, "That key is for MQTT: leave it out.")
    return links


def emulated_links(case: Case, real: External, problems: Problems) -> list[Link[EmulateEntry]]:
    links = _links(case, "emulate", case.scenario.emulate, EMULATED, problems)
    real_of = dict(zip(KINDS, (real.inverters, real.batteries, real.chargers), strict=True))
    for device in (link.device for link in links):
        if case.scenario.feeder.plant == "field" or device.index in real_of[device.kind]:
            what = f"{device.id!r} is a real device, so there is nothing to emulate."
            remedy = "Name a simulated inverter, battery or charging session."
            problems.add(case.path, "[[emulate]]", what, remedy)
    return links


def chosen(links: Sequence[Link[Any]]) -> External:
    devices = [link.device for link in links]
    return External(*(np.array([d.index for d in devices if d.kind == k], np.intp) for k in KINDS))


def _links(
    case: Case, key: str, entries: Sequence[Any], schemes: Mapping[str, Scheme], problems: Problems
) -> list[Link[Any]]:
    grid = case.world.grid
    fleets = zip(KINDS, (grid.inverters, grid.batteries, case.world.sessions), strict=True)
    known = {name: (kind, i) for kind, f in fleets if entries for i, name in enumerate(f.ids)}
    links: dict[str, Link[Any]] = {}
    addresses: dict[object, str] = {}
    for number, entry in enumerate(entries, 1):
        name, place = entry.device, f"[[{key}]] {number} ({entry.device})"
        is_meter = isinstance(entry, EquipmentEntry) and entry.meter_at is not None
        if name in links or (is_meter and name in known):
            problems.add(case.path, place, "that id is taken.", "Give each device one entry.")
            continue
        if not is_meter and name not in known:
            remedy = did_you_mean(
                name, known, "Give the id of an inverter, a battery or a charger."
            )
            problems.add(case.path, place, f"there is no device {name!r}.", remedy)
            continue
        meter = Link(Device(name, "meter", number, site=-1, rating=math.inf), entry)
        link = meter if is_meter else _link(case, *known[name], entry)
        try:
            address = scheme_of(entry.url, link.device.kind, schemes).parse(entry.url)
        except ValueError as error:
            shown = entry.url if "@" not in entry.url else "the URL"  # it may hold a password
            problems.add(case.path, place, f"{shown} cannot be used.", str(error))
            continue
        if (other := addresses.get(address)) is not None and not _may_share(links[other], link):
            what = f"its URL is that of {other!r} too."
            problems.add(case.path, place, what, "Give each device a unit or a port of its own.")
        addresses.setdefault(address, name)
        if isinstance(entry, EquipmentEntry) and (fault := entry.fault_for(link.device.kind)):
            problems.add(case.path, place, *fault)
        links[name] = link
    order = (*KINDS, "meter")
    return sorted(links.values(), key=lambda k: (order.index(k.device.kind), k.device.index))


def _may_share(first: Link[Any], second: Link[Any]) -> bool:
    """One Modbus unit can hold an inverter, its battery and its meter, or several plain maps.

    Emulated sessions may follow one another at one charge point.
    """
    if isinstance(second.entry, EmulateEntry):
        return first.device.kind == second.device.kind == "charger"
    return first.device.kind != second.device.kind or bool(second.entry.registers)


def _link(case: Case, kind: str, index: int, entry: Any) -> Link[Any]:
    grid, sessions = case.world.grid, case.world.sessions
    fleet, rating, rated_kw = {
        "inverter": (grid.inverters, grid.inverters.kva, grid.inverters.max_kw),
        "battery": (grid.batteries, grid.batteries.kw, grid.batteries.kw),
        "charger": (sessions, sessions.max_kw, sessions.max_kw),
    }[kind]
    at, legs = int(fleet.site[index]), grid.site_legs
    site = grid.sites[at]
    link = Link(
        device=Device(entry.device, kind, index, at, float(rating[index])),
        entry=entry,
        phases=site.phases,
        nominal_v=float(legs.base_v[np.searchsorted(legs.site, at)]),
        rated_kw=float(rated_kw[index]),
        delta=site.delta,
    )
    if kind == "inverter":
        each = grid.inverters
        most_kvar = float(each.max_supplied_kvar[index]), float(each.max_absorbed_kvar[index])
        return replace(
            link, rated_kw=min(link.rated_kw, float(each.kw[index])), most_kvar=most_kvar
        )
    return replace(link, rated_kwh=float(grid.batteries.kwh[index])) if kind == "battery" else link
