"""Fits the branch-flow model to a measurement, which gives the problem of that moment."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridloop_controller.opf.problem import Band, Controls, Feeder, Problem
from gridloop_feeders.base.arrays import Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import DEAD_PU
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.branchflow.loads import Draws
from gridloop_feeders.powerflow.branchflow.sweep import Flow

_FIT_PU = 1e-5  # of head power


@dataclass(frozen=True, eq=False)
class Moment:
    feeder: Feeder
    switching: Switching
    problem: Problem
    dispatch: Phasors  # what the inverters are doing
    flow: Flow  # the model's, at that dispatch
    error_pu: Vector  # each of the band's voltages as read, less the model's; NaN if unread

    def band(self, low_pu: float, high_pu: float, error_pu: Vector) -> Band:
        """Return limits on the model's voltages that put the real ones within these."""
        return replace(self.problem.band, low=low_pu - error_pu, high=high_pu - error_pu)


class ModelFitter:
    """Scales the loads to the head's kW and kvar; one that has a meter follows that instead."""

    def __init__(self, grid: Grid, build: Callable[[Switching], Feeder]) -> None:
        self._grid, self._build = grid, build
        self._switching = Switching.of(grid.network)
        self.feeder = build(self._switching)
        loads = grid.network.loads
        self._scale = np.ones(2)  # of the unmetered loads' kW and kvar
        self._nominal = np.column_stack([loads.kw, loads.kvar])
        self._voltage: Phasors | None = None

    def fit(self, m: Measurement, rounds: int = 12) -> Moment:
        """Return the moment, after at most this many power flows from the last one's state."""
        self._follow_switching(m)
        feeder, grid = self.feeder, self._grid
        base = feeder.model.base_kva
        online = m.inverter_online > 0
        inverter_kva = np.nan_to_num(m.inverter_kw + 1j * m.inverter_kvar)
        site_kva = np.zeros(len(grid.sites), complex)
        np.add.at(site_kva, grid.inverters.site, inverter_kva * ~online)
        np.add.at(site_kva, grid.batteries.site, np.nan_to_num(m.battery_kw))
        np.add.at(site_kva, m.cars.site, np.nan_to_num(m.car_kw))
        dispatch = inverter_kva * online / base
        available_kw = np.fmax(m.available_kw, -inverter_kva.real) * online
        nominal = feeder.loads(1.0, site_kva)
        problem = feeder.problem(nominal, available_kw)
        free = problem.controls
        problem = replace(
            problem, controls=Controls(free.low * online, free.high * online, free.rating)
        )

        own = nominal.owner < len(self._nominal)
        metered = self._metered(m, nominal)
        scaled = own & np.isnan(metered)
        head, gain = (
            complex(m.head_kw, m.head_kvar) / base,
            np.ones(len(nominal), complex) * (1 + 1j),
        )
        total = nominal.power[scaled].sum()
        for _ in range(rounds):
            power = np.where(scaled, _by_parts(nominal.power, complex(*self._scale)), nominal.power)
            power = np.where(np.isnan(metered), power, _by_parts(metered, gain))
            problem = replace(problem, loads=replace(nominal, power=power))
            flow = feeder.sweep.solve(problem.draws(dispatch), self._voltage, 1e-6)
            if not flow.converged:
                self._scale, self._voltage = self._scale / 2, None
                continue
            self._voltage = flow.voltage
            # A meter reads the load at its present voltage, not at its rated one.
            drawn, before = flow.power[: len(nominal)], gain
            gain = _ratio(power.real, drawn.real) + 1j * _ratio(power.imag, drawn.imag)
            moved = np.nansum(np.abs(metered * (gain - before))) + self._rescale(
                head - flow.head, total, flow
            )
            if moved < _FIT_PU:
                break
        read = m.voltage_pu[problem.band.node]
        error_pu = np.where(read > DEAD_PU, read - problem.band.read(flow.voltage), np.nan)
        return Moment(feeder, self._switching, problem, dispatch, flow, error_pu)

    def _follow_switching(self, m: Measurement) -> None:
        last = self._switching
        taps = np.where(np.isnan(m.taps), last.taps, m.taps)
        capacitors = np.where(np.isnan(m.capacitors), last.capacitors, m.capacitors)
        if not (np.array_equal(taps, last.taps) and np.array_equal(capacitors, last.capacitors)):
            self._switching = replace(last, taps=taps, capacitors=capacitors)
            self.feeder, self._voltage = self._build(self._switching), None

    def _metered(self, m: Measurement, nominal: Draws) -> Phasors:
        """Return each leg's share of its load's reading, or NaN."""
        power = np.full(len(nominal), np.nan, complex)
        if len(m.load_kw):
            legs = np.flatnonzero(nominal.owner < len(m.load_kw))
            owner = nominal.owner[legs]
            share = 1 / np.bincount(owner)[owner] / self.feeder.model.base_kva
            power[legs] = (m.load_kw + 1j * m.load_kvar)[owner] * share
        return power

    def _rescale(self, missing: complex, total: complex, flow: Flow) -> float:
        """Move the scales toward the head's reading, and return by how much power."""
        if not np.isfinite(missing) or abs(total.real) < 1e-6:
            return 0.0
        before = self._scale
        # Losses grow with the square of the load, so the head takes more than the loads do.
        damping = 1 + min(2 * abs(flow.loss) / max(abs(flow.drawn), abs(total)), 1)
        kw = max(before[0] + missing.real / total.real / damping, 0)
        kvar = kw
        if total.imag > 0.05 * abs(total):
            kvar = min(max(before[1] + missing.imag / total.imag / damping, 0), 2 * kw)
        self._scale = np.array([kw, kvar])
        return float(np.abs((self._scale - before) * [total.real, total.imag]).sum())


def _by_parts(power: Phasors, factor: Phasors | complex) -> Phasors:
    return power.real * factor.real + 1j * power.imag * factor.imag


def _ratio(rated: Vector, drawn: Vector) -> Vector:
    return np.divide(rated, drawn, out=np.ones_like(rated), where=drawn != 0)
