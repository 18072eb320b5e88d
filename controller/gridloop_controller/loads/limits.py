"""The feeder's limits over a horizon, on the linearised power flow, corrected by measurements.

The readings are the served voltages, the power through each rated phase, and the head power.
Limit `i` is the upper bound of reading `i`, and limit `i + readings` is its lower bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridloop_controller.base.interfaces import Foresight
from gridloop_controller.loads.horizon import Horizon
from gridloop_controller.loads.settings import NetworkSettings
from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import LIVE_PU
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.linear import LinearModel, Output
from gridloop_feeders.powerflow.loading import rated_flows
from gridloop_feeders.powerflow.solver import PowerFlow

_VARS_FADE_S = 3600.0  # the inverters' present vars say little about later ones
_LEAST_PU_PER_KW = 1e-6
_TOLERANCE_PU = 1e-4
_TOLERANCE = 2e-3  # of a rating


class LimitedQuantities:
    """The limited readings, linearised at one measured state, with the regulators at work."""

    def __init__(self, grid: Grid, flow: PowerFlow, measured: Measurement, load_kw: float) -> None:
        network, self.time_s = grid.network, measured.time_s
        self.nominal_kva: Phasors = network.loads.kw + 1j * network.loads.kvar
        self.load_kva = self.nominal_kva * load_kw / max(network.loads.kw.sum(), 1e-9)
        self.site_kva = _site_kva(grid, measured)
        switching = Switching.of(network, measured.taps, measured.capacitors)
        point = flow.solve(self.load_kva, self.site_kva, switching)
        if not point.converged:
            raise ArithmeticError("the controller's power flow did not converge")
        self._model = model = LinearModel(point, regulating=True)
        kw, kvar, self.rating_kva, self.rated = rated_flows(model)
        names = [network.elements[network.rated[index]].name for index in self.rated]
        head = model.head().combined(sparse.csr_array([[1.0, 0.0]]))
        self._output = Output.stack(model.node_pu(grid.served), kw, head, kvar)
        self.names = [f"the voltage limit at {network.node_names[node]}" for node in grid.served]
        self.names += [f"the rating of {name}" for name in names] + ["the head limit"]
        self.count, self.voltages = len(self.names), len(grid.served)
        self._by_site = model.sensitivity(self._output, model.site_kw)
        self._rows: dict[int, Vector] = {}
        rating = np.bincount(grid.inverters.site, grid.inverters.kw, len(grid.sites))
        self.per_load = self.change(self.nominal_kva[:, None], np.zeros((len(rating), 1)))[:, 0]
        self.per_head_kw = 1 / max(self.per_load[self.count - 1], 1e-9)  # load multiplier
        self.per_solar_kw = self._by_site @ (-rating / max(rating.sum(), 1e-9))

    def change(self, load_kva: Phasors, site_kva: Phasors | Matrix) -> Matrix:
        """Return the change in the readings, and then in the flows' kvar, for each column."""
        model = self._model
        drawn = model.load_kw @ load_kva.real + model.load_kvar @ load_kva.imag
        drawn += model.site_kw @ site_kva.real + model.site_kvar @ site_kva.imag
        return self._output.rows @ model.solve(drawn)

    def at(self, load_kva: Phasors, site_kva: Phasors) -> Matrix:
        moved = self.change(load_kva - self.load_kva[:, None], site_kva - self.site_kva[:, None])
        return self._output.value[:, None] + moved

    def effect(self, site_kw: Matrix) -> Matrix:
        """Return how much of each limit these draws use up."""
        change = (self._by_site @ site_kw)[: self.count]
        return np.vstack([change, -change])

    def weights(self, limits: Indices) -> tuple[Matrix, Vector]:
        """Return the sites' weights in these limits, and a weighted kW in the limits' units."""
        readings = limits % self.count
        if new := sorted(set(readings.tolist()) - self._rows.keys()):
            self._rows.update(zip(new, self._by_site.dense(rows=np.array(new)), strict=True))
        rows = np.array([self._rows[reading] for reading in readings.tolist()])
        rows = rows.reshape(len(limits), len(self.site_kva))
        is_voltage = readings < self.voltages
        unit = np.where(is_voltage, np.abs(rows).max(axis=1, initial=_LEAST_PU_PER_KW), 1)
        rows *= (np.where(limits < self.count, 1, -1) / unit)[:, None]
        rows[np.abs(rows) < np.where(is_voltage, 1e-3, 1e-2)[:, None]] = 0
        return rows, unit


@dataclass(frozen=True, eq=False)
class Limits:
    readings: LimitedQuantities
    room: Matrix  # [limit, period]: what the base load leaves for chargers and batteries
    tolerance: Vector

    @property
    def kept(self) -> Mask:
        """Which limits the base load keeps throughout."""
        return self.room.min(axis=1) >= 0

    @property
    def sags(self) -> Mask:
        """In which periods the base load takes some voltage too low."""
        return self.room[self.readings.count :][: self.readings.voltages].min(axis=0) < 0

    def firm(self, sagged: bool) -> Mask:
        """Return which limits may cost a car energy, given whether the voltage sagged lately.

        Beside a node that is too low there is always one with no room at all, so on a feeder that
        sags no voltage limit is firm. Nor is an upper one, which is the inverters' to hold.
        """
        lower = np.arange(len(self.room)) >= self.readings.count
        return self.kept & (~self.is_voltage | (lower & (not sagged and not self.sags.any())))

    @property
    def is_voltage(self) -> Mask:
        return np.arange(len(self.room)) % self.readings.count < self.readings.voltages


