"""The optimal power flow problem that all four methods solve, in per unit.

    minimise    loss + curtailed solar  (+ the loads' power, for least import)
    over        each inverter's kW and kvar, and each capacitor's kvar
    subject to  the branch-flow model, and a band on the voltage of every served node

Curtailed solar counts as lost, since otherwise the least loss is had by turning exports off.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from gridloop_feeders.base.arrays import Indices, Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import GROUND
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.branchflow.loads import (
    Draws,
    capacitor_sites,
    load_draws,
    model_ports,
    site_draws,
)
from gridloop_feeders.powerflow.branchflow.model import BranchFlow, branch_flow
from gridloop_feeders.powerflow.branchflow.reduce import grounded, one_phase, reduce_model
from gridloop_feeders.powerflow.branchflow.tree import OutsideAssumptions

if TYPE_CHECKING:
    from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward, Flow

Objective = Literal["loss", "import"]


@dataclass(frozen=True, eq=False)
class Controls:
    """The power p + jq that each device may draw: a box, cut by the circle of its rating."""

    low: Phasors
    high: Phasors
    rating: Vector

    def __len__(self) -> int:
        return len(self.rating)

    @property
    def idle(self) -> Phasors:
        """All the sun there is, and no vars."""
        return self.low.real + 1j * np.clip(0, self.low.imag, self.high.imag)

    def curtailed(self, power: Phasors) -> float:
        return float(np.sum(power.real - self.low.real))


@dataclass(frozen=True, eq=False)
class Band:
    """Limits on |scale * (V[plus] - V[minus])|."""

    node: Indices  # the network's node that each stands for
    plus: Indices
    minus: Indices
    scale: Vector
    low: Vector
    high: Vector

    def read(self, voltage: Phasors) -> Vector:
        return self.scale * np.abs(voltage[self.plus] - voltage[self.minus])

    def excess(self, pu: Vector) -> Vector:
        """Return how far each voltage is outside; it is negative inside."""
        return np.maximum(self.low - pu, pu - self.high)


@dataclass(frozen=True, eq=False)
class Problem:
    model: BranchFlow
    loads: Draws  # owned by the loads, then the model's generators, then the grid's sites
    devices: Draws  # each draws its share of its owner's entry in a dispatch
    controls: Controls  # the inverters, then the capacitors that are free
    band: Band
    objective: Objective = "loss"

    @cached_property
    def legs(self) -> Draws:
        return self.loads + self.devices

    def draws(self, dispatch: Phasors) -> Draws:
        power = self.devices.power * dispatch[self.devices.owner]
        return replace(self.legs, power=np.concatenate([self.loads.power, power]))

    def cost(self, flow: "Flow", dispatch: Phasors) -> float:
        cost = flow.loss + self.controls.curtailed(dispatch)
        if self.objective == "import":
            count = len(self.loads)
            cost += float(np.vdot(flow.amps[:count], flow.across[:count]).real)
        return cost


@dataclass(frozen=True, eq=False)
class Answer:
    """What a method found. A relaxation that is not exact has a cost that no dispatch reaches."""

    dispatch: Phasors
    voltage: Phasors
    loss: float
    cost: float
    iterations: int
    converged: bool = True
    gap: float | None = None  # of a relaxation: its cone gap or rank ratio


@dataclass(frozen=True, eq=False)
class Feeder:
    """A grid at one position of its taps and capacitors, on the smallest model that is exact."""

    grid: Grid
    model: BranchFlow
    capacitors: Indices  # those of the network's that are free, and so not part of `model`

    @classmethod
    def of(
        cls,
        grid: Grid,
        switching: Switching | None = None,
        *,
        free_capacitors: bool = False,
        reduction: Literal["none", "switches", "full"] = "full",
    ) -> Self:
        network = grid.network
        switching = switching or Switching.of(network)
        shunt = [len(set(network.elements[c.element].buses)) == 1 for c in network.capacitors]
        free = np.flatnonzero(np.array(shunt, bool) & free_capacitors)
        in_service = switching.capacitors.copy()
        in_service[free] = 0
        base_kva = max(float(grid.inverters.kva.sum()), 100.0)
        model = branch_flow(network, replace(switching, capacitors=in_service), base_kva)
        if reduction == "none":
            return cls(grid, model, free)
        sites = [site for index in free.tolist() for site in capacitor_sites(network, index)]
        others = network.legs([*sites, *network.generators.sites])
        keep = np.concatenate([grid.served, others.plus])
        return cls(grid, reduce_model(model, keep, switches_only=reduction == "switches"), free)

    def balanced(self) -> Self:
        """Return the feeder as one equivalent phase, or raise OutsideAssumptions."""
        loads = self._loads + self._generators
        return replace(self, model=one_phase(self.model, loads, self._sites + self._capacitors))

    def simplest(self) -> Self:
        try:
            return self.balanced()
        except OutsideAssumptions:
            return self

    def grounded(self, remedy: str = "Use gradient, which allows that.") -> Self:
        """Return the feeder with every node held near a phase voltage, or raise."""
        model, legs = self.model, self._loads + self._generators + self._sites + self._capacitors
        adrift = np.zeros(len(model.buses), bool)
        for index, bus in enumerate(model.buses[1:], start=1):
            passes_neutral = np.abs(bus.ratio.sum(axis=1)).max() > 0.1
            adrift[index] = bus.tie is not None or (adrift[bus.parent] and passes_neutral)
        faults = [
            (np.flatnonzero(np.abs(model.flat_voltage[:-1]) < 0.2), "has a neutral or a dead wire"),
            (
                legs.plus[(legs.minus == GROUND) & adrift[model.node_bus[legs.plus]]],
                "draws power to ground on an ungrounded system",
            ),
        ]
        for nodes, fault in faults:
            if len(nodes):
                name = model.buses[model.node_bus[nodes[0]]].name
                raise OutsideAssumptions(f"bus {name} {fault}.", remedy)
        return replace(self, model=grounded(model))

    @cached_property
    def sweep(self) -> "BackwardForward":
        from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward

        return BackwardForward(self.model)

    def loads(self, load: Phasors | Vector | float, site_kva: Phasors | None = None) -> Draws:
        """Return all that is not controlled, with `load` multiplying every load or each one."""
        fixed = self._loads.times(load) + self._generators
        if site_kva is None:
            return fixed
        sites = self._sites.times(site_kva / self.model.base_kva)
        return fixed + replace(sites, owner=sites.owner + self._first_site)

    def problem(
        self,
        loads: Draws,
        available_kw: Vector,
        objective: Objective = "loss",
        *,
        curtail: bool = True,
    ) -> Problem:
        base, kva = self.model.base_kva, self.grid.inverters.kva
        kw = np.clip(available_kw, 0, kva)
        kvar = self._capacitor_kvar
        controls = Controls(
            np.append(-kw - 1j * kva, -1j * kvar).astype(complex) / base,
            np.append((0 if curtail else -kw) + 1j * kva, 0 * kvar).astype(complex) / base,
            np.append(kva, kvar) / base,
        )
        return Problem(self.model, loads, self._devices, controls, self.band, objective)

    @cached_property
    def band(self) -> Band:
        gauge, nodes = self.grid.network.gauge, self.grid.served
        ports = model_ports(self.model, gauge.plus[nodes], gauge.minus[nodes], gauge.base_v[nodes])
        _, distinct = np.unique(np.column_stack(ports[:2]), axis=0, return_index=True)
        distinct = distinct[ports[2][distinct] > 0]
        plus, minus, scale = ports[0][distinct], ports[1][distinct], ports[2][distinct]
        # OpenDSS's CVR loads jump at the ends of their range, which are usually the limits too.
        jumps = np.any(self._loads.exponents != self._loads.edge_exponent[:, None])
        limits = np.array(self.grid.limits_pu) + jumps * np.array([2e-5, -2e-5])
        low, high = (np.full(len(distinct), limit) for limit in limits)
        return Band(nodes[distinct], plus, minus, scale, low, high)

    @cached_property
    def _capacitor_kvar(self) -> Vector:
        """Each free capacitor's nameplate, or the more that it gives above its rated voltage."""
        network, most = self.grid.network, []
        for capacitor in (network.capacitors[index] for index in self.capacitors):
            element = network.elements[capacitor.element]
            volts = np.append(network.voltage_v, 0)[element.nodes.ravel()]
            most.append(
                max(capacitor.kvar, np.vdot(volts, element.admittance_s @ volts).imag / 1e3)
            )
        return np.array(most, dtype=float)

    @property
    def _first_site(self) -> int:
        return len(self.grid.network.loads.names) + len(self.grid.network.generators.names)

    @cached_property
    def _loads(self) -> Draws:
        return load_draws(self.model, self.grid.network.loads)

    @cached_property
    def _generators(self) -> Draws:
        draws = load_draws(self.model, self.grid.network.generators)
        return replace(draws, owner=draws.owner + len(self.grid.network.loads.names))

    @cached_property
    def _sites(self) -> Draws:
        return site_draws(self.model, self.grid.sites)

    @cached_property
    def _capacitors(self) -> Draws:
        banks = [capacitor_sites(self.grid.network, index) for index in self.capacitors]
        draws = site_draws(self.model, [site for bank in banks for site in bank])
        sizes = np.array([len(bank) for bank in banks], dtype=np.intp)
        bank = np.repeat(np.arange(len(banks)), sizes)[draws.owner]
        return replace(draws, owner=bank + len(self.grid.sites), power=draws.power / sizes[bank])

    @cached_property
    def _devices(self) -> Draws:
        inverters = self.grid.inverters
        draws = site_draws(self.model, [self.grid.sites[site] for site in inverters.site])
        shift = len(inverters) - len(self.grid.sites)
        return draws + replace(self._capacitors, owner=self._capacitors.owner + shift)
