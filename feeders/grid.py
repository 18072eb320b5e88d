"""What an operator knows about a feeder in advance. Plant and controller both start from it."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np

from gridloop.feeders.arrays import Indices, Phasors, Vector, sum_by
from gridloop.feeders.devices import Batteries, Inverters
from gridloop.feeders.network import GROUND, Legs, Network, Ports, Site


@dataclass(frozen=True)
class Timeline:
    """Step k is at `k * step_s` seconds after `start`. Every `time_s` counts from `start`."""

    start: datetime
    step_s: float
    steps: int | None  # None for a run with no end

    @property
    def end_s(self) -> float:
        return np.inf if self.steps is None else self.steps * self.step_s


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    sites: tuple[Site, ...]  # every place that has an inverter, a battery or a charger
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

    def read_voltages(self, voltage_v: Phasors) -> tuple[Vector, Vector]:
        """Return the per-unit voltage of each node, and at the terminals of each site."""
        legs, nodes = self.site_legs, len(voltage_v)
        pu = self._ports.magnitude_pu(voltage_v)
        return pu[:nodes], sum_by(legs.site, pu[nodes:] * legs.share, len(self.sites))

    @cached_property
    def _ports(self) -> Ports:
        gauge, legs = self.network.gauge, self.site_legs
        return Ports(
            np.append(gauge.plus, legs.plus),
            np.append(gauge.minus, legs.minus),
            np.append(gauge.base_v, legs.base_v),
        )
