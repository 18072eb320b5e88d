"""The `ProtocolAdapter` for SunSpec and plain Modbus devices."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gridloop_federates.devices.adapter import Link, Trouble
from gridloop_federates.devices.settings import EquipmentEntry
from gridloop_federates.devices.sunspec.address import Line, parse_address
from gridloop_federates.devices.sunspec.background import Background
from gridloop_federates.devices.sunspec.connection import Connection, Nonsense, Unit
from gridloop_federates.devices.sunspec.driver import Driver
from gridloop_federates.devices.sunspec.interface import Readings
from gridloop_federates.devices.sunspec.orders import order_for
from gridloop_federates.devices.terms import Terms
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.chargers import Announcement

# How long one request may take. On a shared line the other units wait that long, so it is shorter.
_REQUEST_S = 3.0
_SHARED_REQUEST_S = 1.0
_RELEASE_S = 2.5
_AFTER_ERROR_S = 5.0
_CANCEL_AGAIN_S = 0.05
_NOTHING = Readings(math.nan)


class SunSpecClient:
    def __init__(self, links: Sequence[Link[EquipmentEntry]], terms: Terms) -> None:
        self._terms, self._background = terms, Background()
        self._setpoints: tuple[Setpoints, float, float] | None = None  # with their arrival and end
        self._time_s = 0.0
        self._background.wait_for(self._start(links))

    def send(self, setpoints: Setpoints, valid_for_s: float) -> None:
        now = time.perf_counter()
        self._setpoints = (setpoints, now, now + valid_for_s)
        self._background.soon(self._hand_out)

    def ask(self, state: Measurement, available_kw: Vector, now: float) -> None:
        self._time_s = state.time_s + self._terms.layout.step_s
        if self._setpoints is not None and self._setpoints[0].schedule is not None:
            self._background.soon(self._hand_out)

    def awaited(self, now: float) -> bool:
        return any(math.isnan(d.latest[0]) and not d.troubles(now) for d in self._drivers)

    def reports(self, now: float) -> Matrix:
        return np.array([(r.kw, r.kvar, r.available_kw, r.stored_kwh) for r in self._fresh(now)])

    def volts(self, now: float) -> Vector:
        nominal_v = [driver.link.nominal_v for driver in self._drivers]
        return np.array([read.pu for read in self._fresh(now)]) * nominal_v

    def ages_s(self, now: float) -> Vector:
        return now - np.array([driver.latest[0] for driver in self._drivers])

    def take_announcements(self) -> list[Announcement]:
        return []

    def troubles(self, now: float) -> list[Trouble]:
        return [trouble for driver in self._drivers for trouble in driver.troubles(now)]

    def writes(self) -> dict[str, int]:
        return {driver.link.device.id: driver.writes for driver in self._drivers}

    def close(self) -> None:
        self._background.wait_for(self._stop())
        self._background.close()

    def _fresh(self, now: float) -> list[Readings]:
        return [_NOTHING if driver.silent(now) else driver.latest[1] for driver in self._drivers]

    async def _start(self, links: Sequence[Link[EquipmentEntry]]) -> None:
        addresses = [parse_address(link.entry.url) for link in links]
        behind: dict[Line, list[EquipmentEntry]] = defaultdict(list)
        for link, address in zip(links, addresses, strict=True):
            behind[address.line].append(link.entry)
        self._connections = {}
        for line, entries in behind.items():
            shared = len(entries) > 1
            usual_s = _SHARED_REQUEST_S if shared else _REQUEST_S
            timeout_s = max(entry.timeout or usual_s for entry in entries)
            self._connections[line] = Connection(line, timeout_s, shared)
        self._drivers = [
            Driver(
                link,
                Unit(self._connections[address.line], address.unit, link.entry.largest_read),
                self._terms,
                phase=number / len(links),
            )
            for number, (link, address) in enumerate(zip(links, addresses, strict=True))
        ]
        self._tasks = [asyncio.create_task(_keep_running(driver)) for driver in self._drivers]

    def _hand_out(self) -> None:
        assert self._setpoints is not None
        sent, arrived, until = self._setpoints
        setpoints = sent.at(self._time_s)
        for driver in self._drivers:
            link, read = driver.link, driver.latest[1]
            sun_kw = next((kw for kw in (read.available_kw, -read.kw) if kw >= 0), 0.0)
            own_until = until if link.entry.lifetime is None else arrived + link.entry.lifetime
            driver.tell(order_for(link, self._terms, setpoints, sun_kw), max(own_until, until))

    async def _stop(self) -> None:
        # In Python 3.11, a request whose answer has just come swallows its task's cancellation.
        while running := [task for task in self._tasks if task.cancel()]:
            await asyncio.wait(running, timeout=_CANCEL_AGAIN_S)
        releases = [asyncio.create_task(driver.release()) for driver in self._drivers]
        await asyncio.wait(releases, timeout=_RELEASE_S)
        for connection in self._connections.values():
            connection.close()


async def _keep_running(driver: Driver) -> None:
    """Whatever one device's answers lead to, the others go on, and an alarm names it."""
    while True:
        try:
            await driver.run()
        except Exception as error:
            driver.fault = Nonsense(f"cannot be understood ({type(error).__name__}: {error})")
            await asyncio.sleep(_AFTER_ERROR_S)
