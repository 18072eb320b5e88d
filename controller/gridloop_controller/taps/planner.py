"""Turns a measurement and a forecast into the problem of scheduling taps and capacitors."""

import importlib
from dataclasses import dataclass, replace

import numpy as np

from gridloop_controller.base.control import Planner
from gridloop_controller.base.interfaces import Outlook, slot_values
from gridloop_controller.forecast.interface import Forecaster
from gridloop_controller.voltage.settings import CommandedSettings
from gridloop_feeders.base.arrays import Indices, Matrix, Phasors, Vector, sum_by
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import DEAD_PU
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.linear import LinearModel
from gridloop_feeders.powerflow.solver import OperatingPoint, PowerFlow

_SKIES = (0.5, 1.3)  # of the forecast sun: a schedule is to suit both a cloud and a clear spell
_ALIKE_PU = 0.003  # nodes that every device moves within this of each other share a row


@dataclass(frozen=True, eq=False)
class TapRequest:
    start_s: float
    measurement: Measurement
    samples: Matrix  # rows of time, load and available solar power since the last request
    limits_pu: tuple[float, float]
    outlook: Outlook | None  # the load plan's
    planned_battery_kw: Vector


@dataclass(frozen=True, eq=False)
class TapPlan:
    edges_s: Vector
    taps: Matrix  # [period, regulator]
    capacitors: Matrix  # NaN for one that has no control, and so no switch to command
    battery_kw: Matrix  # on top of the load plan's


