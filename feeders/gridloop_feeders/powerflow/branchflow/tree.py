"""Puts a feeder's buses in order from the source outward, and refuses one that has a loop."""

from collections import defaultdict
from itertools import combinations

from scipy.cluster.hierarchy import DisjointSet

from gridloop_feeders.base.arrays import Mask
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.model.network import GROUND, Element, Network


class OutsideAssumptions(Exception):
    """A method does not apply to this feeder. Its arguments are the reason and the remedy."""

    def about(self, file: object, method: str) -> InputError:
        reason, remedy = self.args
        return InputError(problem(file, None, f"{method} does not apply, as {reason}", remedy))

    def __str__(self) -> str:
        return str(self.args[0])


def radial_order(network: Network, closed: Mask) -> tuple[list[int], list[list[int]]]:
    """Return the parent of each bus of the tree, and the network's buses that it stands for.

    Bus 0 is the source's EMF. Dead sections are left out. Buses that are side by side without
    making a loop become one: a transformer's second and third windings, or a bank's three phases.
    """
    elements = [element for element, on in zip(network.elements, closed, strict=True) if on]
    neighbours: dict[int, list[int]] = defaultdict(list)
    for element in elements:
        for one, other in combinations(sorted(set(element.buses)), 2):
            neighbours[one].append(other)
            neighbours[other].append(one)

    head = int(network.node_bus[network.source.nodes[0]])
    depth, layers = {head: 0}, [[head]]
    while layer := [n for bus in layers[-1] for n in neighbours[bus] if n not in depth]:
        layers.append(list(dict.fromkeys(layer)))
        depth.update(dict.fromkeys(layer, len(layers) - 1))

    joined = DisjointSet(depth)
    above: dict[int, int] = {}
    for layer in reversed(layers):
        for bus in layer:
            for other in neighbours[bus]:
                if depth[other] == depth[bus]:
                    joined.merge(bus, other)
        for bus in layer:
            for other in neighbours[bus]:
                if depth[other] < depth[bus]:
                    joined.merge(above.setdefault(joined[bus], other), other)
    if joined.n_subsets < len(depth):
        _refuse_loops([element for element in elements if element.buses[0] in depth])

    index: dict[int, int] = {}
    parent, members = [0], [list[int]()]
    for bus in depth:
        leader = joined[bus]
        if leader not in index:
            index[leader] = len(members)
            parent.append(index[joined[above[leader]]] if leader in above else 0)
            members.append([])
        members[index[leader]].append(bus)
    return parent, members


def _refuse_loops(elements: list[Element]) -> None:
    """Follow each phase on its own. Elements in parallel between two buses are not a loop."""
    wires = DisjointSet(node for element in elements for node in element.nodes.ravel().tolist())
    seen = set()
    for element in sorted(elements, key=lambda element: element.is_switch):
        start, *ends = element.nodes[:, : element.phases].tolist()
        for end, bus in zip(ends, element.buses[1:], strict=True):
            for pair in map(frozenset, zip(start, end, strict=True)):
                if bus == element.buses[0] or GROUND in pair or pair in seen:
                    continue
                seen.add(pair)
                if not wires.merge(*pair):
                    raise OutsideAssumptions(
                        f"the feeder is not radial: {element.name} closes a loop.",
                        "Open a line or a switch in that loop.",
                    )
