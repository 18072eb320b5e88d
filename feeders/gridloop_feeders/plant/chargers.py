"""The cars at the chargers. Work per step grows with the cars plugged in, not with the run."""

from dataclasses import dataclass, fields, replace

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.devices import Plugged, Sessions, deadline_rate_kw
from gridloop_feeders.model.signals import Setpoints

_EDGE_S = 1e-9  # k * step can fall a rounding error short of the time that it means


@dataclass(frozen=True)
class Announcement:
    """An external charger's word that a car has come. With no energy, that it has left."""

    charger: int
    departure_s: float
    energy_kwh: float
    max_kw: float | None = None


@dataclass(frozen=True)
class Stay:
    """How one session went."""

    id: str
    arrival_s: float
    departure_s: float
    requested_kwh: float
    delivered_kwh: float
    left_s: float | None  # None while the car is still plugged in


class Chargers:
    cars: Plugged
    remaining_kwh: Vector

    def __init__(self, sessions: Sessions, step_s: float) -> None:
        arrays = {f.name: getattr(sessions, f.name).copy() for f in fields(sessions)[1:]}
        self._all = replace(sessions, **arrays)  # announcements write to these
        self._rating_kw = sessions.max_kw
        self._queue = np.argsort(sessions.arrival_s, kind="stable")
        self._arrivals_s = np.append(sessions.arrival_s[self._queue], np.inf)
        self._arrived = 0
        self._step_s, self._step_h = step_s, step_s / 3600
        self._finished: list[Stay] = []
        self.requested_kwh = 0.0
        self._set_plugged_in(np.zeros(0, np.intp), np.zeros(0))

    def move(self, time_s: float) -> None:
        """Unplug the cars that have left by `time_s`, and plug in those that have come."""
        time_s += _EDGE_S
        if time_s >= self._arrivals_s[self._arrived]:
            upto = int(np.searchsorted(self._arrivals_s, time_s, side="right"))
            self._plug(self._queue[self._arrived : upto])
            self._arrived = upto
        self._unplug(time_s)

    def announce(self, news: Announcement, time_s: float) -> None:
        sessions, charger = self._all, news.charger
        if charger in self.cars.charger:
            sessions.unplug_s[charger] = time_s
            self._set_plugged_in(self.cars.charger, self.remaining_kwh)
            self._unplug(time_s)
        if news.energy_kwh > 0 and news.departure_s > time_s:
            sessions.arrival_s[charger] = time_s
            sessions.departure_s[charger] = sessions.unplug_s[charger] = news.departure_s
            sessions.energy_kwh[charger] = news.energy_kwh
            sessions.max_kw[charger] = min(news.max_kw or np.inf, self._rating_kw[charger])
            self._plug(np.array([charger]))

    def rate_kw(self, time_s: float, setpoints: Setpoints | None) -> Vector:
        """Return each car's mean draw over the coming step, under these setpoints or none."""
        cars = self.cars
        if setpoints is not None and self._lists_every_car(setpoints.charger):
            told = setpoints.charger_kw
        else:
            told = deadline_rate_kw(cars, self.remaining_kwh, time_s)
            if setpoints is not None:
                _, here, listed = np.intersect1d(
                    cars.charger, setpoints.charger, assume_unique=True, return_indices=True
                )
                told[here] = setpoints.charger_kw[listed]
        kw = np.minimum(told, self._most_kw)
        kw[told < self._least_kw] = 0
        if time_s + self._step_s > self._first_unplug_s:
            kw *= np.minimum((self._unplug_s - time_s) / self._step_s, 1)
        return np.minimum(kw, self.remaining_kwh / self._step_h, out=kw)

    def deliver(self, kw: Vector) -> None:
        self.remaining_kwh = np.maximum(self.remaining_kwh - kw * self._step_h, 0)

    def take_finished(self) -> list[Stay]:
        finished, self._finished = self._finished, []
        return finished

    def close(self, time_s: float) -> list[Stay]:
        """End the run at `time_s`. Return the stays not yet taken, those under way included."""
        self._unplug(time_s + _EDGE_S)
        return self.take_finished() + self._stays(np.arange(len(self.cars)), left=False)

    def _unplug(self, time_s: float) -> None:
        if time_s >= self._first_unplug_s:
            gone = self._unplug_s <= time_s
            self._finished += self._stays(np.flatnonzero(gone), left=True)
            self._set_plugged_in(self.cars.charger[~gone], self.remaining_kwh[~gone])

    def _lists_every_car(self, listed: Indices) -> bool:
        return listed is self.cars.charger or listed.tobytes() == self._charger_bytes

    def _plug(self, chargers: Indices) -> None:
        chargers = np.setdiff1d(chargers, self.cars.charger)
        energy_kwh = self._all.energy_kwh[chargers]
        self.requested_kwh += float(energy_kwh.sum())
        chargers = np.append(self.cars.charger, chargers)
        order = np.argsort(chargers)
        self._set_plugged_in(chargers[order], np.append(self.remaining_kwh, energy_kwh)[order])

    def _set_plugged_in(self, chargers: Indices, remaining_kwh: Vector) -> None:
        sessions = self._all
        told = {f.name: getattr(sessions, f.name)[chargers] for f in fields(Plugged)[1:]}
        self.cars = Plugged(chargers, **told)
        self.remaining_kwh = remaining_kwh
        self.online = np.ones(len(chargers))
        self._charger_bytes = chargers.tobytes()
        self._most_kw = np.minimum(self.cars.max_kw, sessions.draw_kw[chargers])
        self._least_kw = self.cars.min_kw * (1 - 1e-9)
        self._unplug_s = sessions.unplug_s[chargers]
        self._first_unplug_s = float(self._unplug_s.min(initial=np.inf))

    def _stays(self, positions: Indices, left: bool) -> list[Stay]:
        cars = self.cars
        return [
            Stay(
                id=self._all.ids[cars.charger[i]],
                arrival_s=float(cars.arrival_s[i]),
                departure_s=float(cars.departure_s[i]),
                requested_kwh=float(cars.energy_kwh[i]),
                delivered_kwh=float(cars.energy_kwh[i] - self.remaining_kwh[i]),
                left_s=float(self._unplug_s[i]) if left else None,
            )
            for i in positions
        ]
