"""Takes a `Network` out of a solved OpenDSS circuit."""

from typing import Any

import numpy as np

from gridloop.feeders.arrays import Indices, Phasors
from gridloop.feeders.network import (
    GROUND,
    Capacitor,
    Element,
    Loads,
    Network,
    Ports,
    Regulator,
    Site,
    Source,
)
from gridloop.feeders.opendss.engine import build_circuit
from gridloop.feeders.opendss.script import Script


def extract_network(script: Script) -> Network:
    dss = build_circuit(script)
    bus_names = tuple(dss.BusNames())
    bus_index = {name: index for index, name in enumerate(bus_names)}
    nodes = [name.lower().rpartition(".") for name in dss.YNodeOrder()]
    node_bus = np.array([bus_index[bus] for bus, _, _ in nodes])
    node_number = np.array([int(number) for _, _, number in nodes])
    base_v = np.asarray(dss.Bus.kVBase())[node_bus] * 1e3
    voltage_v = np.array(dss.YNodeVarray())
    capacitor_states = {c.Name: np.mean(c.States) for c in dss.Capacitor}
    for capacitor in dss.Capacitor:
        capacitor.States = np.ones(capacitor.NumSteps, dtype=np.int32)
    dss.Solution.BuildYMatrix(2, False)
    members = [m for m in dss.PDElement if m.Enabled]
    elements = tuple(_element(m, node_bus, base_v) for m in members)
    index = {element.name: i for i, element in enumerate(elements)}
    controlled = {c.Capacitor.Name for c in dss.CapControl if c.Enabled}
    return Network(
        name=dss.Name,
        frequency_hz=dss.Solution.Frequency,
        bus_names=bus_names,
        bus_xy=np.array([(b.X, b.Y) if b.CoordDefined else (np.nan, np.nan) for b in dss.Bus]),
        node_bus=node_bus,
        node_number=node_number,
        node_base_v=base_v,
        voltage_v=voltage_v,
        gauge=Ports(np.arange(len(nodes)), np.full(len(nodes), GROUND), base_v),
        elements=elements,
        regulators=tuple(_regulator(r, index, elements) for r in dss.RegControl if r.Enabled),
        capacitors=tuple(
            Capacitor(
                c.Name,
                index[f"capacitor.{c.Name}"],
                float(np.sum(c.kvar)),
                float(capacitor_states[c.Name]),
                c.Name in controlled,
            )
            for c in dss.Capacitor
            if c.Enabled
        ),
        source=_source(dss.Vsource[0]),
        loads=_loads([load for load in dss.Load if load.Enabled]),
    )


def _admittance(member: Any) -> Phasors:
    size = member.NumTerminals() * member.NumConductors()
    return np.array(member.YPrim()).reshape(size, size).T


def _element(member: Any, node_bus: Indices, base_v: np.ndarray) -> Element:
    nodes = np.asarray(member.NodeRef(), np.intp).reshape(member.NumTerminals(), -1) - 1
    name, phases = member.FullName().lower(), member.NumPhases()
    rating = member.NormAmps * phases * base_v[nodes[0].max()] / 1e3
    if name.startswith("transformer."):
        rating = member.NormHkVA
    first = nodes.max(axis=1)
    return Element(
        name=name,
        buses=tuple(node_bus[np.where(first == GROUND, first[0], first)].tolist()),
        nodes=nodes,
        phases=phases,
        admittance_s=_admittance(member),
        rating_kva=rating or np.inf,
    )


def _regulator(control: Any, index: dict[str, int], elements: tuple[Element, ...]) -> Regulator:
    transformer, winding = control.Transformer, control.Winding - 1
    element = index[transformer.FullName().lower()]
    low, high = transformer.MinTap[winding], transformer.MaxTap[winding]
    step = (high - low) / transformer.NumTaps[winding]
    wires, phase = elements[element].nodes[winding], max(int(control.PTPhase) - 1, 0)
    return Regulator(
        name=control.Name,
        element=element,
        winding=winding,
        tap=control.TapNum,
        tap_range=(round((low - 1) / step), round((high - 1) / step)),
        step_pu=step,
        target_v=control.VReg,
        band_v=control.Band,
        pt_ratio=control.PTRatio,
        ct_amps=control.CTPrim,
        compensator_v=complex(control.R, control.X),
        delay_s=control.Delay,
        sensed=(int(wires[phase]), int(wires[-1])),
        phase=phase,
    )


def _source(source: Any) -> Source:
    phases = source.NumPhases()
    magnitude = source.pu * source.BasekV * 1e3 / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
    angles = np.radians(source.Angle) - 2 * np.pi * np.arange(phases) / phases
    nodes = np.asarray(source.NodeRef(), np.intp)[:phases] - 1
    admittance = _admittance(source)[:phases, :phases]
    return Source(nodes, admittance, magnitude * np.exp(1j * angles), source.pu)


def site_of(member: Any) -> Site:
    """Return the connection of a load, PVSystem or Storage element."""
    bus = member.Bus1.partition(".")[0].lower()
    wires = tuple(int(number) for number in member.NodeOrder())
    return Site(bus, wires, member.Phases, int(member.Conn) == 1, member.kV)


def _loads(loads: list[Any]) -> Loads:
    exponents = {2: (2, 2), 3: (0, 2), 5: (1, 1), 7: (0, 2)}
    return Loads(
        names=tuple(load.Name for load in loads),
        sites=tuple(site_of(load) for load in loads),
        kw=np.array([load.kW for load in loads]),
        kvar=np.array([load.kvar for load in loads]),
        model=np.array([int(load.Model) for load in loads]),
        exponents=np.array(
            [
                (load.CVRWatts, load.CVRVars)
                if load.Model == 4
                else exponents.get(int(load.Model), (0, 0))
                for load in loads
            ],
            dtype=float,
        ).reshape(-1, 2),
        valid_pu=np.array([(load.VMinpu, load.VMaxpu) for load in loads]).reshape(-1, 2),
    )
