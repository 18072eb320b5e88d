"""The names and the shape of a feeder, for those who read its record or watch its loop."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import GROUND


class Devices(msgspec.Struct, frozen=True):
    ids: list[str]
    bus: list[int]
    rating: list[float]  # kVA of an inverter, kW of a battery or a charger


class Layout(msgspec.Struct, frozen=True):
    """Arrays in the record and in the loop's messages follow the order of these lists."""

    name: str
    start: datetime
    step_s: float
    steps: int | None
    limits_pu: tuple[float, float]
    buses: list[str]
    bus_xy: list[tuple[float, float] | None]
    bus_distance_km: list[float | None]
    source_bus: int
    branches: list[tuple[int, int]]  # pairs of buses that a closed element joins
    nodes: list[str]
    node_bus: list[int]
    served: list[int]
    estimated: list[int]  # nodes with no meter
    regulators: list[str]
    capacitors: list[str]
    inverters: Devices
    batteries: Devices
    chargers: Devices
    load_kw: float  # of all loads together, when the load trace is 1
    synthetic: list[str]  # the inputs that are invented
    # For each split-phase service: its transformer's primary node, and the bus that it feeds.
    service_feeds: list[tuple[int, int]] = []
    rated: list[str] = []  # the lines and transformers that have a rating
    zone: str | None = None  # IANA name of the local clock, if it is not the offset of `start`
    points: list[str] = []  # the readings of a field plant
    field: bool = False  # nothing is simulated, so the record has only what was measured
    shadow: bool = False  # nothing is sent to equipment

    def moment(self, time_s: float) -> datetime:
        """Return the local date and time."""
        instant = self.start + timedelta(seconds=time_s)
        return instant if self.zone is None else instant.astimezone(ZoneInfo(self.zone))


def describe(
    name: str,
    grid: Grid,
    chargers: tuple[Sequence[str], Indices, Vector],
    estimated: Indices,
    synthetic: Sequence[str],
) -> Layout:
    """Describe a grid. `chargers` holds their ids, sites and ratings."""
    network, timeline = grid.network, grid.timeline
    bus_index = {bus: index for index, bus in enumerate(network.bus_names)}
    site_bus = np.array([bus_index[site.bus] for site in grid.sites], dtype=np.intp)

    def devices(ids: Sequence[str], site: Indices, rating: Vector) -> Devices:
        return Devices(list(ids), site_bus[site].tolist(), rating.tolist())

    branches = {
        (element.buses[0], bus)
        for element in network.elements
        if element.is_closed
        for bus in element.buses[1:]
        if bus != element.buses[0]
    }
    services = {
        (int(element.nodes[0, 0]), element.buses[1])
        for element in network.elements
        if element.kind == "transformer" and element.phases == 1 and len(element.buses) > 2
        if element.nodes[0, 0] != GROUND
    }
    source_nodes = network.source.nodes[network.source.nodes != GROUND]
    return Layout(
        name=name,
        start=timeline.start,
        step_s=float(timeline.step_s),
        steps=timeline.steps,
        limits_pu=grid.limits_pu,
        buses=list(network.bus_names),
        bus_xy=[(x, y) if math.isfinite(x + y) else None for x, y in network.bus_xy.tolist()],
        bus_distance_km=[km if math.isfinite(km) else None for km in network.distance_km.tolist()],
        source_bus=int(network.node_bus[source_nodes[0]]),
        branches=sorted(branches),
        nodes=list(network.node_names),
        node_bus=network.node_bus.tolist(),
        served=grid.served.tolist(),
        estimated=estimated.tolist(),
        regulators=[regulator.name for regulator in network.regulators],
        capacitors=[capacitor.name for capacitor in network.capacitors],
        inverters=devices(grid.inverters.ids, grid.inverters.site, grid.inverters.kva),
        batteries=devices(grid.batteries.ids, grid.batteries.site, grid.batteries.kw),
        chargers=devices(*chargers),
        load_kw=float(network.loads.kw.sum()),
        synthetic=list(synthetic),
        service_feeds=sorted(services),
        rated=[network.elements[index].name for index in network.rated],
        zone=timeline.zone.key if isinstance(timeline.zone, ZoneInfo) else None,
    )
