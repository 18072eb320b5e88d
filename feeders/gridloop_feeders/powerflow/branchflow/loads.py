"""Loads and devices on the branch-flow model, each split into legs between two nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Phasors, Vector
from gridloop_feeders.model.network import GROUND, Loads, Network, Site
from gridloop_feeders.powerflow.branchflow.model import ABSENT, BranchFlow


@dataclass(frozen=True, eq=False)
class Draws:
    """Legs that draw power. Within `valid_pu`, P and Q vary as voltage to their `exponents`."""

    owner: Indices  # the load or device that the leg belongs to
    plus: Indices
    minus: Indices
    scale: Vector  # the leg's voltage, in per unit of its rating, is scale * (V[plus] - V[minus])
    power: Phasors  # at rated voltage
    exponents: Matrix
    valid_pu: Matrix
    edge_exponent: Vector  # sets the power at the ends of `valid_pu`, from where it is an impedance

    def __len__(self) -> int:
        return len(self.owner)

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def times(self, factor: Phasors | Vector | float) -> Self:
        """Return these legs with their power multiplied by one number, or by their owner's."""
        return replace(self, power=self.power * (factor[self.owner] if np.ndim(factor) else factor))  # type: ignore[index]

    def across(self, voltage: Phasors) -> Phasors:
        return voltage[self.plus] - voltage[self.minus]


def load_draws(model: BranchFlow, loads: Loads) -> Draws:
    """Return the legs of the network's loads, or of its generators, at their own kW and kvar."""
    draws = site_draws(model, loads.sites).times((loads.kw + 1j * loads.kvar) / model.base_kva)
    # Outside its valid range OpenDSS forgets a load's exponents, unless it is constant-current.
    edge = np.select([loads.model == 2, loads.model == 5], [2.0, 1.0], 0.0)
    edge = np.where(loads.model == 8, loads.exponents[:, 0], edge)
    return replace(
        draws,
        exponents=loads.exponents[draws.owner],
        valid_pu=np.maximum(loads.valid_pu[draws.owner], 0),
        edge_exponent=edge[draws.owner],
    )


def site_draws(model: BranchFlow, sites: Sequence[Site]) -> Draws:
    """Return constant-power legs that draw 1 at each site. A site without supply has none."""
    legs = model.network.legs(sites)
    rated_v = np.array([1e3 * s.kv / (1 if s.delta or s.phases == 1 else 3**0.5) for s in sites])
    plus, minus, scale = model_ports(model, legs.plus, legs.minus, rated_v[legs.site])
    live = scale > 0
    # On a model of one equivalent phase, a site's three legs fall together.
    rows = np.column_stack([legs.site, plus, minus])[live]
    rows, at, merged = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    owner, plus, minus = np.ascontiguousarray(rows.T)
    count = len(rows)
    return Draws(
        owner,
        plus,
        minus,
        scale[live][at],
        np.bincount(merged, legs.share[live], count).astype(complex),
        np.zeros((count, 2)),
        np.tile([0, np.inf], (count, 1)),
        np.zeros(count),
    )


def model_ports(
    model: BranchFlow, plus: Indices, minus: Indices, base_v: Vector
) -> tuple[Indices, Indices, Vector]:
    """Return the model's nodes and the scale for pairs of the network's; scale 0 where dead."""
    node, turn = np.append(model.node, GROUND), np.append(model.turn, 0)
    high, low = node[plus], node[minus]
    factor = np.abs(turn[plus] - np.where(high == low, turn[minus], 0))
    absent = (high == ABSENT) | (low == ABSENT)
    high, low = np.where(absent, GROUND, high), np.where(absent | (high == low), GROUND, low)
    flat = model.flat_voltage
    live = np.abs(flat[high] - flat[low]) > 0.2
    return high, low, np.where(live, factor * model.network.node_base_v[plus] / base_v, 0.0)


def capacitor_sites(network: Network, index: int) -> list[Site]:
    """Return the single-phase units of a shunt capacitor, which share its kvar equally."""
    element = network.elements[network.capacitors[index].element]
    nodes, admittance = element.nodes.ravel(), np.abs(element.admittance_s)
    rows, columns = np.nonzero(np.triu(admittance, 1) > 1e-6 * admittance.max())
    bus, number = network.bus_names[element.buses[0]], np.append(network.node_number, 0)
    kv = float(network.node_base_v[nodes.max()]) / 1e3
    return [
        Site(bus, (int(number[one]), int(number[other])), 1, False, kv)
        for one, other in zip(nodes[rows], nodes[columns], strict=True)
        if one != other
    ]