def forecast_limits(
    grid: Grid,
    settings: NetworkSettings,
    foresight: Foresight,
    readings: LimitedQuantities,
    horizon: Horizon,
    edges: Indices,
) -> Limits:
    """Return the room under every limit in each period between the slots `edges`."""
    base, kvar = np.split(_base(grid, foresight, readings, horizon, edges), [readings.count])
    request, voltages = horizon.request, readings.voltages
    head_kw = np.full(horizon.slots, settings.head_limit_kw or np.inf)
    if request.guidance is not None:
        head_kw = np.minimum(head_kw, request.guidance.limit_at(horizon.middles_s))
    rating = readings.rating_kva * settings.loading_limit_pu
    carried_kw = np.sqrt(np.maximum(rating[:, None] ** 2 - kvar**2, 0))
    (low_pu, high_pu), ones = request.limits_pu, np.ones((voltages, len(edges) - 1))
    margin_pu = min(settings.voltage_margin_pu, (high_pu - low_pu) / 4)
    upper = np.vstack([ones * (high_pu - margin_pu), carried_kw, period_means(head_kw, edges)])
    lower = np.vstack([ones * (low_pu + margin_pu), -carried_kw, np.full(len(edges) - 1, -np.inf)])
    room = np.vstack([upper - base, base - lower])
    dead = base[:voltages].max(axis=1) < LIVE_PU
    room[readings.count + np.flatnonzero(dead)] = np.inf
    size = np.append(rating, np.nan_to_num(np.abs(head_kw).min(), posinf=1) / 4 + 1)
    tolerance = np.append(np.full(voltages, _TOLERANCE_PU), _TOLERANCE * size)
    return Limits(readings, room, np.tile(tolerance, 2))


def period_means(values: Vector, edges: Indices) -> Vector:
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)


def _base(
    grid: Grid, foresight: Foresight, readings: LimitedQuantities, horizon: Horizon, edges: Indices
) -> Matrix:
    """Return the readings in each period with no car or battery, and then the flows' kvar.

    The measured head power fixes the load's present size, and measured voltages their offsets.
    """
    measured, count, inverters = horizon.request.measurement, readings.count, grid.inverters
    times_s = np.append(measured.time_s, period_means(horizon.middles_s, edges))
    site_now = _site_kva(grid, measured)
    flexible_kw = site_now.real - np.bincount(inverters.site, measured.inverter_kw, len(site_now))
    net_kw = np.append(measured.head_kw - site_now.real.sum(), period_means(horizon.load_kw, edges))
    net_kw[0] = np.nan_to_num(net_kw[0], nan=net_kw[1])

    load_kva: Phasors = readings.nominal_kva[:, None] * _spread(
        foresight.load, times_s, grid.network.loads.kw, net_kw
    )
    if len(measured.load_kw):
        metered_kva = measured.load_kw + 1j * measured.load_kvar
        load_kva += np.nan_to_num(metered_kva - load_kva[:, 0])[:, None]
    solar_kw = inverters.kw[:, None] * _spread(
        foresight.solar, times_s[1:], inverters.kw, period_means(horizon.solar_kw, edges)
    )
    site_kva = 1j * np.outer(site_now.imag, np.exp((times_s[0] - times_s) / _VARS_FADE_S))
    site_kva[:, 0] = site_now
    np.subtract.at(site_kva[:, 1:], inverters.site, solar_kw)

    values = readings.at(load_kva, site_kva)
    # Load was given as head power, losses and all; scale it until the head is right.
    error_kw = site_now.real.sum() + net_kw[0] - values[count - 1, 0]
    values += readings.per_load[:, None] * readings.per_head_kw * error_kw
    offset_pu = measured.voltage_pu[grid.served] - values[: readings.voltages, 0]
    values[: readings.voltages] += np.nan_to_num(offset_pu)[:, None]
    # A delta-connected charger puts vars on each phase. Take them to stay as they are.
    values[count:] += readings.change(0 * load_kva[:, :1], flexible_kw[:, None])[count:]
    return values[:, 1:]


def _spread(trace: Trace | None, times_s: Vector, ratings: Vector, total_kw: Vector) -> Matrix:
    """Return multipliers [unit, time] that give `total_kw`, in the pattern of a forecast."""
    pattern: Matrix = np.ones((len(ratings), len(times_s)))
    if trace is not None and trace.column_of is not None:
        pattern = trace.at(times_s).T[trace.column_of] + 1e-9
    total = ratings @ pattern
    return pattern * np.divide(total_kw, total, out=np.zeros(len(total)), where=total != 0)


def _site_kva(grid: Grid, measured: Measurement) -> Phasors:
    site = np.concatenate([grid.inverters.site, grid.batteries.site, measured.cars.site])
    kw = np.concatenate([measured.inverter_kw, measured.battery_kw, measured.car_kw])
    kvar = np.bincount(grid.inverters.site, np.nan_to_num(measured.inverter_kvar), len(grid.sites))
    return np.bincount(site, np.nan_to_num(kw), len(grid.sites)) + 1j * kvar
