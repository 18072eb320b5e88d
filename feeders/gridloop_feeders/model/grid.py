"""What an operator knows about a feeder in advance. Plant and controller both start from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridloop_feeders.base.arrays import Indices, Phasors, Vector, sum_by
from gridloop_feeders.model.devices import Batteries, Inverters
from gridloop_feeders.model.network import GROUND, Legs, Network, Ports, Site
from gridloop_feeders.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Grid:
    """What an operator knows about a feeder in advance. A user's class is built with it.

    Attributes:
        network: Buses, nodes, lines, regulators, capacitors and loads.
        sites: Every place that has an inverter, a battery or a charger.
        inverters: Arrays of `ids`, `site`, `kw` in full sun, and `kva`.
        batteries: Arrays of `ids`, `site`, `kw`, `kwh` and efficiencies.
        limits_pu: The lowest and highest voltage allowed at the `served` nodes.
        timeline: The run's `start`, `step_s`, `steps` and `zone`.
    """

    network: Network
    sites: tuple[Site, ...]
    inverters: Inverters
    batteries: Batteries
    limits_pu: tuple[float, float]
    timeline: Timeline

    @cached_property
    def site_legs(self) -> Legs:
        return self.network.legs(self.sites)

    @cached_property
    def load_legs(self) -> Legs:
        return self.network.legs(self.network.loads.sites)

    @cached_property
    def served(self) -> Indices:
        """The live nodes that have a load or a device: where the voltage limits apply."""
        ends = [end for legs in (self.site_legs, self.load_legs) for end in (legs.plus, legs.minus)]
        nodes = np.unique(np.concatenate(ends))
        nodes = nodes[nodes != GROUND]
        return nodes[self.network.live[nodes]]

    def switched(self, elements: Vector) -> "Grid":
        """Return the grid with these elements operated, and the same nodes served."""
        if not len(elements):
            return self
        each = list(self.network.elements)
        for index in map(int, elements):
            each[index] = replace(each[index], is_closed=not each[index].is_closed)
        return replace(self, network=replace(self.network, elements=tuple(each)))

    def read_voltages(self, voltage_v: Phasors) -> tuple[Vector, Vector, Vector]:
        """Return the per-unit voltage of each node, of each site, and of each of `site_legs`."""
        legs, nodes = self.site_legs, len(voltage_v)
        pu = self._ports.magnitude_pu(voltage_v)
        return pu[:nodes], sum_by(legs.site, pu[nodes:] * legs.share, len(self.sites)), pu[nodes:]

    @cached_property
    def _ports(self) -> Ports:
        gauge, legs = self.network.gauge, self.site_legs
        return Ports(
            np.append(gauge.plus, legs.plus),
            np.append(gauge.minus, legs.minus),
            np.append(gauge.base_v, legs.base_v),
        )
