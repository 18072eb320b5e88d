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


class Levels:
    """A zone is a set of buses joined by lines. It has one nominal voltage and one grounding."""

    def __init__(self, wiring: Windings) -> None:
        self._wiring = wiring
        self._lines = [e for e in wiring.elements if e.kind not in ("transformer", "autotrans")]
        ends = np.array([(e.buses[0], e.buses[-1]) for e in self._lines], np.intp)
        self.zone = _components(int(wiring.node_bus.max()) + 1, ends)
        self._nominal_v = np.zeros(self.zone.max() + 1)
        self._grounded = np.zeros(len(self._nominal_v), bool)
        self._neutral = self._find_neutrals()
        self._spread_from_sources()

    def base_v(self, stated_v: Vector, voltage_v: Phasors) -> tuple[Vector, Mask]:
        """Return each node's base, and the buses whose stated base was missing or implausible."""
        nominal = self._nominal_v[self.zone]
        node_bus = self._wiring.node_bus
        highest = np.zeros(len(nominal))
        np.maximum.at(highest, node_bus, np.abs(voltage_v))
        agrees = np.abs(stated_v - nominal) <= PLAUSIBLE * nominal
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

    def gauge(self, base_v: Vector, voltage_v: Phasors) -> tuple[Ports, Mask]:
        """Return how each node is read, and which nodes are neutrals."""
        wiring = self._wiring
        node_bus = wiring.node_bus
        low = np.abs(voltage_v) < 2 * LIVE_PU * base_v
        neutral = self._neutral & low
        at_bus = np.full(len(self.zone), GROUND)
        at_bus[node_bus[neutral]] = np.flatnonzero(neutral)
        minus = np.where(neutral, GROUND, at_bus[node_bus])
        base = base_v.copy()
        floating: dict[int, list[int]] = {}
        candidates = ~self._grounded[self.zone[node_bus]] & (at_bus[node_bus] == GROUND)
        for node in np.flatnonzero(candidates).tolist():
            floating.setdefault(int(node_bus[node]), []).append(node)
        corners = {w.bus for t in wiring.transformers for w in t if _is_corner_grounded(w)}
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

    def _find_neutrals(self) -> Mask:
        """Mark the conductors that are joined to a star point, or are numbered as a fourth wire."""
        wiring = self._wiring
        series = [e.nodes.T for e in self._lines if len(e.nodes) == 2 and e.kind != "capacitor"]
        pairs = np.concatenate([np.zeros((0, 2), np.intp), *series])
        wire = _components(len(wiring.node_bus), pairs[(pairs != GROUND).all(axis=1)])
        stars = wiring.star_points[wiring.star_points != GROUND]
        fourth = np.flatnonzero(wiring.node_number > 3)
        phases = [w.nodes[: w.phases] for t in wiring.transformers for w in t if w.phases > 1]
        phases += [w.nodes[: w.phases] for w in wiring.sources]
        hot = np.concatenate(phases)
        hot = hot[hot != GROUND]
        return np.isin(wire, wire[np.append(stars, fourth)]) & ~np.isin(wire, wire[hot])

    def _spread_from_sources(self) -> None:
        """Walk outwards through the transformers. A zone takes after the windings that feed it."""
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
                self._nominal_v[zone] = scale * self._to_neutral_v(winding)
                self._grounded[zone] |= self._grounds(winding)
                zones.add(zone)
            reached |= zones
            feeding = [
                (winding, self._scale(windings, zone))
                for zone in sorted(zones)
                for windings in touching.get(zone, ())
                for winding in windings
                if self.zone[winding.bus] not in reached
            ]
        for windings in self._wiring.transformers:
            if any(w.delta and w.phases > 1 for w in windings):  # a grounding bank
                banks = [w.bus for w in windings if w.phases > 1 and self._grounds(w)]
                self._grounded[self.zone[banks]] = True
        self._grounded[self._nominal_v == 0] = True  # nothing is known about an island

    def _scale(self, windings: Sequence[Winding], zone: int) -> float:
        """A regulator passes on the nominal voltage of its supply, whatever its nameplate says."""
        if len({w.volts for w in windings}) > 1:
            return 1.0
        supply = next(w for w in windings if self.zone[w.bus] == zone)
        return float(self._nominal_v[zone] / self._to_neutral_v(supply))

    def _grounds(self, winding: Winding) -> bool:
        if winding.phases > 1:
            return not winding.delta and bool(winding.nodes[-1] == GROUND)
        return bool((winding.nodes == GROUND).any())

    def _to_neutral_v(self, winding: Winding) -> float:
        if winding.phases > 1:
            return float(winding.volts / ROOT3)
        numbers = self._wiring.node_number[winding.nodes]
        between_phases = not self._grounds(winding) and (numbers <= 3).all()
        return float(winding.volts / (ROOT3 if between_phases else 1))


def _is_corner_grounded(winding: Winding) -> bool:
    return winding.delta and winding.phases > 1 and bool((winding.nodes == GROUND).any())


def _components(count: int, pairs: Indices) -> Indices:
    first, second = pairs.reshape(-1, 2).T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
