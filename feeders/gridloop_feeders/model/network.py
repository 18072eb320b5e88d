"""A feeder's static description, as plain arrays taken from its OpenDSS model.

Nodes are indexed in OpenDSS's order. Index -1 (`GROUND`) is the ground, so a voltage vector with
one zero appended can be indexed directly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Phasors, Vector

GROUND = -1
_GROUND_V = np.zeros(1, complex)
NO_SUPPLY_PU = 0.05  # a served node below this is in an outage, and not at a low voltage
LIVE_PU = 0.2  # in the model as written, a node below this has no supply, or is a neutral
DEAD_PU = 0.5  # a reading below this is of an outage or a broken meter, not of a voltage to raise
IMPEDANCE_PU = 0.5  # below this OpenDSS makes every load its rated impedance


@dataclass(frozen=True)
class Site:
    """Where and how a load or device connects, in OpenDSS's terms."""

    bus: str
    conductors: tuple[int, ...]  # node numbers at the bus, neutral included; 0 is the ground
    phases: int
    delta: bool
    kv: float

    def pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of node numbers between which equal shares of the power flow."""
        wires = self.conductors
        if self.delta:
            return [(wires[i], wires[(i + 1) % len(wires)]) for i in range(self.phases)]
        return [(wire, wires[-1]) for wire in wires[: self.phases]]


@dataclass(frozen=True)
class Ports:
    """Pairs of nodes across which a voltage is read."""

    plus: Indices
    minus: Indices
    base_v: Vector

    def magnitude_pu(self, voltage_v: Phasors) -> Vector:
        grounded = np.concatenate((voltage_v, _GROUND_V))
        return np.abs(grounded[self.plus] - grounded[self.minus]) / self.base_v


@dataclass(frozen=True)
class Legs(Ports):
    """The ports of a list of sites. A site's voltage is the share-weighted mean of its legs'."""

    site: Indices
    share: Vector


@dataclass(frozen=True)
class Element:
    """A line, transformer, reactor or capacitor, as its primitive admittance matrix."""

    name: str  # with its class, in lower case: "line.l1"
    buses: tuple[int, ...]  # one for each terminal
    nodes: Indices  # (terminals, conductors)
    phases: int
    admittance_s: Phasors  # over `nodes.ravel()`; a capacitor's is with every step on
    rating_kva: float  # normal rating, all phases together; infinite when there is none
    length_km: float = 0.0
    is_switch: bool = False
    is_closed: bool = True  # when open, `admittance_s` is still that of the closed element
    overload: float = (
        1.0  # emergency over normal rating, of a transformer that states no normal one
    )

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class Regulator:
    """A RegControl and the winding that it taps."""

    name: str
    element: int
    winding: int  # counted from 0
    tap: int  # the position at which the element's admittance was taken
    tap_range: tuple[int, int]
    step_pu: float
    target_v: float  # on the PT's secondary, like the band and the compensator
    band_v: float
    pt_ratio: float
    ct_amps: float
    compensator_v: complex
    delay_s: float
    sensed: tuple[int, int]  # nodes across which the PT sits
    phase: int  # conductor of the winding that the CT sits on, counted from 0
    sensed_winding: int = 1  # the one with the CT; usually the one that is tapped
    pick: str = "one"  # or "max" or "min": which of `candidates` the control follows
    candidates: tuple[tuple[int, int], ...] = ()
    reversible: bool = False


@dataclass(frozen=True)
class Capacitor:
    name: str
    element: int
    kvar: float
    on_fraction: float  # share of its steps in service
    controlled: bool  # whether a CapControl switches it


@dataclass(frozen=True)
class Source:
    """The feeder's supply: an EMF behind an admittance."""

    nodes: Indices
    admittance_s: Phasors
    emf_v: Phasors
    pu: float


