"""Smaller branch-flow models with the same voltages, head power and loss."""

from dataclasses import replace

import numpy as np

from gridloop_feeders.base.arrays import Indices, Phasors
from gridloop_feeders.powerflow.branchflow.loads import Draws
from gridloop_feeders.powerflow.branchflow.model import ABSENT, BranchFlow, Bus
from gridloop_feeders.powerflow.branchflow.tree import OutsideAssumptions

NEGLIGIBLE_PU = 2e-6  # a switch: the whole load would drop no more than this across it
UNBALANCE = 1e-6


def reduce_model(model: BranchFlow, keep: Indices, *, switches_only: bool = False) -> BranchFlow:
    """Join the buses at the ends of each switch, and eliminate those that only pass power on.

    The buses of the network nodes `keep` stay, as do junctions and delta windings that feed them.
    """
    buses = dict(enumerate(model.buses))
    children = [list(each) for each in model.children]
    needed = np.zeros(len(buses), bool)
    needed[model.node_bus[model.node[keep][model.node[keep] != ABSENT]]] = True
    alias, head = np.arange(model.size), model.head
    for index in range(len(buses) - 1, 0, -1):
        bus, below = buses[index], children[index]
        up, joint = buses[bus.parent], _joint(bus) if index > 1 else None
        if joint is not None:
            alias[model.nodes(index)] = model.first[bus.parent] + joint.argmax(axis=1)
            needed[bus.parent] |= needed[index]
            shunt = joint.T @ bus.shunt @ joint
            for child in below:
                ratio = buses[child].ratio @ joint
                buses[child] = replace(buses[child], parent=bus.parent, ratio=ratio)
        elif switches_only or needed[index] or len(below) > (bus.tie is None):
            continue
        elif index == 1 and not below:
            break
        else:
            own = bus.shunt if below or bus.tie is None else bus.shunt - bus.tie * (1 - 1e-12)
            gain = np.linalg.inv(np.eye(bus.size) + bus.impedance @ own)
            shunt = bus.ratio.T @ own @ gain @ bus.ratio
            for child in below:
                after = buses[child]
                buses[child] = _in_series(bus, after, gain)
                if index == 1:
                    into = np.zeros((1 + bus.size, 1 + after.size), complex)
                    into[0, 0] = 1
                    into[1:] = np.hstack([own @ gain @ bus.ratio, gain.T @ after.ratio.T])
                    head = into.conj().T @ head @ into
        if bus.parent:
            buses[bus.parent] = replace(up, shunt=up.shunt + shunt)
        children[bus.parent].remove(index)
        children[bus.parent].extend(below)
        del buses[index]

    for node in range(model.size):
        alias[node] = alias[alias[node]]
    stays = np.isin(model.node_bus, list(buses))
    renumbered = np.where(stays, np.cumsum(stays) - 1, ABSENT)[alias]
    number = {old: new for new, old in enumerate(buses)}
    return replace(
        model,
        buses=tuple(replace(bus, parent=number[bus.parent]) for bus in buses.values()),
        node=np.where(model.node == ABSENT, ABSENT, renumbered[np.maximum(model.node, 0)]),
        head=head,
    )


def _joint(bus: Bus) -> Phasors | None:
    """Return which of the parent's nodes each node is, if the branch is as good as a wire."""
    if np.abs(bus.impedance).max() > NEGLIGIBLE_PU or bus.tie is not None:
        return None
    joint = (bus.ratio.real > 0.5).astype(complex)
    wire = np.abs(bus.ratio - joint).max() < NEGLIGIBLE_PU and np.all(joint.sum(axis=1) == 1)
    return joint if wire else None


def _in_series(bus: Bus, after: Bus, gain: Phasors) -> Bus:
    through = after.ratio @ gain
    return replace(
        after,
        parent=bus.parent,
        ratio=through @ bus.ratio,
        impedance=after.impedance + through @ bus.impedance @ after.ratio.T,
    )


