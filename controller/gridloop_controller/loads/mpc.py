"""Model predictive control inside the network's limits.

The flat plan is tried first. Limits that it breaks join a convex program, which is solved again
until no other limit is broken. Those that bind are kept for the next plan.
"""

import importlib
from dataclasses import replace

import numpy as np

from gridloop_controller.base.control import Planner
from gridloop_controller.base.interfaces import Foresight, Outlook
from gridloop_controller.forecast.usual_day import DAY_S
from gridloop_controller.loads.binding import Draft, Screen
from gridloop_controller.loads.flatten import flat_merit, flatten
from gridloop_controller.loads.groups import CarGroups, find_groups, find_zones, loads_over, split
from gridloop_controller.loads.horizon import Horizon, Plan
from gridloop_controller.loads.limits import LimitedQuantities, forecast_limits, period_means
from gridloop_controller.loads.merit import Merit, merit_order
from gridloop_controller.loads.program_data import Aim, LimitRows, Storage
from gridloop_controller.loads.settings import NetworkSettings
from gridloop_controller.loads.tariff import Tariff
from gridloop_feeders.base.arrays import Indices, Mask, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.powerflow.solver import PowerFlow

_MOST_SOLVES = 5
_RELINEARISE_S = 3600.0
_SINGLE_SLOTS = 6  # then periods grow, to a third of their distance from now
_LONGEST_S = 7200.0