@dataclass(frozen=True)
class Loads:
    names: tuple[str, ...]
    sites: tuple[Site, ...]
    kw: Vector
    kvar: Vector
    model: Indices  # OpenDSS's load model number
    exponents: Matrix  # (loads, 2): kW and kvar vary as voltage to these powers
    valid_pu: Matrix  # (loads, 2): outside this range OpenDSS treats the load as an impedance

    @classmethod
    def none(cls) -> "Loads":
        empty, pairs = np.zeros(0), np.zeros((0, 2))
        return cls((), (), empty, empty, np.zeros(0, np.intp), pairs, pairs)


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    frequency_hz: float
    bus_names: tuple[str, ...]
    bus_xy: Matrix  # NaN where the model has no coordinates
    bus_zone: Indices  # buses joined by lines share a zone, with one nominal voltage and grounding
    node_bus: Indices
    node_number: Indices
    node_base_v: Vector  # line to neutral
    voltage_v: Phasors  # solved at the model's own loading, controls settled; 0 in a dead section
    gauge: Ports  # how each node's voltage is read: line to line on an ungrounded system
    elements: tuple[Element, ...]
    regulators: tuple[Regulator, ...]
    capacitors: tuple[Capacitor, ...]
    source: Source
    loads: Loads
    generators: Loads = field(default_factory=Loads.none)  # negative kW; no trace scales them
    extra_sources: tuple[Source, ...] = ()
    neutrals: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    notes: tuple[str, ...] = ()  # what was assumed about the model

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached properties out of a pickle."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        pairs = zip(self.node_bus.tolist(), self.node_number.tolist(), strict=True)
        return tuple(f"{self.bus_names[bus]}.{number}" for bus, number in pairs)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_names)}

    @cached_property
    def live(self) -> Mask:
        """Which nodes carry a phase voltage: not dead, and not a neutral."""
        live = np.abs(self.voltage_v) > LIVE_PU * self.node_base_v
        live[self.neutrals] = False
        return live

    @cached_property
    def rated(self) -> Indices:
        """The elements that have a normal rating."""
        return np.flatnonzero([np.isfinite(element.rating_kva) for element in self.elements])

    @cached_property
    def distance_km(self) -> Vector:
        """Each bus's distance from the source along closed lines; NaN where there is no path."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import dijkstra

        lengths: dict[tuple[int, int], float] = {}
        for element in self.elements:
            for bus in element.buses[1:] if element.is_closed else ():
                ends = element.buses[0], bus
                lengths[ends] = min(element.length_km, lengths.get(ends, np.inf))
        first, second = np.array(list(lengths), np.int32).reshape(-1, 2).T
        size = len(self.bus_names)
        graph = coo_array((np.fromiter(lengths.values(), float), (first, second)), (size, size))
        heads = [self.node_bus[source.nodes[0]] for source in (self.source, *self.extra_sources)]
        distance = dijkstra(graph.tocsr(), directed=False, indices=heads, min_only=True)
        return np.where(np.isfinite(distance), distance, np.nan)

    def serving(self, sites: Sequence[Site]) -> "Network":
        """Return the network with its idle ungrounded parts read to ground, as OpenDSS reads them.

        A part is idle when it has no load and none of these sites.
        """
        gauge, part = self.gauge, self.bus_zone[self.node_bus]
        floating = gauge.base_v > self.node_base_v
        if not floating.any():
            return self
        used = self.legs([*sites, *self.loads.sites, *self.generators.sites]).plus
        idle = floating & ~np.isin(part, part[used])
        minus = np.where(idle, GROUND, gauge.minus)
        base_v = np.where(idle, self.node_base_v, gauge.base_v)
        return replace(self, gauge=Ports(gauge.plus, minus, base_v))

    def legs(self, sites: Sequence[Site]) -> Legs:
        rows = [
            (index, self._node(site.bus, plus), self._node(site.bus, minus), site.phases)
            for index, site in enumerate(sites)
            for plus, minus in site.pairs()
        ]
        site, plus, minus, phases = np.array(rows, dtype=np.intp).reshape(-1, 4).T
        plus, minus = np.where(plus == GROUND, minus, plus), np.where(plus == GROUND, plus, minus)
        return Legs(plus, minus, self._base_across_v(plus, minus), site, 1 / phases)

    def _base_across_v(self, plus: Indices, minus: Indices) -> Vector:
        """Between phases the base is √3 times a node's; between split-phase legs, twice."""
        base, gauge = self.node_base_v, self.gauge
        angle = np.abs(np.angle(self.voltage_v[plus] * self.voltage_v[minus].conj()))
        between = np.where(angle > np.radians(160), 2.0, np.sqrt(3)) * base[plus]
        high_leg = ~np.isclose(base[plus], base[minus])
        between = np.where(high_leg, np.hypot(base[plus], base[minus]), between)
        between = np.where(gauge.base_v[plus] > base[plus], gauge.base_v[plus], between)
        corner_grounded = np.abs(self.voltage_v[plus]) > 1.4 * base[plus]
        alone = np.where(corner_grounded, gauge.base_v[plus], base[plus])
        return np.where((minus != GROUND) & ~np.isin(minus, self.neutrals), between, alone)

    def _node(self, bus: str, number: int) -> int:
        return self.node_index[f"{bus}.{number}"] if number else GROUND
