"""A real feeder as the plant. Nothing is simulated: what no meter reads is NaN."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model import storage
from gridloop_feeders.model.devices import Sessions
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import GROUND
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.plant import device_reports as ext
from gridloop_feeders.plant.chargers import Chargers, Stay
from gridloop_feeders.plant.guesses import Guesses
from gridloop_feeders.plant.interface import Outside, Reading

Quantity = Literal[
    "voltage_pu", "site_pu", "head_kw", "head_kvar", "load_kw", "load_kvar", "taps", "capacitors"
]


@dataclass(frozen=True)
class Point:
    """One reading: a field of `Measurement`, and the places in it that the reading stands for."""

    quantity: Quantity
    places: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class FieldSpec:
    grid: Grid
    chargers: Sessions
    external: ext.External
    points: Sequence[Point]  # the rows of `Outside.metered`

    def build(self, read_loads: bool = False) -> "FieldPlant":
        return FieldPlant(self)


class FieldPlant:
    def __init__(self, spec: FieldSpec) -> None:
        grid, network = spec.grid, spec.grid.network
        self._grid, self._external, self._step_s = grid, spec.external, grid.timeline.step_s
        never = np.full(len(spec.chargers), np.inf)  # cars come only when a charger says so
        self._chargers = Chargers(replace(spec.chargers, arrival_s=never), self._step_s)
        self._stored_kwh, self._guesses = grid.batteries.initial_kwh, Guesses(grid, spec.external)
        self._taps = np.array([regulator.tap for regulator in network.regulators], float)
        self._capacitors = np.array([each.on_fraction for each in network.capacitors], float)
        self._point_count, self._load_kw = len(spec.points), float(network.loads.kw.sum())
        pairs: dict[str, list[tuple[int, int]]] = {}
        for row, point in enumerate(spec.points):
            pairs.setdefault(point.quantity, []).extend((row, place) for place in point.places)
        self._pairs = {quantity: np.array(each, np.intp).T for quantity, each in pairs.items()}
        legs = grid.site_legs
        ends, sites = np.append(legs.plus, legs.minus), np.tile(legs.site, 2)
        live = (ends != GROUND) & network.live[ends]
        self._site_nodes, self._node_sites = ends[live], sites[live]

    @property
    def requested_kwh(self) -> float:
        return self._chargers.requested_kwh

    def step(self, step: int, outside: Outside) -> Reading:
        time_s, acting = step * self._step_s, outside.setpoints
        if acting is not None:
            acting = None if acting.fallback or time_s > acting.expires_s else acting.at(time_s)
        for news in outside.announcements:
            self._chargers.announce(news, time_s)
        external = self._external
        tables = external.split(external.silent() if outside.reports is None else outside.reports)
        state = self._of_devices(step, tables)
        self._read_meters(state, outside.metered)
        ext.mark_unheeding(state, self._external, outside.unheeding)
        return Reading(
            state=state,
            converged=True,
            flow=None,
            load=state.base_load_kw / self._load_kw if self._load_kw else np.nan,
            solar=float(state.available_kw.sum() / max(self._grid.inverters.kw.sum(), 1e-9)),
            sun_kw=state.available_kw,
            acting=acting,
            stays=self._chargers.take_finished(),
            notices=self._guesses.take_notices(tables, self._chargers),
        )

    def losses_kw(self, readings: Sequence[Reading]) -> Vector:
        return np.full(len(readings), np.nan)

    def loading_pu(self, readings: Sequence[Reading]) -> Matrix:
        return np.full((len(readings), len(self._grid.network.rated)), np.nan)

    def last_stays(self, time_s: float) -> list[Stay]:
        return self._chargers.close(time_s)

    def close(self) -> None:
        pass

    def _of_devices(self, step: int, tables: list[Matrix]) -> Measurement:
        grid, external, chargers = self._grid, self._external, self._chargers
        inverters = np.full((len(grid.inverters), ext.REPORT_COLUMNS), np.nan)
        batteries = np.full((len(grid.batteries), ext.REPORT_COLUMNS), np.nan)
        inverters[external.inverters], batteries[external.batteries] = tables[:2]
        chargers.follow_meters(external.chargers, tables[2][:, ext.KW], step * self._step_s)
        car_kw = tables[2][np.searchsorted(external.chargers, chargers.cars.charger), ext.KW]
        car_online, car_kw = chargers.online * ~np.isnan(car_kw), np.nan_to_num(car_kw)
        chargers.deliver(car_kw)
        inverter_kw, battery_kw = (np.nan_to_num(t[:, ext.KW]) for t in (inverters, batteries))
        counted_kwh = storage.stored_after(
            grid.batteries, self._stored_kwh, battery_kw, self._step_s / 3600
        )
        stated_kwh = batteries[:, ext.STORED_KWH]
        self._stored_kwh = np.where(np.isnan(stated_kwh), counted_kwh, stated_kwh)
        unread = np.zeros(0)
        return Measurement(
            step=step,
            time_s=step * self._step_s,
            head_kw=np.nan,
            head_kvar=np.nan,
            voltage_pu=unread,
            site_pu=unread,
            load_kw=unread,
            load_kvar=unread,
            taps=unread,
            capacitors=unread,
            available_kw=np.fmax(inverters[:, ext.AVAILABLE_KW], np.maximum(-inverter_kw, 0)),
            inverter_kw=inverter_kw,
            inverter_kvar=np.nan_to_num(inverters[:, ext.KVAR]),
            inverter_online=1.0 - np.isnan(inverters[:, ext.KW]),
            battery_kw=battery_kw,
            battery_kwh=self._stored_kwh,
            battery_online=1.0 - np.isnan(batteries[:, ext.KW]),
            cars=chargers.cars,
            car_kw=car_kw,
            car_remaining_kwh=chargers.remaining_kwh,
            car_online=car_online,
        )

    def _read_meters(self, state: Measurement, metered: Matrix | None) -> None:
        values = np.full(self._point_count, np.nan) if metered is None else metered[:, 0]
        network = self._grid.network

        def read(quantity: Quantity, count: int) -> Vector:
            """Several readings of a voltage are averaged, and those of a power add up."""
            rows, places = self._pairs.get(quantity, np.zeros((2, 0), np.intp))
            known = ~np.isnan(values[rows])
            total = np.bincount(places[known], values[rows][known], count)
            readings = np.bincount(places[known], minlength=count)
            if quantity.endswith(("kw", "kvar")):
                whole = (readings > 0) & (readings == np.bincount(places, minlength=count))
                return np.where(whole, total, np.nan)
            return total / np.where(readings, readings, np.nan)

        state.head_kw, state.head_kvar = (
            float(read("head_kw", 1)[0]),
            float(read("head_kvar", 1)[0]),
        )
        state.site_pu = read("site_pu", len(self._grid.sites))
        # A device gives the mean of its phases, which stands for each of them that has no meter.
        by_devices = np.full(len(network.node_bus), np.nan)
        np.fmax.at(by_devices, self._site_nodes, state.site_pu[self._node_sites])
        state.voltage_pu = _or_else(read("voltage_pu", len(by_devices)), by_devices)
        if "load_kw" in self._pairs or "load_kvar" in self._pairs:
            loads = network.loads
            state.load_kw = read("load_kw", len(loads.kw))
            as_modelled = state.load_kw * loads.kvar / np.where(loads.kw, loads.kw, np.nan)
            state.load_kvar = _or_else(read("load_kvar", len(loads.kw)), as_modelled)
        state.taps = self._taps = _or_else(np.rint(read("taps", len(self._taps))), self._taps)
        self._capacitors = _or_else(read("capacitors", len(self._capacitors)), self._capacitors)
        state.capacitors = self._capacitors


def _or_else(values: Vector, others: Vector) -> Vector:
    return np.where(np.isnan(values), others, values)
