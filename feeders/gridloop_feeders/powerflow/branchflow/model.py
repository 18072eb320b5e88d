"""The branch-flow model of a radial feeder, in per unit.

Everything between a bus j and its parent i, be it a line, a transformer of any connection or a
bank of regulators, is one branch. With J the current that it delivers to bus j,

    V_j = A_j V_i - Z_j J_j
    J_j = Y_j V_j + (current of the loads at j) + sum over children k of A_kᵀ J_k

(Low, Power System Analysis, three-phase branch flow). Bus 0 has one node held at 1, and the `A` of
bus 1 is the source's EMF. Power drawn is positive.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridloop_feeders.base.arrays import Indices, Phasors
from gridloop_feeders.model.network import GROUND, Network
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.branchflow.tree import OutsideAssumptions, radial_order

ABSENT = -2  # in place of a node that the model leaves out


@dataclass(frozen=True, eq=False)
class Bus:
    """A bus and the branch that feeds it."""

    name: str
    parent: int  # always a lower index
    ratio: Phasors  # A
    impedance: Phasors  # Z
    shunt: Phasors  # Y
    # A delta winding leaves its neutral point free, and Z infinite in that direction. Z therefore
    # includes this admittance to ground, which the sweep takes out again.
    tie: Phasors | None = None

    @property
    def size(self) -> int:
        return len(self.ratio)


@dataclass(frozen=True, eq=False)
class BranchFlow:
    network: Network
    buses: tuple[Bus, ...]
    base_kva: float
    node: Indices  # the model's node for each of the network's, or ABSENT
    turn: Phasors  # a network node's voltage over that of its node in the model
    head: Phasors  # the power into the feeder is yᴴ head y, with y = [1, J_1]

    @cached_property
    def first(self) -> Indices:
        """Bus j has the nodes from `first[j]` up to `first[j + 1]`."""
        return np.cumsum([0, *(bus.size for bus in self.buses)])

    @property
    def size(self) -> int:
        return int(self.first[-1])

    @cached_property
    def node_bus(self) -> Indices:
        return np.repeat(np.arange(len(self.buses)), np.diff(self.first))

    @cached_property
    def children(self) -> tuple[list[int], ...]:
        children: tuple[list[int], ...] = tuple([] for _ in self.buses)
        for index, bus in enumerate(self.buses[1:], start=1):
            children[bus.parent].append(index)
        return children

    @cached_property
    def flat_voltage(self) -> Phasors:
        """The voltages with no current anywhere, and a last 0 for the ground."""
        voltage = np.zeros(self.size + 1, complex)
        voltage[0] = 1
        for index, bus in enumerate(self.buses[1:], start=1):
            voltage[self.nodes(index)] = bus.ratio @ voltage[self.nodes(bus.parent)]
        return voltage

    def nodes(self, bus: int) -> slice:
        return slice(self.first[bus], self.first[bus + 1])

    def network_voltage_v(self, voltage: Phasors) -> Phasors:
        """Return the network's node voltages from the model's; NaN for a node left out."""
        volts = voltage[np.maximum(self.node, 0)] * self.turn * self.network.node_base_v
        return np.where(self.node == ABSENT, np.nan, volts)

    def loss_form(self, index: int) -> Phasors:
        """Return the Hermitian L for which this branch and its bus lose yᴴ L y, y = [V_i, J_j]."""
        bus = self.buses[index]
        width = bus.ratio.shape[1]
        voltage = np.hstack([bus.ratio, -bus.impedance])
        form = voltage.conj().T @ bus.shunt @ voltage
        form[width:] -= voltage
        if index == 1:
            form += self.head
        else:
            form[width:, :width] += bus.ratio.conj()
        return (form + form.conj().T) / 2


def branch_flow(
    network: Network, switching: Switching | None = None, least_base_kva: float = 100.0
) -> BranchFlow:
    """Derive the model at these taps, capacitor steps and switch states; by default its own.

    The base of power is the feeder's whole load.
    """
    if network.extra_sources:
        raise OutsideAssumptions(
            "it has more than one source, and the branch-flow model has one.",
            "Disable the other Vsource elements.",
        )
    switching = switching or Switching.of(network)
    parent, members = radial_order(network, switching.closed)
    group = np.full(len(network.bus_names), -1)
    for index, merged in enumerate(members):
        group[merged] = index
    node_group = group[network.node_bus]
    order = np.argsort(node_group, kind="stable")[np.count_nonzero(node_group < 0) :]
    node = np.full(len(node_group), ABSENT)
    node[order] = 1 + np.arange(len(order))
    first = np.append(0, 1 + np.searchsorted(node_group[order], np.arange(1, len(members) + 1)))
    base_kva = max(float(np.hypot(network.loads.kw, network.loads.kvar).sum()), least_base_kva)

    # Each branch's admittance over [parent's nodes, own nodes]; a shunt's over its bus's alone.
    sizes = np.diff(first)
    shunts = [np.zeros((size, size), complex) for size in sizes]
    series = [
        np.zeros((sizes[up] + size,) * 2, complex) for up, size in zip(parent, sizes, strict=True)
    ]
    for nodes, admittance in _admittances(network, switching, base_kva):
        groups = node_group[nodes]
        if groups.min() < 0:
            continue
        own = groups.max()
        at = node[nodes] - first[groups]
        if groups.min() == own:
            np.add.at(shunts[own], (at[:, None], at), admittance)
        else:
            at += np.where(groups == own, sizes[parent[own]], 0)
            np.add.at(series[own], (at[:, None], at), admittance)

    source = network.source
    at, base_v = node[source.nodes] - 1, network.node_base_v[source.nodes]
    internal = source.admittance_s * np.outer(base_v, base_v) / (1e3 * base_kva)
    series[1][1 + at[:, None], 1 + at] = internal
    series[1][1 + at, 0] = -internal @ (source.emf_v / base_v)

    buses = [Bus("source", 0, np.ones((1, 1), complex), shunts[0], shunts[0])]
    for index in range(1, len(members)):
        up, width = parent[index], sizes[parent[index]]
        ratio, impedance, tie = _hybrid(series[index], width)
        if up:
            shunts[up] += series[index][:width, :width] + series[index][:width, width:] @ ratio
        name = network.bus_names[members[index][0]]
        buses.append(Bus(name, up, ratio, impedance, shunts[index], tie))
    head = np.vstack([np.zeros(1 + sizes[1]), np.hstack([buses[1].ratio, -buses[1].impedance])])
    return BranchFlow(network, tuple(buses), base_kva, node, np.ones(len(node), complex), head)


def _admittances(
    network: Network, switching: Switching, base_kva: float
) -> list[tuple[Indices, Phasors]]:
    """Return the nodes and per-unit admittance of each closed element, without the ground."""
    scales: dict[int, np.ndarray] = defaultdict(lambda: np.ones(1))
    for regulator, tap in zip(network.regulators, switching.taps, strict=True):
        scale = np.ones(network.elements[regulator.element].nodes.shape)
        step = regulator.step_pu
        scale[regulator.winding] = (1 + step * regulator.tap) / (1 + step * tap)
        scales[regulator.element] = scales[regulator.element] * scale.ravel()
    for capacitor, share in zip(network.capacitors, switching.capacitors, strict=True):
        scales[capacitor.element] = np.sqrt([share])
    found = []
    for index in np.flatnonzero(switching.closed).tolist():
        element = network.elements[index]
        nodes = element.nodes.ravel()
        scale = network.node_base_v[nodes] * scales.get(index, 1.0)
        admittance = element.admittance_s * np.outer(scale, scale) / (1e3 * base_kva)
        wired = nodes != GROUND
        if wired.all():
            found.append((nodes, admittance))
        elif wired.any():
            found.append((nodes[wired], admittance[wired][:, wired]))
    return found


def _hybrid(admittance: Phasors, width: int) -> tuple[Phasors, Phasors, Phasors | None]:
    """Return A, Z and the tie of a branch whose first `width` nodes are the parent's."""
    own, mutual = admittance[width:, width:], admittance[width:, :width]
    directions, strength, _ = np.linalg.svd(own)
    tie = None
    # OpenDSS holds a floating winding with a millionth of its rating.
    if strength[-1] <= 1e-5 * strength[0]:
        driven = np.abs(directions.conj().T @ mutual).max(axis=1) > 1e-10 * strength[0]
        free = directions[:, (strength <= 1e-5 * strength[0]) & ~driven]
        if free.size:
            tie = (np.abs(strength[0]) or 1.0) * (1 - 1j) * (free @ free.conj().T).real
    impedance = np.linalg.inv(own if tie is None else own + tie)
    ratio = -impedance @ mutual
    ratio[np.abs(ratio) < 1e-13] = 0
    return ratio, impedance, tie
