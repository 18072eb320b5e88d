"""Takes a `Network` out of a solved OpenDSS circuit."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Phasors, Vector
from gridloop_feeders.model.network import GROUND, Capacitor, Element, Loads, Network
from gridloop_feeders.opendss import members
from gridloop_feeders.opendss.controls import enabled
from gridloop_feeders.opendss.engine import compiled, operate_switch, settle, switch_capacitor
from gridloop_feeders.opendss.levels import Levels, Winding, Windings
from gridloop_feeders.opendss.script import Script

DEFAULT_LINE_AMPS = 400.0  # what OpenDSS gives a line whose model states no rating

# By OpenDSS's number for the unit. Like OpenDSS, take a length with no unit as kilometres.
_KM = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 25.4e-6, 1e-5, 1e-6)
_TRANSFORMERS = ("transformer", "autotrans")
_WHOLE_MATRIX = 2
_MISREAD_PU = 0.25  # more than a load's kV is ever rounded by, as 0.24 for 0.208; less than √3


def extract_network(script: Script) -> Network:
    """Solve the model at its own loading and describe it. Raises InputError if it cannot be."""
    with compiled(script) as dss:
        controlled = {c.SwitchedObj_str.lower() for c in dss.SwtControl}
        stated_kv = dict(zip(dss.BusNames(), dss.Bus.kVBase(), strict=True))
        notes = settle(dss, script)
        network = _Extraction(dss, script, controlled, stated_kv, notes).network()
    if not network.live.any():
        raise script.error(None, "no bus has a voltage.", "Check the source's basekv and pu.")
    return replace(network, notes=(*network.notes, *_dead_loads(network), *_misread(network)))


class _Extraction:
    def __init__(
        self, dss: Any, script: Script, switches: set[str], kv: dict[str, float], notes: list[str]
    ) -> None:
        self.dss, self.script, self.switches, self.notes = dss, script, switches, notes
        self.bus_names = tuple(dss.BusNames())
        self.stated_v = np.array([kv.get(name, 0.0) for name in self.bus_names]) * 1e3
        bus_index = {name: index for index, name in enumerate(self.bus_names)}
        self.node_index = {name.lower(): index for index, name in enumerate(dss.YNodeOrder())}
        nodes = [name.rpartition(".") for name in self.node_index]
        self.node_bus = np.array([bus_index[bus] for bus, _, _ in nodes], np.intp)
        self.node_number = np.array([int(number) for _, _, number in nodes], np.intp)
        self.bus_index = bus_index
        self.voltage_v = np.array(dss.YNodeVarray())
        self.admittances: dict[bytes, Phasors] = {}  # equal matrices are stored once

    def network(self) -> Network:
        dss = self.dss
        loads = members.loads_of(enabled(dss.Load))
        generators = members.generators_of(enabled(dss.Generator))
        sources = enabled(dss.Vsource)
        if not sources:
            raise self.script.error(None, "its source is disabled.", "Enable Vsource.source.")
        parts = enabled(dss.PDElement)
        in_service = {c.Name: _share_in_service(c) for c in enabled(dss.Capacitor)}
        unrated = self._elements(parts)
        levels = Levels(self._wiring(parts, unrated, sources, loads))
        base_v = self._base_v(levels)
        gauge, neutral = levels.gauge(base_v)
        elements = self._rated(parts, unrated, base_v)
        index = {element.name: i for i, element in enumerate(elements)}
        nowhere = (np.nan, np.nan)
        return Network(
            name=dss.Name,
            frequency_hz=dss.Solution.Frequency,
            bus_names=self.bus_names,
            bus_xy=np.array([self.script.places.get(b, nowhere) for b in self.bus_names], float),
            node_bus=self.node_bus,
            node_number=self.node_number,
            node_base_v=base_v,
            voltage_v=self.voltage_v,
            bus_zone=levels.zone,
            gauge=gauge,
            elements=elements,
            regulators=tuple(
                members.regulator_of(control, i, elements[i], self.node_index)
                for control in enabled(dss.RegControl)
                if (i := index.get(control.Transformer.FullName().lower())) is not None
            ),
            capacitors=self._capacitors(in_service, index),
            source=members.source_of(sources[0]),
            loads=loads,
            generators=generators,
            extra_sources=tuple(members.source_of(source) for source in sources[1:]),
            neutrals=np.flatnonzero(neutral),
            notes=tuple(self.notes),
        )

    def _elements(self, parts: list[Any]) -> list[Element]:
        """Describe each element with its switch closed and all its steps on."""
        names = [part.FullName().lower() for part in parts]
        opened = {name for name, part in zip(names, parts, strict=True) if _is_open(part)}
        for name in opened:
            operate_switch(self.dss, name, closed=True)
        for capacitor in enabled(self.dss.Capacitor):
            switch_capacitor(self.dss, capacitor, on=True)
        self.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        pairs = zip(parts, names, strict=True)
        return [self._element(part, name, name in opened) for part, name in pairs]

    def _element(self, part: Any, name: str, is_open: bool) -> Element:
        nodes, admittance = members.nodes_of(part), members.admittance_of(part)
        is_line, is_capacitor = name.startswith("line."), name.startswith("capacitor.")
        marked = is_line and bool(part.Switch)
        first = nodes.max(axis=1)
        return Element(
            name=name,
            buses=tuple(self.node_bus[np.where(first == GROUND, first.max(), first)].tolist()),
            nodes=nodes,
            phases=part.NumPhases(),
            admittance_s=self.admittances.setdefault(admittance.tobytes(), admittance),
            rating_kva=np.inf,
            length_km=_length_km(part) if is_line and not marked else 0.0,
            is_switch=not is_capacitor and (marked or is_open or name in self.switches),
            is_closed=is_capacitor or not is_open,
        )

    def _wiring(
        self, parts: list[Any], elements: list[Element], sources: list[Any], loads: Loads
    ) -> Windings:
        transformers = [
            members.windings_of(part, element)
            for part, element in zip(parts, elements, strict=True)
            if element.kind in _TRANSFORMERS
        ]
        supplies = []
        for source in sources:
            nodes = np.append(members.nodes_of(source)[0], GROUND)
            bus = int(self.node_bus[nodes[0]])
            phases = len(nodes) - 1
            volts = members.to_neutral_v(source) * (np.sqrt(3) if phases > 1 else 1)
            supplies.append(Winding(bus, nodes, phases, False, volts))
        stars = [int(w.nodes[-1]) for t in transformers for w in t if w.phases > 1 and not w.delta]
        stars += [
            self.node_index[f"{site.bus}.{site.conductors[-1]}"]
            for site in loads.sites
            if site.phases > 1 and not site.delta and site.conductors[-1]
        ]
        wires = {f"{site.bus}.{n}" for site in loads.sites for n in site.conductors if n}
        return Windings(
            node_bus=self.node_bus,
            node_number=self.node_number,
            elements=elements,
            transformers=transformers,
            sources=supplies,
            star_points=np.array(stars, np.intp),
            load_nodes=np.array([self.node_index[wire] for wire in wires], np.intp),
            voltage_v=self.voltage_v,
        )

    def _base_v(self, levels: Levels) -> Vector:
        base_v, replaced = levels.base_v(self.stated_v)
        energised = np.bincount(self.node_bus, np.abs(self.voltage_v) > 0.1 * base_v) > 0
        if len(buses := np.flatnonzero(replaced & energised)):
            self.notes.append(
                f"{len(buses)} buses, such as {self.bus_names[buses[0]]}, have no fitting voltage "
                "base in the model, so theirs come from the source and transformer ratings."
            )
        return base_v

    def _rated(
        self, parts: list[Any], elements: list[Element], base_v: Vector
    ) -> tuple[Element, ...]:
        """Add the normal ratings. OpenDSS's default for a line or reactor is not a rating."""
        text = "\n".join(self.script.commands)
        stated, stated_kva = (
            {float(number) for number in re.findall(rf"{name}=(\d+\.?\d*)", text)}
            for name in ("normamps", "normhkva")
        )
        rated = []
        for part, element in zip(parts, elements, strict=True):
            kva = 0.0
            if element.kind in _TRANSFORMERS:
                kva = part.NormHkVA
                if kva > 0 and kva not in stated_kva:
                    element = replace(element, overload=max(part.EmergHkVA / kva, 1.0))
            elif element.buses[0] != element.buses[-1]:
                amps = part.NormAmps
                if amps in stated or (element.kind == "line" and amps != DEFAULT_LINE_AMPS):
                    kva = amps * self._hot_volts(element, base_v) / 1e3
            rated.append(replace(element, rating_kva=float(kva)) if kva > 0 else element)
        return tuple(rated)

    def _hot_volts(self, element: Element, base_v: Vector) -> float:
        """Sum the bases of the conductors at the first terminal, a neutral's aside."""
        nodes = [n for n in element.nodes[0].tolist() if n != GROUND and self.node_number[n] <= 3]
        return float(base_v[nodes].sum())

    def _capacitors(
        self, in_service: dict[str, float], index: dict[str, int]
    ) -> tuple[Capacitor, ...]:
        controlled = {control.Capacitor.Name for control in enabled(self.dss.CapControl)}
        return tuple(
            Capacitor(
                name=bank.Name,
                element=index[f"capacitor.{bank.Name}"],
                kvar=float(np.sum(bank.kvar)),
                on_fraction=in_service[bank.Name],
                controlled=bank.Name in controlled,
            )
            for bank in enabled(self.dss.Capacitor)
        )


