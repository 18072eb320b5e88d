"""Finds the place in the model of each reading of a field plant."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from gridloop.scenario.case import Case
from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.field_meters import VOLTS, Source
from gridloop_federates.devices.settings import UNITS, EquipmentEntry, TopicMeter
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import did_you_mean, listing
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.model.network import GROUND, Network
from gridloop_feeders.plant.device_reports import KVAR, KW, External
from gridloop_feeders.plant.events import LinkEvent
from gridloop_feeders.plant.field import Point, Quantity

_METER_NOISE_PU = 0.002  # a meter of accuracy class 0.2 to 0.5, unless [meters] says otherwise
_METER_PU = (0.0, 1.5)  # a meter with a supply of its own can read an outage,
_DEVICE_PU = (0.4, 1.5)  # but a device that reads so little has been given the wrong nominal
_POWER_SHARE = 50.0  # of the model's loads and devices together: more is a wrong unit
_AT_HEAD: dict[str, Quantity] = {"kw": "head_kw", "kvar": "head_kvar"}
_AT_LOAD: dict[str, Quantity] = {"kw": "load_kw", "kvar": "load_kvar"}


@dataclass
class FieldPoints:
    links: list[Link[EquipmentEntry]]  # with each meter's nominal voltage filled in
    points: list[Point] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)

    def add(self, point: Point, source: Source) -> None:
        self.points.append(point)
        self.sources.append(source)

    def meter_settings(self, given: MeterSettings, network: Network) -> MeterSettings:
        """Tell the estimator of the meters that there are, instead of simulated ones."""

        def places(*quantities: str) -> list[int]:
            return sorted({i for p in self.points if p.quantity in quantities for i in p.places})

        return msgspec.structs.replace(
            given,
            voltage_share=0.0,
            voltage_nodes=tuple(network.node_names[i] for i in places("voltage_pu")),
            loads=tuple(network.loads.names[i] for i in places("load_kw", "load_kvar")),
            noise_pu=given.noise_pu or _METER_NOISE_PU,
        )


class _Unknown(Exception):
    """Holds what is wrong, and the remedy."""


def field_points(
    case: Case, links: Sequence[Link[EquipmentEntry]], problems: Problems
) -> FieldPoints:
    scenario, found = case.scenario, FieldPoints(list(links))
    meters = [link for link in links if link.device.kind == "meter"]
    if scenario.feeder.plant != "field":
        if meters or scenario.field.meters:
            remedy = 'Set feeder.plant = "field", or leave the meters out.'
            problems.add(case.path, None, "real meters cannot read a simulated feeder.", remedy)
        return found
    _check_nothing_is_simulated(case, problems)
    for number, link in enumerate(links):
        try:
            if link.entry.meter_at is not None:
                found.links[number] = link = _placed(case.world.grid.network, link)
            for point, source in _of_link(case, link, number):
                found.add(point, source)
        except _Unknown as unknown:
            problems.add(case.path, f"[[equipment]] ({link.device.id})", *unknown.args)
    for number, meter in enumerate(scenario.field.meters, 1):
        try:
            found.add(*_of_topic(case, meter))
        except _Unknown as unknown:
            problems.add(case.path, f"[[field.meters]] {number}", *unknown.args)
    return found


def field_notes(case: Case, real: External, found: FieldPoints) -> Iterator[str]:
    """Say what of the scenario a field plant cannot know."""
    grid, network = case.world.grid, case.world.grid.network
    fleets = zip((grid.inverters, grid.batteries), (real.inverters, real.batteries), strict=True)
    if unlinked := [name for f, at in fleets for name in np.delete(f.ids, at).tolist()]:
        yield f"These devices have no [[equipment]], so they count as silent: {listing(unlinked)}."
    if unplugged := len(case.world.sessions) - len(real.chargers):
        yield f"{unplugged:,} recorded or synthetic sessions are left out: only real cars charge."
    if case.scenario.load.trace or case.scenario.solar.trace:
        yield "Traces drive nothing in the field; give them as forecasts."
    read = {(point.quantity, place) for point in found.points for place in point.places}
    unread = [each.name for i, each in enumerate(network.regulators) if ("taps", i) not in read]
    unread += [c.name for i, c in enumerate(network.capacitors) if ("capacitors", i) not in read]
    if unread:
        yield f"These have no meter, and are taken to stay as in the model: {listing(unread)}."
    if ("head_kw", 0) not in read:
        yield "No meter reads the head's kW, so the controller estimates it."
    if case.scenario.time.speed not in (1, "max"):
        yield "time.speed is not 1, so energies are wrong unless the devices are emulated at it."


def _check_nothing_is_simulated(case: Case, problems: Problems) -> None:
    scenario, meters = case.scenario, case.scenario.meters
    simulating = {
        "[[events]]": not all(isinstance(event, LinkEvent) for event in scenario.events),
        "`meters.voltage_share`": meters.voltage_share is not None,
        "`meters.voltage_nodes`": bool(meters.voltage_nodes),
        "`meters.load_share`": bool(meters.load_share),
        "`meters.loads`": bool(meters.loads),
        "`meters.dropout`": bool(meters.dropout),
        "`meters.bias_pu`": bool(meters.bias_pu),
        "`control.regulators`": scenario.control.regulators == "commanded",
        "`helics.source_key`": scenario.helics.source_key is not None,
    }
    for key in (key for key, given in simulating.items() if given):
        what = 'it acts on a simulated feeder, and feeder.plant is "field".'
        problems.add(case.path, key, what, "Leave it out. Real meters go in [[field.meters]].")
    real = scenario.equipment or scenario.external.devices or scenario.ev.chargers
    if not (real or scenario.field.meters):
        what = "nothing measures this field plant."
        problems.add(case.path, "`feeder.plant`", what, "Add [[equipment]] or [[field.meters]].")


def _of_link(case: Case, link: Link[EquipmentEntry], number: int) -> Iterator[tuple[Point, Source]]:
    name, at = link.device.id, link.entry.meter_at
    if at is None:
        point = Point("site_pu", (link.device.site,))
        yield point, Source(f"{name} pu", 1 / link.nominal_v, _DEVICE_PU, None, number, VOLTS)
        return
    network, bounds = case.world.grid.network, _power_bounds(case)
    for quantity, column in (("kw", KW), ("kvar", KVAR)):
        point = _power_point(network, at, quantity)
        yield point, Source(f"{name} {quantity}", 1.0, bounds, None, number, column)
    point = Point("voltage_pu", _meter_nodes(network, at))
    yield point, Source(f"{name} pu", 1 / link.nominal_v, _METER_PU, None, number, VOLTS)


def _meter_nodes(network: Network, at: str) -> tuple[int, ...]:
    point, nodes = _power_point(network, at, "kw"), network.source.nodes
    if point.quantity == "load_kw":
        nodes = network.legs([network.loads.sites[point.places[0]]]).plus
    return tuple(nodes[nodes != GROUND].tolist())


def _placed(network: Network, meter: Link[EquipmentEntry]) -> Link[EquipmentEntry]:
    nodes = _meter_nodes(network, meter.entry.meter_at or "")
    return replace(meter, nominal_v=float(network.gauge.base_v[nodes[0]]), phases=len(nodes))


def _of_topic(case: Case, meter: TopicMeter) -> tuple[Point, Source]:
    network, name = case.world.grid.network, meter.node.lower()
    factor = meter.scale * UNITS[meter.quantity][meter.unit or ""]
    if meter.quantity == "voltage":
        nodes = _nodes(network, name)
        point, bounds = Point("voltage_pu", tuple(nodes)), _METER_PU
        factor /= 1 if meter.unit == "pu" else meter.nominal_v or network.gauge.base_v[nodes[0]]
    elif meter.quantity in ("kw", "kvar"):
        point, bounds = _power_point(network, name, meter.quantity), _power_bounds(case)
    elif meter.quantity == "tap":
        place = _index(name, [each.name for each in network.regulators], "regulator")
        point, bounds = Point("taps", (place,)), network.regulators[place].tap_range
    else:
        place = _index(name, [each.name for each in network.capacitors], "capacitor")
        point, bounds = Point("capacitors", (place,)), (0, 1)
    label = (
        f"{meter.quantity} at {meter.node} ({'/'.join(filter(None, (meter.topic, meter.field)))})"
    )
    return point, Source(label, float(factor), bounds, meter)


def _nodes(network: Network, name: str) -> list[int]:
    if name in network.node_index:
        return [network.node_index[name]]
    if name in network.bus_names:
        at_bus = network.node_bus == network.bus_names.index(name)
        if nodes := np.flatnonzero(at_bus & network.live).tolist():
            return nodes
    remedy = did_you_mean(name, network.node_names, "Name a node or a bus of the model.")
    raise _Unknown(f"the feeder has no live node or bus {name!r}.", remedy)


def _power_point(network: Network, name: str, quantity: str) -> Point:
    name, loads = name.lower(), network.loads
    if name in loads.names:
        return Point(_AT_LOAD[quantity], (loads.names.index(name),))
    if name in ("head", network.bus_names[network.node_bus[network.source.nodes[0]]]):
        return Point(_AT_HEAD[quantity], (0,))
    bus, _, phase = name.partition(".")
    here = [
        index
        for index, site in enumerate(loads.sites)
        if site.bus == bus and (not phase or [str(site.conductors[0]), site.phases] == [phase, 1])
    ]
    if len(here) == 1:
        return Point(_AT_LOAD[quantity], (here[0],))
    remedy = 'Give "head", a load, or a node or bus that has just one load.'
    raise _Unknown(
        f"power is metered at the head or at a load, and {name!r} is neither.",
        did_you_mean(name, loads.names, remedy),
    )


def _index(name: str, names: list[str], what: str) -> int:
    if name not in names:
        remedy = did_you_mean(name, names, f"Name one of the model's {what}s.")
        raise _Unknown(f"the feeder has no {what} {name!r}.", remedy)
    return names.index(name)


def _power_bounds(case: Case) -> tuple[float, float]:
    grid = case.world.grid
    parts = (
        grid.network.loads.kw,
        grid.inverters.kva,
        grid.batteries.kw,
        case.world.sessions.max_kw,
    )
    most_kw = _POWER_SHARE * sum(float(np.abs(kw).sum()) for kw in parts) or math.inf
    return -most_kw, most_kw
