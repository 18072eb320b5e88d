"""The cars at the chargers. Work per step grows with the cars plugged in, not with the run."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.devices import Plugged, Sessions, deadline_rate_kw
from gridloop_feeders.model.signals import Setpoints

_EDGE_S = 1e-9  # k * step can fall a rounding error short of the time that it means
_DRAWING_KW = 0.05  # above what a charger takes for itself
_NOTHING_KWH = 0.01
_LEAST_OVERSTAY_S = 300.0  # a departure that has passed is put off by at least this
_TOP_UP = 0.25  # of the assumed energy and stay: what a car is given when it wants more
_UNANNOUNCED_STAY_S = 86400.0


@dataclass(frozen=True)
class Announcement:
    """An external charger's word that a car has come. With no energy, that it has left.

    One that is `revised` is about the car that is there. Its energy is that of the whole stay, and
    what it gives as NaN or None stays as it was.
    """

    charger: int
    departure_s: float
    energy_kwh: float
    max_kw: float | None = None
    min_kw: float | None = None
    revised: bool = False
    guessed: bool = False  # the energy is an assumption, and grows if the car takes it all
    until_told: bool = False  # the car stays until it is said to have left, even if it is idle
    unseen_kwh: float = 0.0  # what the car drew while its charger was silent


@dataclass
class _RealStay:
    """What was said of a car at a real charger. What the controller is told may have moved on."""

    asked_kwh: float
    departure_s: float
    guessed_kwh: float = 0.0  # 0 if the car said what it wants
    until_told: bool = False
    announced: bool = True
    beyond_kwh: float = 0.0  # drawn when nothing was owed
    overstays: bool = False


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
        self._table = sessions
        self._real: dict[int, _RealStay] = {}
        self._queue = np.argsort(sessions.arrival_s, kind="stable")
        self._arrivals_s = np.append(sessions.arrival_s[self._queue], np.inf)
        self._arrived, self._rewritten = 0, False
        self._step_s, self._step_h = step_s, step_s / 3600
        self._finished: list[Stay] = []
        self._surprises: list[tuple[str, str]] = []
        self.requested_kwh = 0.0
        self._set_plugged_in(np.zeros(0, np.intp), np.zeros(0))

    def move(self, time_s: float) -> None:
        """Unplug the cars that have left by `time_s`, and plug in those that have come."""
        time_s += _EDGE_S
        if time_s >= self._arrivals_s[self._arrived]:
            upto = int(np.searchsorted(self._arrivals_s, time_s, side="right"))
            coming = self._queue[self._arrived : upto]
            if self._rewritten:
                self._restore_rows(coming, time_s)
            self._plug(coming)
            self._arrived = upto
        self._unplug(time_s)

    def announce(self, news: Announcement, time_s: float) -> None:
        real = self._real.get(news.charger)
        if news.revised and real is not None and real.announced:
            self._revise(news, real, time_s)
            return
        comes = news.energy_kwh > 0 and news.departure_s > time_s
        if comes or not news.revised:
            self._send_away(news.charger, time_s)
        if comes:
            guessed_kwh = news.energy_kwh * news.guessed
            self._come(
                news,
                _RealStay(news.energy_kwh, news.departure_s, guessed_kwh, news.until_told),
                time_s,
            )

    def follow_meters(self, chargers: Indices, kw: Vector, time_s: float) -> None:
        """Do what `move` does, but let no announcement overrule what real chargers draw.

        `kw` is what each of `chargers` reports, or NaN. A car that outstays its departure or its
        guessed energy is given more of it. Power with no session appears as a car that asks for
        nothing and is not `online`.
        """
        cars, drawing = self.cars, np.abs(kw) > _DRAWING_KW
        _, at, rows = np.intersect1d(
            cars.charger, chargers, assume_unique=True, return_indices=True
        )
        for i, row in zip(at.tolist(), rows.tolist(), strict=True):
            charger = int(chargers[row])
            if (real := self._real.get(charger)) is None:  # a session of the table
                real = _RealStay(float(cars.energy_kwh[i]), float(cars.departure_s[i]))
                self._real[charger] = real
            self._follow(i, real, float(kw[row]) if drawing[row] else 0.0, time_s)
        if self._revised:
            self._set_plugged_in(cars.charger, self.remaining_kwh)
        self.move(time_s)
        for charger in np.setdiff1d(chargers[drawing], self.cars.charger).tolist():
            news = Announcement(charger, time_s + _UNANNOUNCED_STAY_S, 0.0)
            self._come(news, _RealStay(0.0, time_s, announced=False), time_s)
            self._surprises.append(("no_session", self._all.ids[charger]))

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
        left_kwh = self.remaining_kwh - kw * self._step_h
        for i in np.flatnonzero(left_kwh < 0).tolist() if self._real else ():
            if (real := self._real.get(int(self.cars.charger[i]))) is not None:
                real.beyond_kwh -= float(left_kwh[i])
        self.remaining_kwh = np.maximum(left_kwh, 0)

    def take_finished(self) -> list[Stay]:
        finished, self._finished = self._finished, []
        return finished

    def take_surprises(self) -> list[tuple[str, str]]:
        """Return the kind and the charger of each `no_session` or `overstay` that has begun."""
        surprises, self._surprises = self._surprises, []
        return surprises

    def close(self, time_s: float) -> list[Stay]:
        """End the run at `time_s`. Return the stays not yet taken, those under way included."""
        self._unplug(time_s + _EDGE_S)
        return self.take_finished() + self._stays(np.arange(len(self.cars)), left=False)

    def _come(self, news: Announcement, real: _RealStay, time_s: float) -> None:
        sessions, charger = self._all, news.charger
        sessions.arrival_s[charger], sessions.energy_kwh[charger] = time_s, news.energy_kwh
        sessions.max_kw[charger] = self._table.max_kw[charger]
        sessions.min_kw[charger] = self._table.min_kw[charger]
        self._set_rates(news)
        self._real[charger], self._rewritten = real, True
        self._put_off(charger, real, news.departure_s)
        self._plug(np.array([charger]))

    def _send_away(self, charger: int, time_s: float) -> None:
        if charger in self.cars.charger:
            self._all.unplug_s[charger] = time_s
            self._set_plugged_in(self.cars.charger, self.remaining_kwh)
            self._unplug(time_s)

    def _restore_rows(self, coming: Indices, time_s: float) -> None:
        """A session of the table takes its charger back, unless a car was announced there."""
        for charger in coming.tolist():
            if (real := self._real.get(charger)) is None or not real.announced:
                self._send_away(charger, time_s)
                for each in fields(Sessions)[2:]:
                    given = getattr(self._table, each.name)
                    getattr(self._all, each.name)[charger] = given[charger]

    def _revise(self, news: Announcement, real: _RealStay, time_s: float) -> None:
        charger, i = news.charger, int(self.cars.charger.searchsorted(news.charger))
        real.beyond_kwh += news.unseen_kwh
        delivered_kwh = self._delivered_kwh(i)
        total_kwh = float(self._all.energy_kwh[charger])
        if not math.isnan(news.energy_kwh):
            total_kwh = news.energy_kwh
            self.requested_kwh += (total_kwh or delivered_kwh) - real.asked_kwh
            real.asked_kwh = total_kwh or delivered_kwh
            real.guessed_kwh *= news.guessed
        self._owe(i, real, max(total_kwh - delivered_kwh, 0))
        if news.departure_s > time_s:
            real.departure_s = news.departure_s
            self._put_off(charger, real, news.departure_s)
        self._set_rates(news)
        self._set_plugged_in(self.cars.charger, self.remaining_kwh)

    def _follow(self, i: int, real: _RealStay, kw: float, time_s: float) -> None:
        """Fit one real car's departure and energy to what its meter shows. `kw` is 0 if idle."""
        sessions, charger, step_s = self._all, int(self.cars.charger[i]), self._step_s
        if not (kw or real.until_told) and time_s + _EDGE_S >= real.departure_s:
            sessions.unplug_s[charger] = min(sessions.unplug_s[charger], time_s)
            self._revised = True
            return
        if real.announced and not real.overstays and time_s + _EDGE_S >= real.departure_s + step_s:
            real.overstays = True  # a step late, since a report tells of the step before
            self._surprises.append(("overstay", sessions.ids[charger]))
        owed_kwh = self.remaining_kwh[i] - kw * self._step_h
        if real.guessed_kwh and kw and owed_kwh <= kw * self._step_h + _NOTHING_KWH:
            more_kwh = max(_TOP_UP * real.guessed_kwh, 2 * kw * self._step_h + _NOTHING_KWH)
            self._owe(i, real, self.remaining_kwh[i] + more_kwh)
            owed_kwh += more_kwh
            more_s = _TOP_UP * (real.departure_s - sessions.arrival_s[charger])
            later_s = time_s + max(more_s, self._charging_s(charger, owed_kwh))
            self._put_off(charger, real, max(sessions.departure_s[charger], later_s))
        # The controller decides a step ahead, and gives nothing to a car that will have gone.
        lead_s = step_s if real.until_told or (kw and owed_kwh > _NOTHING_KWH) else 0.0
        end_s = min(sessions.departure_s[charger], sessions.unplug_s[charger])
        if (kw or real.until_told) and time_s + lead_s + _EDGE_S >= end_s:
            more_s = max(self._charging_s(charger, owed_kwh), _LEAST_OVERSTAY_S)
            self._put_off(charger, real, time_s + more_s)

    def _charging_s(self, charger: int, kwh: float) -> float:
        return kwh * 3600 / self._all.max_kw[charger] + 2 * self._step_s

    def _put_off(self, charger: int, real: _RealStay, departure_s: float) -> None:
        self._all.departure_s[charger] = departure_s
        self._all.unplug_s[charger] = np.inf if real.until_told else departure_s
        self._revised = True

    def _owe(self, i: int, real: _RealStay, kwh: float) -> None:
        self._all.energy_kwh[self.cars.charger[i]] = self._delivered_kwh(i) + kwh
        self.remaining_kwh = self.remaining_kwh.copy()  # a measurement holds the old array
        self.remaining_kwh[i], real.beyond_kwh = kwh, 0.0

    def _set_rates(self, news: Announcement) -> None:
        sessions, charger = self._all, news.charger
        if news.max_kw is not None:
            sessions.max_kw[charger] = min(news.max_kw, self._table.max_kw[charger])
        if news.min_kw is not None:
            sessions.min_kw[charger] = max(news.min_kw, self._table.min_kw[charger])
        sessions.min_kw[charger] = min(sessions.min_kw[charger], sessions.max_kw[charger])

    def _delivered_kwh(self, i: int) -> float:
        charger = int(self.cars.charger[i])
        beyond_kwh = self._real[charger].beyond_kwh if charger in self._real else 0.0
        return float(self._all.energy_kwh[charger] - self.remaining_kwh[i]) + beyond_kwh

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
        self.online, self._revised = np.ones(len(chargers)), False
        if unannounced := [charger for charger, real in self._real.items() if not real.announced]:
            self.online[np.isin(chargers, unannounced)] = 0
        self._charger_bytes = chargers.tobytes()
        self._most_kw = np.minimum(self.cars.max_kw, sessions.draw_kw[chargers])
        self._least_kw = self.cars.min_kw * (1 - 1e-9)
        self._unplug_s = sessions.unplug_s[chargers]
        self._first_unplug_s = float(self._unplug_s.min(initial=np.inf))

    def _stays(self, positions: Indices, left: bool) -> list[Stay]:
        """End these stays. A car that took more than was guessed of it has asked for that."""
        cars, stays = self.cars, []
        for i in positions.tolist():
            delivered_kwh = self._delivered_kwh(i)
            real = self._real.pop(int(cars.charger[i]), None)
            requested_kwh = real.asked_kwh if real else float(cars.energy_kwh[i])
            if real is not None and real.guessed_kwh and delivered_kwh > requested_kwh:
                self.requested_kwh += delivered_kwh - requested_kwh
                requested_kwh = delivered_kwh
            if real is None or real.announced:
                stay = Stay(
                    id=self._all.ids[cars.charger[i]],
                    arrival_s=float(cars.arrival_s[i]),
                    departure_s=real.departure_s if real else float(cars.departure_s[i]),
                    requested_kwh=requested_kwh,
                    delivered_kwh=delivered_kwh,
                    left_s=float(self._unplug_s[i]) if left else None,
                )
                stays.append(stay)
        return stays