def _is_open(part: Any) -> bool:
    """Say whether all phases of a terminal are open. Fewer stay in the element's admittance."""
    return any(
        part.IsOpen(terminal, 0)
        and all(part.IsOpen(terminal, phase + 1) for phase in range(part.NumPhases()))
        for terminal in range(1, part.NumTerminals() + 1)
    )


def _share_in_service(bank: Any) -> float:
    kvar = np.asarray(bank.kvar, float)
    weights = kvar if kvar.sum() > 0 else None
    return 0.0 if _is_open(bank) else float(np.average(bank.States, weights=weights))


def _length_km(line: Any) -> float:
    unit = int(line.Units)
    if not unit and (code := line.LineCode) is not None:
        unit = int(code.Units)
    return float(line.Length * _KM[unit])


def _dead_loads(network: Network) -> list[str]:
    legs = network.legs(network.loads.sites)
    dead = np.unique(legs.site[~network.live[legs.plus]])
    if not len(dead):
        return []
    example = network.loads.names[dead[0]]
    return [f"{len(dead)} loads, such as {example}, have no supply and are not served."]


def _misread(network: Network) -> list[str]:
    """Name the loads that have their rated voltage where their nodes are read as far from it."""
    sites = network.loads.sites
    legs = network.legs(sites)
    rated_v = np.array(
        [s.kv * 1e3 / (1 if s.delta or s.phases == 1 else np.sqrt(3)) for s in sites]
    )
    own_pu = legs.magnitude_pu(network.voltage_v) * legs.base_v / np.maximum(rated_v[legs.site], 1)
    read_pu = network.gauge.magnitude_pu(network.voltage_v)[legs.plus]
    apart = (np.abs(own_pu - read_pu) > _MISREAD_PU) & (np.abs(own_pu - 1) < np.abs(read_pu - 1))
    odd = np.flatnonzero(network.live[legs.plus] & apart)
    if not len(odd):
        return []
    leg = odd[0]
    return [
        f"{len(set(legs.site[odd]))} loads do not fit their bus's voltage base, "
        "so its alarms may be false: "
        f"{network.loads.names[legs.site[leg]]} has {own_pu[leg]:.2f} of its own kV where "
        f"{network.node_names[legs.plus[leg]]} reads {read_pu[leg]:.2f} pu."
    ]
