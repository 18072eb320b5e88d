"""Either OCPP role with a plant of one charger, on a clock that a test can put forward."""

import time
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np

from gridloop_federates.devices.adapter import Device, Link
from gridloop_federates.devices.ocpp.central_system import CentralSystem
from gridloop_federates.devices.ocpp.emulator import EmulatedChargers
from gridloop_federates.devices.ocpp_settings import OcppSettings
from gridloop_federates.devices.settings import EmulateEntry, EquipmentEntry
from gridloop_federates.devices.terms import Terms
from gridloop_federates.transport.ports import free_block
from gridloop_feeders.model.devices import Sessions
from gridloop_feeders.model.signals import LoadSchedule, Setpoints
from gridloop_feeders.plant.chargers import Chargers
from gridloop_feeders.plant.device_reports import KW
from support.servers import wait_until

RATING_KW = 11.0
STEP_S = 0.02
NONE = np.zeros(0)


class Clock:
    """Stands in for the `time` module. It moves only when it is told to."""

    def __init__(self):
        self._wall_s, self.elapsed_s = time.time(), 0.0

    def time(self):
        return self._wall_s + self.elapsed_s

    def perf_counter(self):
        return 1000 + self.elapsed_s


def one_charger(arrival_s=np.inf, departure_s=np.inf, energy_kwh=0.0, step_s=STEP_S):
    row = (arrival_s, departure_s, energy_kwh, RATING_KW, 0.0, departure_s, RATING_KW)
    return Chargers(Sessions(("bay",), np.zeros(1, np.intp), *np.array(row)[:, None]), step_s)


class _Bench:
    def __init__(self, clock, plant):
        self.clock, self.plant, self._began_s = clock, plant, clock.elapsed_s
        start = datetime.fromtimestamp(clock.time(), UTC)
        moment = lambda s: datetime.fromtimestamp(start.timestamp() + s, UTC)  # noqa: E731
        self.layout = SimpleNamespace(step_s=STEP_S, start=start, moment=moment)

    @property
    def time_s(self):
        return self.clock.elapsed_s - self._began_s

    def until(self, condition, what="the condition"):
        """Step until the condition holds. The clock stands still meanwhile."""
        return wait_until(lambda: (self.step(), condition())[1], what, timeout_s=4)

    def skip(self, seconds):
        """Put the clock forward, and wait until the protocol has had time to act on it."""
        self.clock.elapsed_s += seconds
        for _ in range(2):
            self.step()
            seen = self.troubles_now()
            wait_until(lambda seen=seen: self.troubles_now() is not seen)

    def troubles_now(self):
        return self.protocol.troubles(self.clock.perf_counter())

    def trouble(self, kind):
        return next((f"{t.device} {t.text}" for t in self.troubles_now() if t.kind == kind), "")

    def _link(self, entry, phases=3):
        return Link(Device("bay", "charger", 0, 0, RATING_KW), entry, phases, nominal_v=230.0)

    def _state(self, kw):
        plant = self.plant
        return SimpleNamespace(
            time_s=self.time_s,
            cars=plant.cars,
            car_kw=np.full(len(plant.cars), kw),
            car_remaining_kwh=plant.remaining_kwh,
            site_pu=np.ones(1),
        )


class CentralBench(_Bench):
    """The controller's part is `order_kw`, `later` (times of the run and kW) and `safe_state`."""

    def __init__(self, clock, lifetime_s=None, entry=None, terms=None, port=None, **keys):
        super().__init__(clock, one_charger())
        self.port = port or free_block()
        self.settings = OcppSettings(**{"listen": f"127.0.0.1:{self.port}"} | keys)
        self.url, self._lifetime_s = self.settings.url, lifetime_s or 5 * STEP_S
        self.order_kw, self.later, self.safe_state = None, (), False
        given = {"lifetime_given": lifetime_s is not None, "ocpp": self.settings} | (terms or {})
        entry = EquipmentEntry(device="bay", url="ocpp://bay-1/1", **(entry or {}))
        self.protocol = CentralSystem(
            [self._link(entry)], Terms(self.layout, 1.0, self._lifetime_s, **given)
        )

    @property
    def kw(self):
        return self.protocol.reports(self.clock.perf_counter())[0, KW]

    def step(self):
        plant, time_s = self.plant, self.time_s
        for news in self.protocol.take_announcements():
            plant.announce(news, time_s)
        plant.follow_meters(np.zeros(1, np.intp), np.array([self.kw]), time_s)
        self.protocol.ask(self._state(self.kw), NONE, self.clock.perf_counter())
        if self.order_kw is not None:
            listed = plant.cars.charger
            kw = np.full(len(listed), self.order_kw)
            order = Setpoints(
                round(time_s / STEP_S), 0, NONE, NONE, NONE, listed, kw, self.safe_state
            )
            if self.later and len(listed):
                from_s, later_kw = np.array(self.later, float).T
                order.schedule = LoadSchedule(from_s, later_kw[:, None], NONE)
            self.protocol.send(order, self._lifetime_s)


class EmulatorBench(_Bench):
    """A car of 10 kWh that stays for two hours, and takes 3 kW unless it is told otherwise."""

    def __init__(self, clock, url, version=None, **keys):
        super().__init__(clock, one_charger(0.0, 7200.0, 10.0))
        entry = EmulateEntry(device="bay", url=url, version=version)
        terms = Terms(self.layout, 1.0, 1.0, ocpp=OcppSettings(**keys))
        self.protocol = EmulatedChargers([self._link(entry)], terms)

    @property
    def limit_kw(self):
        """The outside order, or None."""
        kw = self.protocol.orders(self.clock.perf_counter())[0, 0]
        return None if np.isnan(kw) else round(kw, 3)

    def step(self):
        self.plant.move(self.time_s)
        kw = 3.0 if self.limit_kw is None else min(self.limit_kw, RATING_KW)
        self.protocol.show(self._state(kw), NONE, self.clock.perf_counter())
