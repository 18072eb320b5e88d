"""Power flow on the branch-flow model: the backward-forward sweep, and its linear version."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Phasors, Vector
from gridloop_feeders.powerflow.branchflow.kernels import (
    Rows,
    leg_powers,
    sweep_until_settled,
    two_passes,
)
from gridloop_feeders.powerflow.branchflow.loads import Draws
from gridloop_feeders.powerflow.branchflow.model import BranchFlow

MAX_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved power flow, in per unit."""

    converged: bool
    voltage: Phasors
    current: Phasors  # of each branch, without the part that the shunts beyond it draw
    across: Phasors  # each leg's voltage,
    amps: Phasors  # current,
    slope: Phasors  # and d power / d ln|voltage|
    head: complex
    drawn: complex  # by all legs together

    @property
    def loss(self) -> float:
        return (self.head - self.drawn).real

    @property
    def power(self) -> Phasors:
        return self.across * self.amps.conj()


class BackwardForward:
    """The backward-forward sweep (Low, Power System Analysis).

    Shunts are linear, so each subtree's are folded into the branch that feeds it and take no
    iterations. That is also what fixes the neutral point of an ungrounded system.
    """

    def __init__(self, model: BranchFlow) -> None:
        self.model = model
        buses = model.buses
        self.beyond = [bus.shunt.copy() for bus in buses]  # admittance of all that a branch feeds
        ratios, impedances = [], []
        for index in range(len(buses) - 1, 0, -1):
            bus, shunt = buses[index], self.beyond[index]
            if bus.tie is not None:
                shunt -= bus.tie * (1 - 1e-12)  # what remains holds a winding with no other path
            gain = np.linalg.inv(np.eye(bus.size) + bus.impedance @ shunt)
            ratios.append(gain @ bus.ratio)
            impedances.append(gain @ bus.impedance)
            self.beyond[bus.parent] += bus.ratio.T @ shunt @ ratios[-1]
        self.ratio, self.impedance = _stack(model, ratios[::-1], impedances[::-1])
        into = np.eye(1 + buses[1].size, dtype=complex)
        into[1:] += self.beyond[1] @ np.hstack([ratios[-1], -impedances[-1]])
        self.head = into.conj().T @ model.head @ into

    def solve(self, draws: Draws, start: Phasors | None = None, tolerance: float = 1e-9) -> Flow:
        voltage = (self.model.flat_voltage if start is None else start).copy()
        converged, current, across, amps, slope = sweep_until_settled(
            self.ratio,
            self.impedance,
            draws.plus,
            draws.minus,
            _law(draws),
            voltage,
            tolerance,
            MAX_SWEEPS,
        )
        supply = self.supply(current)
        head, drawn = complex(np.vdot(supply, self.head @ supply)), complex(np.vdot(amps, across))
        return Flow(converged, voltage, current, across, amps, slope, head, drawn)

    def supply(self, current: Phasors) -> Phasors:
        """Return the vector on which `head` acts."""
        supply = current[: len(self.head)].copy()
        supply[0] = 1
        return supply

    def branch_currents(self, flow: Flow) -> Phasors:
        """Return the whole current that each branch delivers."""
        current = flow.current.copy()
        for index, bus in enumerate(self.model.buses[1:], start=1):
            nodes, shunt = self.model.nodes(index), self.beyond[index]
            current[nodes] += (shunt if bus.tie is None else shunt + bus.tie) @ flow.voltage[nodes]
        return current


def leg_power(draws: Draws, voltage: Phasors) -> tuple[Phasors, Phasors]:
    """Return each leg's power at these node voltages, and d power / d ln|voltage|."""
    power, slope = np.empty_like(draws.power), np.empty_like(draws.power)
    leg_powers(draws.across(voltage), *_law(draws), power, slope)
    return power, slope


def linear_flow(
    model: BranchFlow, draws: Draws, at: Phasors | None = None
) -> tuple[Phasors, Phasors]:
    """Return the voltages, and the power that each branch delivers on each phase, by the LPF.

    Losses are neglected and phases keep the angles that they have at no load, so that flows add
    up and v_j = A v_i Aᴴ - S zᴴ - z Sᴴ (Gan, Distributed Load Control, 4.12). Loads and shunts
    take the power that they have at the voltages `at`: by default, those at no load.
    """
    flat = model.flat_voltage
    at = flat if at is None else at
    current = np.zeros_like(flat)
    amps = (leg_power(draws, at)[0] / draws.across(flat)).conj()
    np.add.at(current, draws.plus, amps)
    np.subtract.at(current, draws.minus, amps)
    live = np.abs(flat) > 0.2
    for index, bus in enumerate(model.buses):
        nodes = model.nodes(index)
        current[nodes] += (bus.shunt @ at[nodes]) * np.divide(
            at[nodes], flat[nodes], where=live[nodes], out=np.ones(bus.size, complex)
        ).conj()
    rest = model.buses[1:]
    change = np.zeros_like(flat)
    rows = _stack(model, [bus.ratio for bus in rest], [bus.impedance for bus in rest])
    two_passes(*rows, current, change)
    relative = np.divide(change, flat, where=live, out=np.zeros_like(flat))
    voltage = flat * np.sqrt(np.maximum(1 + 2 * relative.real, 0)) * np.exp(1j * relative.imag)
    return np.where(live, voltage, change), flat * current.conj()


def _law(draws: Draws) -> tuple[Vector, Phasors, Vector, Vector, Vector]:
    return draws.scale, draws.power, draws.exponents, draws.valid_pu, draws.edge_exponent


def _stack(
    model: BranchFlow, ratios: Sequence[Phasors], impedances: Sequence[Phasors]
) -> tuple[Rows, Rows]:
    """Return the blocks of buses 1, 2, ... as two sparse matrices over all nodes."""
    bus = model.node_bus[1:]
    parent = np.array([each.parent for each in model.buses])[bus]

    def rows(blocks: Sequence[Phasors], column_bus: np.ndarray) -> Rows:
        width = np.diff(model.first)[column_bus]
        starts = np.cumsum(np.append([0, 0], width))
        columns = np.arange(starts[-1]) + np.repeat(model.first[column_bus] - starts[1:-1], width)
        values = np.concatenate([block.ravel() for block in blocks])
        kept = values != 0
        starts = np.append(0, np.cumsum(kept))[starts]
        # Unsigned indices spare the compiled loops a test for negative ones.
        return starts.astype(np.uint32), columns[kept].astype(np.uint32), values[kept]

    return rows(ratios, parent), rows(impedances, bus)
