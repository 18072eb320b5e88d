"""One moment of the plant, in which a dispatch is tried with the taps held still."""

from dataclasses import dataclass, replace

import numpy as np

from gridloop_feeders.base.arrays import Indices, Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.plant.circuit import Circuit
from gridloop_feeders.powerflow.branchflow.loads import capacitor_sites


@dataclass(frozen=True)
class PlantState:
    """What OpenDSS finds. The voltages are those of the served nodes."""

    loss_kw: float
    head_kw: float
    head_kvar: float
    voltage_min_pu: float | None
    voltage_max_pu: float | None


class Snapshot(Circuit):
    """Has a site for each unit of each capacitor too, which can stand in for it."""

    def __init__(self, script: Script, grid: Grid) -> None:
        network = grid.network
        banks = [capacitor_sites(network, index) for index in range(len(network.capacitors))]
        self._grid, self._units = grid, np.array([len(bank) for bank in banks], dtype=np.intp)
        sites = (*grid.sites, *(site for bank in banks for site in bank))
        super().__init__(script, replace(grid, sites=sites))

    def settle_at(self, load: float, solar_kw: Vector) -> bool:
        """Let the controls come to rest with no vars from the inverters, and hold them there."""
        self.scale_loads(float(load))
        self._draw(-solar_kw + 0j, np.zeros(len(self._units)))
        settled = self.settle()
        self._dss("set controlmode=off")
        return settled or self.solve(0.0)

    def dispatch(self, kva: Phasors, capacitors: Indices) -> bool:
        """Solve with the inverters, and then these capacitors, drawing `kva`."""
        count, kvar = len(self._grid.inverters), np.zeros(len(self._units))
        kvar[capacitors] = kva[count:].imag
        self._draw(kva[:count], kvar)
        for index in capacitors:
            self._capacitors[index].Open(1, 0)
        self.restart()
        return self.solve(0.0)

    def served_pu(self) -> Vector:
        return self._network.gauge.magnitude_pu(self.voltage_v())[self._grid.served]

    def state(self) -> PlantState:
        # One by one, as AltDSS's call for all elements at once is unsafe on large circuits.
        loss_w = sum(part.Losses().real for part in self._dss.PDElement if part.Enabled)
        pu, head = self.served_pu(), self.head_kva()
        span = (float(pu.min()), float(pu.max())) if len(pu) else (None, None)
        return PlantState(loss_w / 1e3, head.real, head.imag, *span)

    def _draw(self, inverter_kva: Phasors, capacitor_kvar: Vector) -> None:
        kva = np.zeros(len(self._grid.sites), complex)
        np.add.at(kva, self._grid.inverters.site, inverter_kva)
        each = np.repeat(capacitor_kvar / np.maximum(self._units, 1), self._units)
        self.set_sites(np.append(kva.real, 0 * each), np.append(kva.imag, each))