class NetworkMpc(Planner):
    def __init__(self, grid: Grid, settings: NetworkSettings, foresight: Foresight) -> None:
        self._grid, self._settings, self._foresight = grid, settings, foresight
        self._as_modelled, self._switched = grid, b""
        self._tariff = Tariff(settings, grid.timeline)
        self._flow: PowerFlow | None = None
        self._readings: LimitedQuantities | None = None
        self._binding: Indices = np.zeros(0, np.intp)
        self._sagged_s = -np.inf
        self._popularity = np.full(len(grid.sites), 1 / max(len(grid.sites), 1))

    def warm_up(self) -> None:
        importlib.import_module("gridloop_controller.loads.program")
        self._flow = PowerFlow(self._grid.network, self._grid.sites)

    def __call__(self, horizon: Horizon) -> Plan:
        self._follow_switches(horizon.request.measurement.switched)
        request, grid = horizon.request, self._grid
        cars = request.measurement.cars
        self._tariff.observe(request.samples[:, 0], request.samples[:, 3], horizon.slot_s)
        self._popularity = 0.99 * self._popularity + np.bincount(cars.site, None, len(grid.sites))
        edges = self._edges(horizon)
        readings = self._linearised(horizon)
        limits = forecast_limits(grid, self._settings, self._foresight, readings, horizon, edges)
        loads = loads_over(horizon, edges)
        if limits.sags[0]:
            self._sagged_s = request.start_s
        firm = limits.firm(sagged=request.start_s < self._sagged_s + DAY_S)
        screen = Screen(grid, limits, firm, loads, cars.site, self._popularity)

        active, solves, draft, merit = self._binding, 0, None, None
        if not (len(active) or len(grid.batteries) or self._tariff.applies):
            draft, merit = _flat_draft(horizon, loads, edges)
            active = screen.broken(draft, active)
        while (draft is None or len(active)) and solves < _MOST_SOLVES:
            rows = screen.rows(active, draft)
            draft, solves = self._optimise(horizon, edges, loads, rows), solves + 1
            if not len(more := screen.broken(draft, active)) and screen.holds(draft, active):
                break
            active = np.append(active, more)
        assert draft is not None
        self._binding = screen.binding(draft, active)

        hours = np.diff(edges) * horizon.slot_s / 3600
        added_kw = (draft.rate_kw * loads.hours).sum(axis=0) / hours + draft.battery_kw.sum(axis=0)
        if self._tariff.applies or not screen.watches_all(draft):
            merit = None
        elif solves:
            merit = _merit(horizon, edges, loads, draft, added_kw, ~screen.held_back(self._binding))
        forecast_kw = horizon.load_kw - horizon.solar_kw
        plan_kw = forecast_kw + np.repeat(added_kw, np.diff(edges))
        usual_kw = [period_means(kw, edges) for kw in (horizon.load_kw, horizon.solar_kw)]
        return Plan(
            edges_s=horizon.edges_s[edges],
            cars=cars,
            car_kw=np.ascontiguousarray(draft.rate_kw[: len(cars)].T),
            battery_kw=np.ascontiguousarray(draft.battery_kw.T),
            rationed_kwh=draft.short_kwh[: len(cars)],
            outlook=Outlook(horizon.edges_s[:-1], forecast_kw, plan_kw),
            merit=merit,
            headroom=screen.headroom(draft, self._binding, np.column_stack(usual_kw)),
            broken=screen.not_held(draft),
            figures={"binding_limits": len(self._binding), "solves": solves},
        )

    def _follow_switches(self, switched: Vector) -> None:
        if switched.tobytes() != self._switched:
            self._switched, self._grid = switched.tobytes(), self._as_modelled.switched(switched)
            self._flow, self._readings, self._binding = None, None, np.zeros(0, np.intp)

    def _linearised(self, horizon: Horizon) -> LimitedQuantities:
        measured = horizon.request.measurement
        if self._readings is None or measured.time_s >= self._readings.time_s + _RELINEARISE_S:
            self._flow = self._flow or PowerFlow(self._grid.network, self._grid.sites)
            try:
                self._readings = LimitedQuantities(
                    self._grid, self._flow, measured, horizon.load_kw[0]
                )
            except ArithmeticError:
                if self._readings is None:
                    raise
        return self._readings

    def _edges(self, horizon: Horizon) -> Indices:
        """Return the slots at which periods meet. Far periods are long, and stay in place."""
        first = round(horizon.edges_s[0] / horizon.slot_s)
        slot = np.arange(1, horizon.slots)
        most = max(_LONGEST_S / horizon.slot_s, horizon.slots / 24, 1)
        length = 2 ** np.floor(np.log2(np.clip(2 * slot / _SINGLE_SLOTS, 1, most)))
        price_changes = np.diff(self._tariff.per_kwh(horizon.middles_s)) != 0
        inner = slot[(slot <= _SINGLE_SLOTS) | ((first + slot) % length == 0) | price_changes]
        return np.unique(np.concatenate([[0], inner, self._ends(horizon)]))

    def _ends(self, horizon: Horizon) -> Indices:
        """Return where batteries must be in their end state: at the run's end and the plan's."""
        left = (self._grid.timeline.end_s - horizon.edges_s[0]) / horizon.slot_s
        ends = [np.floor(left + 1e-6), np.ceil(left - 1e-6), horizon.slots]
        return np.clip(ends, 1, horizon.slots).astype(np.intp)

    def _optimise(
        self, horizon: Horizon, edges: Indices, loads: CarGroups, rows: LimitRows
    ) -> Draft:
        from gridloop_controller.loads.program import solve

        request, batteries = horizon.request, self._grid.batteries
        zone, zone_weight = find_zones(rows.zone_weight, loads.max_kw)
        group = find_groups(loads, zone)
        groups = loads.merged(group)
        group_zone = np.zeros(len(groups.max_kw), np.intp)
        group_zone[group] = zone
        storage = Storage(
            batteries,
            batteries.kw * (request.measurement.battery_online > 0),
            request.battery_kwh,
            edges.searchsorted(self._ends(horizon)) - 1,
        )
        aim = self._aim(horizon, edges, loads)
        best = solve(aim, groups, group_zone, storage, replace(rows, zone_weight=zone_weight))
        return Draft(*split(loads, group, best.kwh, best.short_kwh), best.battery_kw)

    def _aim(self, horizon: Horizon, edges: Indices, loads: CarGroups) -> Aim:
        hours = np.diff(edges) * horizon.slot_s / 3600
        level_kw = horizon.base_kw.mean() + loads.owed_kwh.sum() / hours.sum()
        if self._foresight.target_kw is not None and horizon.request.guidance is None:
            level_kw = 0.0
        highest_kw = np.maximum.reduceat(horizon.load_kw - horizon.solar_kw, edges[:-1])
        return Aim(
            hours,
            uneven_kw=period_means(horizon.base_kw, edges) - level_kw,
            per_kwh=period_means(self._tariff.per_kwh(horizon.middles_s), edges),
            demand_per_kw=self._tariff.demand_per_kw,
            over_peak_kw=highest_kw - self._tariff.peak_kw,
        )


def _flat_draft(horizon: Horizon, loads: CarGroups, edges: Indices) -> tuple[Draft, Merit]:
    cars_kw, total_kw, pseudo_kw = flatten(horizon.base_kw, horizon.cars, horizon.expected)
    kwh = (
        np.add.reduceat(np.vstack([cars_kw, pseudo_kw]), edges[:-1], axis=1) * horizon.slot_s / 3600
    )
    rate_kw = np.divide(kwh, loads.hours, out=np.zeros_like(kwh), where=loads.hours > 1e-9)
    draft = Draft(rate_kw, np.zeros(len(kwh)), np.zeros((0, len(edges) - 1)))
    return draft, flat_merit(horizon, cars_kw, total_kw + pseudo_kw.sum(axis=0))


def _merit(
    horizon: Horizon,
    edges: Indices,
    loads: CarGroups,
    draft: Draft,
    added_kw: Vector,
    movable: Mask,
) -> Merit:
    return merit_order(
        horizon.edges_s[edges],
        period_means(horizon.base_kw, edges) + added_kw,
        horizon.offset_kw[0] + draft.battery_kw[:, 0].sum(),
        horizon.trend_kw_per_s,
        draft.rate_kw[: len(movable)],
        (loads.max_kw[:, None] * (loads.hours > 0))[: len(movable)],
        movable,
    )
