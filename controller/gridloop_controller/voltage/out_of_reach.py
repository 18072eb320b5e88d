"""Says which voltage limit coordinated control cannot hold, and why."""

import numpy as np

from gridloop_controller.voltage.optimiser import Optimiser
from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.base.names import listing
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import DEAD_PU
from gridloop_feeders.model.signals import Alarm

_PATIENCE_S = 60.0  # longer than a regulator takes to answer a cloud
_PATIENCE_MESSAGES = 2.5  # the second answer to a reading has had its effect by then
_SIDES = ("upper", "lower")


class OutOfReach:
    """A limit is out of reach once a zone has stayed beyond it for longer than control takes."""

    def __init__(self, grid: Grid, optimiser: Optimiser, period_s: float, curtails: bool) -> None:
        self._network, self._optimiser, self._curtails = grid.network, optimiser, curtails
        self._patience_s = max(_PATIENCE_S, _PATIENCE_MESSAGES * period_s)
        self._since_s = np.full((2, optimiser.zones.count), np.inf)

    def alarms(
        self, time_s: float, voltage_pu: Vector, limits_pu: tuple[float, float]
    ) -> tuple[Alarm, ...]:
        highest, lowest, _ = self._optimiser.zones.read(voltage_pu)
        excess_pu = np.array([highest - limits_pu[1], limits_pu[0] - lowest])
        self._since_s = np.where(excess_pu > 0, np.minimum(self._since_s, time_s), np.inf)
        lasting_pu = np.where(time_s - self._since_s >= self._patience_s, excess_pu, 0)
        alarms = []
        for side in np.flatnonzero(lasting_pu.any(axis=1)).tolist():
            zone = int(lasting_pu[side].argmax())
            nodes = self._optimiser.zones.nodes_of(zone)
            pu = np.where(voltage_pu[nodes] > DEAD_PU, voltage_pu[nodes], np.nan)
            node = nodes[np.nanargmin(pu) if side else np.nanargmax(pu)]
            limit_pu = limits_pu[1 - side]
            text = (
                f"The {_SIDES[side]} limit of {limit_pu:g} pu is out of reach at "
                f"{self._network.node_names[node]} ({voltage_pu[node]:.3f} pu): "
                f"{self._cause(side, zone, limit_pu)}"
            )
            alarms.append(Alarm(f"out_of_reach:{_SIDES[side]}", text))
        return tuple(alarms)

    def _cause(self, side: int, zone: int, limit_pu: float) -> str:
        relaxation, source_pu = self._optimiser.relaxation, self._network.source.pu
        governing = relaxation.governed[zone]
        if (opposed := governing & relaxation.opposed[side]).any():
            target_v = self._network.regulators[int(opposed.argmax())].target_v
            return f"{self._named(opposed)} is set to {target_v:g} V, and would undo more vars"
        if (spent := governing & ~self._optimiser.taps.can_move[side]).any():
            return f"{self._named(spent)} is at its last tap"
        if not governing.any() and (source_pu <= limit_pu if side else source_pu >= limit_pu):
            return f"the source is at {source_pu:g} pu"
        cause = "the inverters have no vars left that would not harm another node"
        if side:
            return cause
        return cause + (
            ", and curtailing is not enough" if self._curtails else ", and may not curtail"
        )

    def _named(self, regulators: Mask) -> str:
        names = (self._network.regulators[index].name for index in np.flatnonzero(regulators))
        return f"regulator {listing(names)}"
