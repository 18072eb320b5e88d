"""The controller's own multiphase power flow, made from a `Network` with no OpenDSS in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridloop_feeders.base.arrays import Mask, Phasors, Vector
from gridloop_feeders.model.network import IMPEDANCE_PU, Network, Site
from gridloop_feeders.powerflow.admittance import Admittance, Sparse, Switching, across, diagonal
from gridloop_feeders.powerflow.relays import Relays

_CVR_MODEL = 4  # outside its valid range, OpenDSS gives this model the limits of constant power
_TOLERANCE_PU = 1e-8
_MAX_ITERATIONS = 200
_MAX_TAP_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    model: "PowerFlow"
    switching: Switching
    rated_va: Phasors  # what each leg draws at its rated voltage
    voltage_v: Phasors  # 0 in a dead section
    converged: bool


@dataclass(frozen=True, eq=False)
class NodalMatrices:
    """The matrices of one `Switching`."""

    currents: Sparse
    matrix: Sparse  # a dead node's row and column are those of the identity
    legs: Sparse  # voltage across each leg; a dead node counts as the ground
    supplied: Mask


class PowerFlow:
    """Loads follow their OpenDSS voltage models; whatever is at `sites` is constant-power.

    All are split into legs, in the order: loads, the model's generators, sites.
    """

    def __init__(self, network: Network, sites: Sequence[Site] = ()) -> None:
        self.network = network
        self.admittance = Admittance(network)
        self.relays = Relays(network)
        loads, generators = network.loads, network.generators
        everything = (*loads.sites, *generators.sites, *sites)
        self.legs = legs = network.legs(everything)
        self._across = across(legs, len(network.node_bus))
        shares = sparse.csc_array(
            (legs.share, (np.arange(len(legs.site)), legs.site)),
            shape=(len(legs.site), len(everything)),
        )
        first_site = len(everything) - len(sites)
        self.load_shares: Sparse = shares[:, : len(loads.sites)].tocsr()  # (legs, loads)
        self.site_shares: Sparse = shares[:, first_site:].tocsr()
        generated = generators.kw + 1j * generators.kvar
        self._generated_kva = shares[:, len(loads.sites) : first_site] @ generated

        constant, always = np.zeros((len(sites), 2)), np.tile([0.55, np.inf], (len(sites), 1))
        self._exponents = np.vstack([loads.exponents, generators.exponents, constant])[legs.site]
        self._valid_pu = np.vstack([loads.valid_pu, generators.valid_pu, always])[legs.site]
        self._cvr = np.isin(legs.site, np.flatnonzero(loads.model == _CVR_MODEL))[:, None]
        rated_kv = [s.kv if s.delta or s.phases == 1 else s.kv / 3**0.5 for s in everything]
        self._rated_v = 1e3 * np.array(rated_kv, dtype=float)[legs.site]
        self._assembled: tuple[bytes, NodalMatrices] | None = None
        self._factored: tuple[NodalMatrices, Phasors, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factored": None}  # SuperLU cannot be pickled

    def solve(
        self,
        load_kva: Phasors | float = 1.0,
        site_kva: Phasors | None = None,
        switching: Switching | None = None,
        start_v: Phasors | None = None,
    ) -> OperatingPoint:
        """Solve by the fixed point V = Y⁻¹ I(V), with taps and capacitors held still.

        `load_kva` is each load's kW + j kvar at rated voltage, or one multiplier for them all.
        Power drawn is positive, at the sites too.
        """
        network, loads = self.network, self.network.loads
        each_kva = load_kva if np.ndim(load_kva) else load_kva * (loads.kw + 1j * loads.kvar)
        kva = self.load_shares @ each_kva + self._generated_kva
        rated_va = 1e3 * (kva if site_kva is None else kva + self.site_shares @ site_kva)
        switching = switching or Switching.of(network)
        matrices = self.matrices(switching)
        shunt_s, factors = self._factors(matrices)
        source_amps, back = self.admittance.source_amps, matrices.legs.T
        voltage_v = factors.solve(source_amps) if start_v is None else start_v
        base_v, change = np.maximum(network.node_base_v, 1.0), np.inf
        for _ in range(_MAX_ITERATIONS):
            leg_v = matrices.legs @ voltage_v
            extra = (self.leg_admittance(rated_va, np.abs(leg_v)) - shunt_s) * leg_v
            voltage_v, before = factors.solve(source_amps - back @ extra), voltage_v
            change, last = np.max(np.abs(voltage_v - before) / base_v), change
            # Rounding keeps the neutral point of an ungrounded system from settling as finely.
            if change < _TOLERANCE_PU or last <= change < 1e3 * _TOLERANCE_PU:
                return OperatingPoint(self, switching, rated_va, voltage_v, True)
        return OperatingPoint(self, switching, rated_va, voltage_v, False)

    def settle(
        self,
        load_kva: Phasors | float = 1.0,
        site_kva: Phasors | None = None,
        switching: Switching | None = None,
    ) -> OperatingPoint:
        """Solve with the taps moved, by fractions, until each relay is at its band's centre."""
        point, relays = self.solve(load_kva, site_kva, switching), self.relays
        step_v = relays.target_v * np.array([r.step_pu for r in self.network.regulators])
        for _ in range(_MAX_TAP_ROUNDS):
            now = point.switching.taps
            relay_v = relays.read_v(point.voltage_v, now)
            move = np.where(relay_v > relays.target_v / 2, relays.target_v - relay_v, 0) / step_v
            # Regulators in series answer the same error, so each takes only part of it.
            taps = np.clip(now + 0.6 * move, *relays.tap_range.T)
            if np.all(np.abs(taps - now) < 0.1):
                break
            moved = replace(point.switching, taps=taps)
            point = self.solve(load_kva, site_kva, moved, point.voltage_v)
        return point

    def leg_admittance(self, rated_va: Phasors, magnitude_v: Vector) -> Phasors:
        """Return each leg's current over its voltage, at this voltage."""
        kw_share, kvar_share = self._voltage_dependence(magnitude_v)
        return (rated_va.real * kw_share - 1j * rated_va.imag * kvar_share) / self._rated_v**2

    def _voltage_dependence(self, magnitude_v: Vector) -> tuple[Vector, Vector]:
        """Return each leg's conductance and susceptance as shares of those at rated voltage.

        As in OpenDSS, a load is an impedance above its valid range, and below it its current
        falls along a line to that of the rated impedance at half voltage.
        """
        low, high = np.maximum(self._valid_pu[:, :1], IMPEDANCE_PU + 1e-3), self._valid_pu[:, 1:]
        pu = np.maximum(magnitude_v / self._rated_v, IMPEDANCE_PU)[:, None]
        held = np.minimum(np.maximum(pu, low), np.maximum(high, low))
        share = held ** (np.where(self._cvr & (held != pu), 0, self._exponents) - 2)
        along = (pu - IMPEDANCE_PU) / (low - IMPEDANCE_PU)
        sagging = (IMPEDANCE_PU + along * (share * low - IMPEDANCE_PU)) / pu
        share = np.where(pu < low, sagging, share)
        return share[:, 0], share[:, 1]

    def matrices(self, switching: Switching) -> NodalMatrices:
        key = switching.taps.tobytes() + switching.capacitors.tobytes() + switching.closed.tobytes()
        if self._assembled is None or self._assembled[0] != key:
            currents = self.admittance.currents(switching)
            matrix = self.admittance.matrix(currents)
            supplied = self.admittance.supplied(matrix)
            keep = diagonal(supplied.astype(float))
            matrix = keep @ matrix @ keep + diagonal((~supplied).astype(float))
            self._assembled = key, NodalMatrices(currents, matrix, self._across @ keep, supplied)
        return self._assembled[1]

    def _factors(self, matrices: NodalMatrices) -> tuple[Phasors, Any]:
        """Factor Y with the loads' rated admittance in it, which speeds the iteration."""
        if self._factored is None or self._factored[0] is not matrices:
            loads = self.network.loads
            rated_va = 1e3 * (self.load_shares @ (loads.kw + 1j * loads.kvar))
            shunt_s = rated_va.conj() / self._rated_v**2
            loaded = matrices.matrix + matrices.legs.T @ diagonal(shunt_s) @ matrices.legs
            self._factored = matrices, shunt_s, splu(sparse.csc_array(loaded))
        return self._factored[1:]
