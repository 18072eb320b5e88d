"""Connects simulated chargers to someone else's central system."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import quote

import numpy as np

from gridloop_federates.devices.adapter import Link, Trouble
from gridloop_federates.devices.ocpp import security
from gridloop_federates.devices.ocpp.charge_point import ChargePoint
from gridloop_federates.devices.ocpp.outlet import Car, Outlet
from gridloop_federates.devices.ocpp.payloads import wall_s
from gridloop_federates.devices.ocpp.rpc import LoopThread
from gridloop_federates.devices.ocpp_settings import parse_central_url
from gridloop_federates.devices.settings import EmulateEntry
from gridloop_federates.devices.terms import Terms
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.plant.outside_orders import ORDER_COLUMNS, ORDER_KW

_REVIEW_S = (0.02, 0.25)  # four times a step, within these bounds
_LEAVING_S = 1.0  # for the open transactions to be ended


class EmulatedChargers:
    """An `Emulator`. Chargers with one URL are the connectors of one charge point, in order."""

    def __init__(self, links: list[Link[EmulateEntry]], terms: Terms) -> None:
        self._terms = terms
        self._shown: tuple[Measurement, float] | None = None
        self._taken: tuple[Measurement, float] | None = None
        self._outlets: list[Outlet] = []
        groups: dict[tuple[str, str], tuple[EmulateEntry, dict[int, Outlet]]] = {}
        for link in links:
            url, _, name = parse_central_url(link.entry.url)
            if not name:
                url, name = f"{url}/{quote(link.device.id, safe='')}", link.device.id
            outlets = groups.setdefault((url, name), (link.entry, {}))[1]
            self._outlets.append(Outlet(link, len(outlets) + 1))
            outlets[len(outlets) + 1] = self._outlets[-1]
        secure = {url for url, _ in groups if url.lower().startswith("wss")}
        tls = security.client_tls(terms.ocpp) if secure else None
        self._points = [
            ChargePoint(
                url, name, outlets, entry.version, terms.ocpp, tls if url in secure else None
            )
            for (url, name), (entry, outlets) in groups.items()
        ]
        self._review(time.perf_counter())
        self._thread = LoopThread(self._serve)

    def show(self, state: Measurement, available_kw: Vector, now: float) -> None:
        self._shown = state, now

    def orders(self, now: float) -> Matrix:
        self._thread.check()
        return self._orders

    def troubles(self, now: float) -> list[Trouble]:
        return self._troubles

    def close(self) -> None:
        self._thread.close()

    async def _serve(self, started: Callable[[], None], closing: asyncio.Event) -> None:
        period_s = float(np.clip(self._terms.period_s / 4, *_REVIEW_S))
        started()
        async with asyncio.TaskGroup() as group:
            tasks: list[asyncio.Task[None]] = []
            while not closing.is_set():
                self._review(time.perf_counter())
                if self._taken is not None and not tasks:  # no status is known before a step
                    tasks = [group.create_task(point.run()) for point in self._points]
                with suppress(TimeoutError):
                    await asyncio.wait_for(closing.wait(), period_s)
            await self._leave()
            for task in tasks:
                task.cancel()

    async def _leave(self) -> None:
        for outlet in self._outlets:
            outlet.car = None
        end_s = time.perf_counter() + _LEAVING_S
        while (now := time.perf_counter()) < end_s:
            open_ = [p for p in self._points if any(o.transaction for o in p.outlets.values())]
            if not any(point.rpc for point in open_):
                break
            for point in open_:
                point.review(now)
            await asyncio.sleep(_REVIEW_S[0])

    def _review(self, now: float) -> None:
        if (shown := self._shown) is not None and shown is not self._taken:
            self._taken = shown
            self._take(*shown)
        troubles = []
        for point in self._points:
            point.review(now)
            if (trouble := point.trouble(now)) is not None:
                troubles += [Trouble(o.device.id, *trouble) for o in point.outlets.values()]
        orders = np.full((len(self._outlets), ORDER_COLUMNS), np.nan)
        orders[:, ORDER_KW] = [outlet.limit_kw for outlet in self._outlets]
        self._orders, self._troubles = orders, troubles

    def _take(self, state: Measurement, now: float) -> None:
        cars, step_h = state.cars, self._terms.layout.step_s / 3600
        position = {charger: i for i, charger in enumerate(cars.charger.tolist())}
        kw, site_pu = state.car_kw.tolist(), state.site_pu.tolist()
        remaining_kwh = state.car_remaining_kwh.tolist()
        leaves_s = (wall_s(now) + (cars.departure_s - state.time_s) / self._terms.speed).tolist()
        for outlet in self._outlets:
            if math.isfinite(pu := site_pu[outlet.device.site]):
                outlet.voltage_pu = pu
            if (i := position.get(outlet.device.index)) is None:
                outlet.register_kwh = (
                    outlet.car.delivered_kwh if outlet.car else outlet.register_kwh
                )
                outlet.car = None
                continue
            delivered_kwh = float(cars.energy_kwh[i]) - remaining_kwh[i]  # at the step's end
            outlet.register_kwh = max(delivered_kwh - kw[i] * step_h, outlet.register_kwh)
            outlet.car = Car(
                kw=kw[i],
                max_kw=float(cars.max_kw[i]),
                delivered_kwh=delivered_kwh,
                remaining_kwh=remaining_kwh[i],
                leaves_s=leaves_s[i],
            )
