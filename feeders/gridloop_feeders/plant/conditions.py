"""What the scripted events under way mean for the plant."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.plant.events import InverterTrip, LoadStep, MeterNoise, Switch, VoltageSag


class UnknownName(LookupError):
    """An event names something that the feeder lacks."""

    def __init__(self, what: str, name: str, known: Sequence[str]) -> None:
        super().__init__(name)
        self.what, self.name, self.known = what, name, known


def _positions(what: str, names: Sequence[str], known: Sequence[str]) -> list[int]:
    index = {name.lower(): i for i, name in enumerate(known)} | {n: i for i, n in enumerate(known)}
    found = [index.get(name, index.get(name.lower())) for name in names]
    if None in found:
        raise UnknownName(what, names[found.index(None)], known)
    return [i for i in found if i is not None] if names else list(range(len(known)))


@dataclass(frozen=True)
class Conditions:
    source_pu: float | None
    load_factor: Vector | None  # for each load
    running: Vector  # 1 for each inverter that has not tripped
    switches: dict[int, bool]  # whether each element that an event names is closed
    noise_pu: float

    @classmethod
    def under(cls, events: Sequence[object], grid: Grid) -> "Conditions":
        network = grid.network
        source_pu, factor, noise_pu = None, None, 0.0
        running = np.ones(len(grid.inverters))
        switches = {}
        for event in events:
            match event:
                case VoltageSag():
                    source_pu = event.source_pu
                case LoadStep():
                    factor = np.ones(len(network.loads.names)) if factor is None else factor
                    factor[_positions("load", event.loads, network.loads.names)] *= event.factor
                case InverterTrip():
                    running[_positions("inverter", event.inverters, grid.inverters.ids)] = 0
                case Switch():
                    lines = [i for i, e in enumerate(network.elements) if e.kind == "line"]
                    names = [network.elements[i].name.removeprefix("line.") for i in lines]
                    name = event.line.lower().removeprefix("line.")
                    switches[lines[_positions("line", [name], names)[0]]] = event.closed
                case MeterNoise():
                    noise_pu = float(np.hypot(noise_pu, event.noise_pu))
        return cls(source_pu, factor, running, switches, noise_pu)
