"""Describes single elements of a solved OpenDSS circuit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Indices, Phasors
from gridloop_feeders.model.network import GROUND, Element, Loads, Regulator, Site, Source
from gridloop_feeders.opendss.levels import Winding

_DELTA = 1
_ZIP_MODEL = 8  # OpenDSS's numbers for its load models
_EXPONENTIAL_MODEL = 4
_EXPONENTS = {2: (2, 2), 3: (0, 2), 5: (1, 1), 7: (0, 2)}
_PICKS = {-2: "max", -3: "min"}


def nodes_of(member: Any) -> Indices:
    return np.asarray(member.NodeRef(), np.intp).reshape(member.NumTerminals(), -1) - 1


def admittance_of(member: Any) -> Phasors:
    values = np.array(member.YPrim())
    size = round(len(values) ** 0.5)
    return np.ascontiguousarray(values.reshape(size, size).T)


def site_of(member: Any) -> Site:
    """Return the connection of a load, generator, PVSystem or Storage element."""
    bus = member.Bus1.partition(".")[0].lower()
    wires = tuple(int(number) for number in member.NodeOrder())
    return Site(bus, wires, member.Phases, int(member.Conn) == _DELTA, member.kV)


def windings_of(transformer: Any, element: Element) -> list[Winding]:
    rows = zip(element.buses, element.nodes, transformer.Conns, transformer.kVs, strict=True)
    phases, windings = element.phases, []
    for bus, nodes, connection, kv in rows:
        delta = int(connection) == _DELTA
        if element.kind == "autotrans":  # its further conductors are internal
            nodes = np.append(nodes[:phases], GROUND)
        used = nodes[:phases] if delta and phases > 2 else nodes
        windings.append(Winding(bus, used, phases, delta, float(kv) * 1e3))
    return windings


def to_neutral_v(source: Any) -> float:
    """Return the nominal voltage of each of a source's phases."""
    phases = source.NumPhases()
    return float(source.BasekV * 1e3 / (2 * np.sin(np.pi / phases) if phases > 1 else 1))


def source_of(source: Any) -> Source:
    phases, magnitude = source.NumPhases(), source.pu * to_neutral_v(source)
    turn = int(source.Sequence) * 2 * np.pi / phases  # 1, 0 or -1
    angles = np.radians(source.Angle) - turn * np.arange(phases)
    admittance = admittance_of(source)[:phases, :phases]
    return Source(nodes_of(source)[0], admittance, magnitude * np.exp(1j * angles), source.pu)


def regulator_of(
    control: Any, index: int, element: Element, node_index: dict[str, int]
) -> Regulator:
    transformer = control.Transformer
    tapped, watched = control.TapWinding - 1, control.Winding - 1
    low, high = transformer.MinTap[tapped], transformer.MaxTap[tapped]
    step = float((high - low) / max(transformer.NumTaps[tapped], 1))
    phases, delta = element.phases, int(transformer.Conns[watched]) == _DELTA
    wires = element.nodes[watched].tolist()
    if control.Bus:
        bus, *given = control.Bus.lower().split(".")
        numbers = given + [str(n + 1) for n in range(len(given), phases)] + ["0"]
        wires = [node_index.get(f"{bus}.{number}", GROUND) for number in numbers[: phases + 1]]
    pairs = tuple(
        (wires[i], wires[(i + 1) % phases] if delta and phases > 2 else wires[-1])
        for i in range(phases)
    )
    choice = 1 if control.Bus else int(control.PTPhase)  # a remote PT has one phase
    phase = choice - 1 if 1 <= choice <= phases else 0
    return Regulator(
        name=control.Name,
        element=index,
        winding=tapped,
        tap=control.TapNum,
        tap_range=(round((low - 1) / step), round((high - 1) / step)) if step else (0, 0),
        step_pu=step,
        target_v=control.VReg,
        band_v=control.Band,
        pt_ratio=control.RemotePTRatio if control.Bus else control.PTRatio,
        ct_amps=control.CTPrim,
        compensator_v=0j if control.Bus else complex(control.R, control.X),
        delay_s=control.Delay,
        sensed=pairs[phase],
        phase=phase,
        sensed_winding=watched,
        pick=_PICKS.get(choice, "one"),
        candidates=pairs if choice in _PICKS else (pairs[phase],),
        reversible=bool(control.Reversible),
    )


def loads_of(loads: Sequence[Any]) -> Loads:
    models = [int(load.Model) for load in loads]
    exponents = [_exponents(load, model) for load, model in zip(loads, models, strict=True)]
    return Loads(
        names=tuple(load.Name for load in loads),
        sites=tuple(site_of(load) for load in loads),
        kw=np.array([load.kW for load in loads], float),
        kvar=np.array([load.kvar for load in loads], float),
        model=np.array(models, np.intp),
        exponents=np.array(exponents, float).reshape(-1, 2),
        valid_pu=np.array([(load.VMinpu, load.VMaxpu) for load in loads], float).reshape(-1, 2),
    )


def generators_of(generators: Sequence[Any]) -> Loads:
    """Describe generators as constant-power loads that draw what they did in the solution."""
    drawn = np.array([np.sum(member.Powers()) for member in generators], complex)
    count = len(generators)
    return Loads(
        names=tuple(member.Name for member in generators),
        sites=tuple(site_of(member) for member in generators),
        kw=drawn.real,
        kvar=drawn.imag,
        model=np.ones(count, np.intp),
        exponents=np.zeros((count, 2)),
        valid_pu=np.tile([0.0, np.inf], (count, 1)),
    )


def _exponents(load: Any, model: int) -> tuple[float, float]:
    if model == _EXPONENTIAL_MODEL:
        return load.CVRWatts, load.CVRVars
    if model == _ZIP_MODEL:  # the power law with the same slope at nominal voltage
        zipv = load.ZIPV
        return 2 * zipv[0] + zipv[1], 2 * zipv[3] + zipv[4]
    return _EXPONENTS.get(model, (0, 0))