class TapPlanner(Planner):
    def __init__(self, grid: Grid, settings: CommandedSettings, forecaster: Forecaster) -> None:
        self._grid, self._settings, self._forecaster = grid, settings, forecaster
        self._switchable = np.flatnonzero([each.controlled for each in grid.network.capacitors])
        # Periods double in length, since a far one only tells which way things are going.
        doublings = np.arange(np.ceil(np.log2(settings.horizon / settings.interval)))
        self._edges_s = np.concatenate([[0], settings.interval * 2**doublings, [settings.horizon]])
        self._flow: PowerFlow | None = None

    def warm_up(self) -> None:
        importlib.import_module("gridloop_controller.taps.program")

    def __call__(self, request: TapRequest) -> TapPlan:
        from gridloop_controller.taps.program import TapProblem, solve

        self._forecaster.observe(*request.samples.T)
        grid, m, edges_s = self._grid, request.measurement, request.start_s + self._edges_s
        point, load_kw = self._operating_point(m)
        model, units = LinearModel(point), grid.batteries
        live = grid.served[~(m.voltage_pu[grid.served] < DEAD_PU)]
        nodes = model.node_pu(live)
        per_tap = model.sensitivity(nodes, model.taps).dense()
        per_capacitor, loss_kw = self._capacitor_effects(point, live)
        per_kw = model.sensitivity(nodes, model.site_kw).dense(columns=units.site)
        highest, lowest = self._voltages(request, model, live, edges_s, load_kw)
        effects = np.hstack([per_tap * 4, per_capacitor, per_kw * units.kw])
        _, first, row = np.unique(
            np.rint(effects / _ALIKE_PU), return_index=True, return_inverse=True, axis=0
        )
        low_pu, high_pu = request.limits_pu
        margin_pu = min(self._settings.margin_pu, (high_pu - low_pu) / 4)
        over_pu, under_pu = np.full((2, len(first), len(edges_s) - 1), -np.inf)
        np.maximum.at(over_pu, row, highest - high_pu + margin_pu)
        np.maximum.at(under_pu, row, low_pu + margin_pu - lowest)
        now, count = point.switching, per_tap.shape[1]
        behind = per_tap[first] > np.array([r.step_pu / 4 for r in grid.network.regulators])
        positions, battery_kw = solve(
            TapProblem(
                hours=np.diff(edges_s) / 3600,
                over_pu=over_pu,
                under_pu=under_pu,
                section=np.unique(behind, return_inverse=True, axis=0)[1].ravel(),
                per_position=np.hstack([per_tap, per_capacitor])[first],
                per_kw=per_kw[first],
                loss_kw=np.append(np.zeros(count), loss_kw),
                now=np.rint(np.append(now.taps, now.capacitors[self._switchable])),
                ends=np.vstack(
                    [point.model.relays.tap_range, np.tile([0, 1], (len(loss_kw), 1))]
                ).T,
                operation_kwh=self._settings.operation_kwh,
                batteries=units,
                stored_kwh=m.battery_kwh,
                spare_kw=np.maximum(units.kw - np.outer([1, -1], request.planned_battery_kw), 0)
                * m.battery_online,
            )
        )
        capacitors = np.full((len(positions), len(now.capacitors)), np.nan)
        capacitors[:, self._switchable] = positions[:, count:]
        return TapPlan(edges_s, positions[:, :count], capacitors, battery_kw)

    def _operating_point(self, m: Measurement) -> tuple[OperatingPoint, float]:
        """Return the model at the measured state, and the load with its losses."""
        grid = self._grid
        self._flow = self._flow or PowerFlow(grid.network, grid.sites)
        site = np.concatenate([grid.inverters.site, grid.batteries.site, m.cars.site])
        kva = np.nan_to_num(
            np.concatenate([m.inverter_kw + 1j * m.inverter_kvar, m.battery_kw, m.car_kw])
        )
        self._site_kva: Phasors = sum_by(site, kva.real, len(grid.sites)) + 1j * sum_by(
            site, kva.imag, len(grid.sites)
        )
        load_kw = m.head_kw - kva.real.sum()
        self._load = load_kw / max(grid.network.loads.kw.sum(), 1e-9)
        switching = Switching.of(grid.switched(m.switched).network, m.taps, m.capacitors)
        point = self._flow.solve(self._load, self._site_kva, switching)
        if not point.converged:
            raise ArithmeticError("the controller's power flow did not converge")
        return point, load_kw

    def _capacitor_effects(self, point: OperatingPoint, nodes: Indices) -> tuple[Matrix, Vector]:
        """Return what putting each in service does to the voltages, and to the head's kW."""
        gauge, source = self._grid.network.gauge, self._grid.network.source

        def read(solved: OperatingPoint) -> Vector:
            volts = np.append(solved.voltage_v, 0)[source.nodes]
            head_kw = (volts @ (source.admittance_s @ (source.emf_v - volts)).conj()).real / 1e3
            return np.append(gauge.magnitude_pu(solved.voltage_v)[nodes], head_kw)

        effects = np.zeros((len(nodes) + 1, len(self._switchable)))
        for column, index in enumerate(self._switchable):
            shares = point.switching.capacitors.copy()
            change = (shares[index] < 0.5) - shares[index]
            shares[index] += change
            other = point.model.solve(
                self._load,
                self._site_kva,
                replace(point.switching, capacitors=shares),
                point.voltage_v,
            )
            effects[:, column] = (read(other) - read(point)) / change
        return effects[:-1], effects[-1]

    def _voltages(
        self,
        request: TapRequest,
        model: LinearModel,
        live: Indices,
        edges_s: Vector,
        load_kw: float,
    ) -> tuple[Matrix, Matrix]:
        """Return each node's highest and lowest voltage in each period, if nothing moves.

        The inverters' vars are taken out, so that taps relieve them of what will last.
        """
        grid, m, loads = self._grid, request.measurement, self._grid.network.loads
        sites, inverters = len(grid.sites), grid.inverters
        cars_kw = sum_by(m.cars.site, m.cars.max_kw, sites) + 1e-9
        now = self._site_kva - sum_by(grid.batteries.site, request.planned_battery_kw, sites)
        nodes = model.node_pu(live)
        per_load, per_sun, per_car, by_devices = (
            nodes.rows
            @ model.solve(
                np.column_stack(
                    [
                        (model.load_kw @ loads.kw + model.load_kvar @ loads.kvar)
                        / max(loads.kw.sum(), 1e-9),
                        model.site_kw
                        @ (
                            -sum_by(inverters.site, inverters.kw, sites)
                            / max(inverters.kw.sum(), 1e-9)
                        ),
                        model.site_kw @ (cars_kw / cars_kw.sum()),
                        model.site_kw @ now.real + model.site_kvar @ now.imag,
                    ]
                )
            )
        ).T[:, :, None]
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        charging_kw = np.full(len(middles_s), np.nansum(m.car_kw))
        if (plan := request.outlook) is not None:
            charging_kw = slot_values(plan.time_s, plan.plan_kw - plan.forecast_kw, middles_s)
            charging_kw = np.maximum(charging_kw - request.planned_battery_kw.sum(), 0)
        read_pu = np.where(np.isnan(m.voltage_pu[live]), nodes.value, m.voltage_pu[live])[:, None]
        dark_pu = read_pu - by_devices + per_car * charging_kw
        dark_pu += per_load * (self._forecaster.load_kw(middles_s) - load_kw)
        sun_kw = np.minimum(
            np.outer(_SKIES, self._forecaster.solar_kw(middles_s)), inverters.kw.sum()
        )
        sun_kw[:, 0] = np.sort([*sun_kw[:, 0], np.nansum(m.available_kw)])[[0, -1]]
        each = dark_pu + per_sun * sun_kw[:, None, :]
        return each.max(axis=0), each.min(axis=0)
