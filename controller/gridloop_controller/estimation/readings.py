"""The readings that the estimator works from, as one vector."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings, metered_loads, metered_nodes
from gridloop_feeders.model.network import GROUND
from gridloop_feeders.model.signals import Measurement

HEAD = 2  # the last readings: kW and kvar
MODEL_ERROR_PU = 5e-4  # no reading is trusted further than the linearised model can be
MODEL_ERROR_OF_LOAD = 0.01
MAX_METERS = 2000  # the fit is dense in these; further readings are passed on unchecked
MAX_SENSITIVITIES = 20_000_000


@dataclass(frozen=True, eq=False)
class MeterValues:
    """The readings of one step, or their mean over several."""

    values: Vector  # NaN where lost
    site_kva: Phasors
    load_kva: Phasors  # of the metered loads
    taps: Vector
    capacitors: Vector


class MeterSet:
    """`rows` picks the metered quantities out of: every node, every site, then the head."""

    def __init__(self, grid: Grid, settings: MeterSettings, seed: int) -> None:
        self._grid, network = grid, grid.network
        self.metered = metered_nodes(settings, grid, seed)
        self.loads = metered_loads(settings, grid, seed)
        self._nodes, sites = len(network.node_bus), len(grid.sites)
        voltages = _telling_nodes(grid) if settings.complete else np.flatnonzero(self.metered)
        if settings.use_inverters and not settings.complete:
            voltages = np.append(voltages, self._nodes + np.unique(grid.inverters.site))
        most = min(MAX_METERS, MAX_SENSITIVITIES // (2 * len(network.loads.kw) + 1))
        if len(voltages) > most:
            voltages = voltages[np.linspace(0, len(voltages) - 1, most).astype(np.intp)]
        self.rows: Indices = np.append(voltages, self._nodes + sites + np.arange(HEAD))
        peak_kw = max(np.abs(network.loads.kw).sum(), grid.inverters.kw.sum(), 1.0)
        self.sigma: Vector = np.append(
            np.full(len(voltages), np.hypot(settings.noise_pu, MODEL_ERROR_PU)),
            np.full(HEAD, peak_kw * np.hypot(settings.power_noise, MODEL_ERROR_OF_LOAD)),
        )
        self._load_kva = (network.loads.kw + 1j * network.loads.kvar)[self.loads]

    def snapshot(self, m: Measurement) -> MeterValues:
        grid, count = self._grid, len(self._grid.sites)
        drawn = (
            (grid.inverters.site, m.inverter_kw),
            (grid.batteries.site, m.battery_kw),
            (m.cars.site, m.car_kw),
        )
        kw = sum(np.bincount(site, each, count) for site, each in drawn if len(site))
        kvar = np.bincount(grid.inverters.site, m.inverter_kvar, count)
        if len(self.loads) and len(m.load_kw):  # a lost reading keeps its last value
            fresh = m.load_kw[self.loads] + 1j * m.load_kvar[self.loads]
            self._load_kva = np.where(np.isnan(fresh), self._load_kva, fresh)
        values = np.concatenate((m.voltage_pu, m.site_pu, (m.head_kw, m.head_kvar)))[self.rows]
        return MeterValues(values, kw + 1j * kvar, self._load_kva, m.taps, m.capacitors)

    def name(self, reading: int) -> str:
        """Return the node of a voltage reading, or the inverter that made it."""
        row, inverters = int(self.rows[reading]), self._grid.inverters
        if row < self._nodes:
            return f"node {self._grid.network.node_names[row]}"
        return f"inverter {inverters.ids[int(np.argmax(inverters.site == row - self._nodes))]}"


def mean_of(snapshots: list[MeterValues]) -> MeterValues:
    values = np.array([snapshot.values for snapshot in snapshots])
    count = np.isfinite(values).sum(axis=0)
    return MeterValues(
        np.nansum(values, axis=0) / np.where(count, count, np.nan),
        np.mean([snapshot.site_kva for snapshot in snapshots], axis=0),
        np.mean([snapshot.load_kva for snapshot in snapshots], axis=0),
        np.mean([snapshot.taps for snapshot in snapshots], axis=0),
        np.mean([snapshot.capacitors for snapshot in snapshots], axis=0),
    )


def _telling_nodes(grid: Grid) -> Indices:
    """Of complete readings, those that reveal the switches: served nodes and the switches' ends."""
    ends = [element.nodes.ravel() for element in grid.network.elements if element.is_switch]
    nodes = np.unique(np.concatenate([grid.served, *ends]))
    return np.setdiff1d(nodes, np.append(grid.network.neutrals, GROUND))