def grounded(model: BranchFlow) -> BranchFlow:
    """Return the model with each delta winding's neutral point held near the ground.

    Voltages between phases stay as they were, provided that nothing draws power to ground there.
    """
    return replace(model, buses=tuple(replace(bus, tie=None) for bus in model.buses))


def one_phase(model: BranchFlow, loads: Draws, devices: Draws) -> BranchFlow:
    """Return the one equivalent phase of a balanced feeder; its powers are those of all phases."""
    flat = model.flat_voltage
    turn = flat / np.maximum(np.abs(flat), 1e-9)
    # Loads need only balance at each bus among those of one kind; devices move one by one.
    kinds = np.column_stack([loads.exponents, loads.valid_pu, loads.edge_exponent, loads.scale])
    _require_balance(model, loads, np.unique(kinds, axis=0, return_inverse=True)[1], "load")
    _require_balance(model, devices, devices.owner, "inverter or capacitor")
    buses = [model.buses[0]]
    for index, bus in enumerate(model.buses[1:], start=1):
        own, above = turn[model.nodes(index)], turn[model.nodes(bus.parent)]
        ratio = _along(bus.ratio @ above, own, bus.name)
        impedance = _along(bus.impedance @ own, own, bus.name) / bus.size
        shunt = _along(bus.shunt @ own, own, bus.name, floor=1.0) * bus.size
        if bus.parent:
            # Turn the bus by a transformer's phase shift alone, so that the branch is reciprocal.
            back = _along(bus.ratio.T @ own, above, bus.name)
            shift = np.exp(0.5j * np.angle(ratio / back))
            ratio, turn[model.nodes(index)] = ratio / shift, own * shift[0]
        buses.append(Bus(bus.name, bus.parent, ratio, impedance, shunt))
    into = np.zeros((len(model.head), 2), complex)
    into[0, 0], into[1:, 1] = 1, turn[model.nodes(1)] / model.buses[1].size
    node = np.maximum(model.node, 0)
    return replace(
        model,
        buses=tuple(buses),
        node=np.where(model.node == ABSENT, ABSENT, model.node_bus[node]),
        turn=turn[node],
        head=into.conj().T @ model.head @ into,
    )


def _along(vector: Phasors, turn: Phasors, bus: str, floor: float = 0.0) -> Phasors:
    """Return the number, as a 1 by 1 matrix, that makes `vector` out of `turn`."""
    factor = np.vdot(turn, vector) / len(turn)
    if np.abs(vector - factor * turn).max() > UNBALANCE * max(float(abs(factor)), floor):
        raise _unbalanced(f"the phases differ on the way to bus {bus}")
    return np.array([[factor]])


def _require_balance(model: BranchFlow, draws: Draws, group: Indices, what: str) -> None:
    flat = model.flat_voltage
    amps = (draws.power / draws.across(flat)).conj()
    nodes, amps = np.append(draws.plus, draws.minus), np.append(amps, -amps)
    wired = nodes >= 0
    nodes, power = nodes[wired], (flat[nodes] * amps.conj())[wired]
    bus = model.node_bus[nodes]
    keys, row = np.unique([np.tile(group, 2)[wired], bus], axis=1, return_inverse=True)
    sizes = np.diff(model.first)
    table = np.zeros((keys.shape[1], sizes.max()), complex)
    np.add.at(table, (row, nodes - model.first[bus]), power)
    present = np.arange(sizes.max()) < sizes[keys[1], None]
    uneven = present & (np.abs(table - table[:, :1]) > 100 * UNBALANCE * np.abs(table[:, :1]))
    if uneven.any():
        name = model.buses[keys[1, uneven.any(axis=1).argmax()]].name
        raise _unbalanced(f"the {what} at bus {name} differs between phases")


def _unbalanced(where: str) -> OutsideAssumptions:
    return OutsideAssumptions(
        f"the feeder is not balanced: {where}.", "Use sdp or gradient, which are multiphase."
    )
