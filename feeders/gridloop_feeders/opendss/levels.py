"""Works out each node's nominal voltage, and what its voltage is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridloop_feeders.base.arrays import Indices, Mask, Phasors, Vector
from gridloop_feeders.model.network import GROUND, LIVE_PU, Element, Ports

ROOT3 = np.sqrt(3)
PLAUSIBLE = 0.15  # how far a model's voltage base may lie from its transformers' ratings
MISRATED = 0.25  # a winding rated further than this from its supply, as by √3, gives only a ratio
EARTHED_SHARE = 0.05  # of a winding's highest voltage, below which its other end is a neutral


@dataclass(frozen=True)
class Winding:
    """One side of a transformer, or a source."""

    bus: int
    nodes: Indices  # those in use: a wye's neutral comes last
    phases: int
    delta: bool
    volts: float  # line to line with several phases, otherwise across the winding


@dataclass(frozen=True, eq=False)
class Windings:
    node_bus: Indices
    node_number: Indices
    elements: Sequence[Element]
    transformers: Sequence[Sequence[Winding]]
    sources: Sequence[Winding]
    star_points: Indices  # nodes that are the neutral of a wye load or winding
    load_nodes: Indices
    voltage_v: Phasors


class Levels:
    """A zone is a set of buses joined by lines. It has one nominal voltage and one grounding."""

    def __init__(self, wiring: Windings) -> None:
        self._wiring = wiring
        self._lines = [e for e in wiring.elements if e.kind not in ("transformer", "autotrans")]
        self._neutral, self._earthed = self._find_neutrals()
        # A bond between two neutrals does not make their buses one level.
        is_phase = np.append(~self._neutral, False)
        joining = [e for e in self._lines if is_phase[e.nodes].any(axis=1).all()]
        ends = np.array([(e.buses[0], e.buses[-1]) for e in joining], np.intp)
        self.zone = _components(int(wiring.node_bus.max()) + 1, ends)
        self._grounded = np.zeros(self.zone.max() + 1, bool)
        self._nameplate_v = self._spread_from_sources(misrated=np.inf)
        self._nominal_v = self._spread_from_sources(misrated=MISRATED)

    def base_v(self, stated_v: Vector) -> tuple[Vector, Mask]:
        """Return each node's base, and the buses whose stated base was missing or implausible."""
        nominal, nameplate = self._nominal_v[self.zone], self._nameplate_v[self.zone]
        node_bus, voltage_v = self._wiring.node_bus, self._wiring.voltage_v
        highest = np.zeros(len(nominal))
        np.maximum.at(highest, node_bus, np.abs(voltage_v))
        agrees = np.abs(stated_v - nominal) <= PLAUSIBLE * nominal
        # A winding may be misrated, or wrongly connected. If the model's base says the latter,
        # the voltage is truly out of range.
        agrees |= np.abs(stated_v - nameplate) <= PLAUSIBLE * nameplate
        # A stated base also stands if the solution fits it and is far from the ratings.
        fits = np.abs(stated_v - highest) <= PLAUSIBLE * highest
        fits &= self._grounded[self.zone] & (np.abs(nominal - highest) > 0.8 * nominal)
        replaced = (nominal > 0) & ~agrees & ~(fits & (stated_v > 0))
        base = np.where(replaced, nominal, stated_v)
        base = np.where(base > 0, base, self._nominal_v.max())[node_bus]
        # The high leg of a four-wire delta stands √3 times as far from ground as the others.
        lowest = np.full(len(nominal), np.inf)
        np.minimum.at(lowest, node_bus[~self._neutral], np.abs(voltage_v[~self._neutral]))
        high = np.abs(np.abs(voltage_v) / (ROOT3 * base) - 1) < PLAUSIBLE
        high &= self._grounded[self.zone[node_bus]] & (lowest[node_bus] < 1.2 * base)
        return np.where(high, ROOT3 * base, base), replaced

    def gauge(self, base_v: Vector) -> tuple[Ports, Mask]:
        """Return how each node is read, and which nodes are neutrals."""
        wiring = self._wiring
        node_bus, voltage_v = wiring.node_bus, wiring.voltage_v
        low = np.abs(voltage_v) < 2 * LIVE_PU * base_v
        neutral = self._neutral & low
        at_bus = np.full(len(self.zone), GROUND)
        reference = neutral & ~(self._grounded[self.zone[node_bus]] & self._lone_star_points())
        at_bus[node_bus[reference]] = np.flatnonzero(reference)
        minus = np.where(neutral, GROUND, at_bus[node_bus])
        base = base_v.copy()
        floating: dict[int, list[int]] = {}
        candidates = ~self._grounded[self.zone[node_bus]] & (at_bus[node_bus] == GROUND)
        for node in np.flatnonzero(candidates).tolist():
            floating.setdefault(int(node_bus[node]), []).append(node)
        corners = {w.bus for t in wiring.transformers for w in t if self._is_corner_grounded(w)}
        cornered = set(self.zone[list(corners)].tolist())
        for bus, nodes in floating.items():
            nodes.sort(key=wiring.node_number.__getitem__)
            if self.zone[bus] in cornered and len(nodes) < 3:
                minus[nodes] = [*nodes[1:], GROUND]
                base[nodes] *= ROOT3
            elif len(nodes) > 1:
                minus[nodes] = np.roll(nodes, -1)
                across = abs(voltage_v[nodes[0]] - voltage_v[nodes[1]]) / base[nodes[0]]
                opposed = (voltage_v[nodes[0]] * voltage_v[nodes[1]].conj()).real < (
                    -0.94 * abs(voltage_v[nodes[0]] * voltage_v[nodes[1]])
                )
                base[nodes] *= 2 if len(nodes) == 2 and opposed and across > 1.87 else ROOT3
        return Ports(np.arange(len(base)), minus, base), neutral

    def _lone_star_points(self) -> Mask:
        """Mark the nodes that only one three-phase winding touches, such as a floating wye's."""
        wiring = self._wiring
        windings = [w for t in wiring.transformers for w in t]
        used = [np.zeros(0, np.intp), *(e.nodes.ravel() for e in self._lines), wiring.load_nodes]
        used += [w.nodes for w in windings if w.phases == 1]
        return ~np.isin(np.arange(len(wiring.node_bus)), np.concatenate(used))

    def _is_corner_grounded(self, winding: Winding) -> bool:
        """`phases=2` between two nodes also ends on the ground, but its triangle is lopsided."""
        if not (winding.delta and winding.phases > 1 and (winding.nodes == GROUND).any()):
            return False
        corners = np.append(self._wiring.voltage_v, 0)[winding.nodes]
        volts = np.abs(corners - np.roll(corners, 1))
        return bool(volts.min() >= (1 - MISRATED) * volts.max())

    def _find_neutrals(self) -> tuple[Mask, Mask]:
        """Mark the neutrals, and the nodes that a wire joins to the ground.

        A neutral is joined to a star point, a centre tap or the earthed end of a winding, or is
        numbered as a fourth wire.
        """
        wiring = self._wiring
        series = [e.nodes.T for e in self._lines if len(e.nodes) == 2 and e.kind != "capacitor"]
        pairs = np.concatenate([np.zeros((0, 2), np.intp), *series])
        wire = _components(len(wiring.node_bus), pairs[(pairs != GROUND).all(axis=1)])
        grounding = pairs[(pairs == GROUND).any(axis=1)].max(axis=1)
        earthed = np.isin(wire, wire[grounding[grounding != GROUND]])
        ends = np.array([w.nodes for t in wiring.transformers for w in t if w.phases == 1], np.intp)
        ends = ends.reshape(-1, 2)
        volts = np.append(np.abs(wiring.voltage_v), 0)[ends]
        stars = np.append(wiring.star_points, ends[volts < EARTHED_SHARE * volts[:, ::-1]])
        stars = stars[stars != GROUND]
        fourth = np.flatnonzero(wiring.node_number > 3)
        phases = [w.nodes[: w.phases] for t in wiring.transformers for w in t if w.phases > 1]
        phases += [w.nodes[: w.phases] for w in wiring.sources]
        hot = np.concatenate(phases)
        hot = hot[hot != GROUND]
        neutral = np.isin(wire, wire[np.append(stars, fourth)]) & ~np.isin(wire, wire[hot])
        return neutral, earthed

    def _spread_from_sources(self, misrated: float) -> Vector:
        """Walk outwards through the transformers. A zone takes after the windings that feed it."""
        nominal_v = np.zeros(len(self._grounded))
        touching: dict[int, list[Sequence[Winding]]] = {}
        for windings in self._wiring.transformers:
            for zone in {int(self.zone[w.bus]) for w in windings}:
                touching.setdefault(zone, []).append(windings)
        feeding = [(source, 1.0) for source in self._wiring.sources]
        reached: set[int] = set()
        while feeding:
            zones = set()
            # Grounded windings come last and so decide, as a centre tap does on a delta.
            for winding, scale in sorted(feeding, key=lambda fed: self._grounds(fed[0])):
                zone = int(self.zone[winding.bus])
                nominal_v[zone] = scale * self._to_neutral_v(winding)
                self._grounded[zone] |= self._grounds(winding)
                zones.add(zone)
            reached |= zones
            feeding = [
                (winding, self._scale(windings, zone, nominal_v[zone], misrated))
                for zone in sorted(zones)
                for windings in touching.get(zone, ())
                for winding in windings
                if self.zone[winding.bus] not in reached
            ]
        for windings in self._wiring.transformers:
            if any(w.delta and w.phases > 1 for w in windings):  # a grounding bank
                banks = [w.bus for w in windings if w.phases > 1 and self._grounds(w)]
                self._grounded[self.zone[banks]] = True
        self._grounded[nominal_v == 0] = True  # nothing is known about an island
        return nominal_v

    def _scale(
        self, windings: Sequence[Winding], zone: int, nominal_v: float, misrated: float
    ) -> float:
        """A regulator, or a misrated unit, passes its supply's nominal voltage on by its ratio."""
        supply = next(w for w in windings if self.zone[w.bus] == zone)
        scale = float(nominal_v / self._to_neutral_v(supply))
        by_ratio = len({w.volts for w in windings}) == 1 or abs(scale - 1) > misrated
        return scale if by_ratio else 1.0

    def _grounds(self, winding: Winding) -> bool:
        ends = winding.nodes if winding.phases == 1 else winding.nodes[-1:]
        grounded = (ends == GROUND) | (self._neutral[ends] & self._earthed[ends])
        return bool(grounded.any()) and not (winding.delta and winding.phases > 1)

    def _to_neutral_v(self, winding: Winding) -> float:
        if winding.phases > 1:
            return float(winding.volts / ROOT3)
        between_phases = not ((winding.nodes == GROUND) | self._neutral[winding.nodes]).any()
        return float(winding.volts / (ROOT3 if between_phases else 1))


def _components(count: int, pairs: Indices) -> Indices:
    first, second = pairs.reshape(-1, 2).T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
