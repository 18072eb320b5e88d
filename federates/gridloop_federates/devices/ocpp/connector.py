"""One real connector: the car at it, what it draws, and what the plant is told of both."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from gridloop_federates.devices.adapter import Link, TroubleKind
from gridloop_federates.devices.ocpp.meter import VOLTAGE, Meter, Sample, supply
from gridloop_federates.devices.ocpp.payloads import wall_s
from gridloop_federates.devices.ocpp.steering import Steering, Write
from gridloop_federates.devices.ocpp_settings import ChargerSettings, OcppSettings
from gridloop_feeders.plant.chargers import Announcement

Transaction = int | str

_USUAL_ENERGY_KWH = 20.0
_USUAL_STAY_S = 8 * 3600.0
_MISSED_READINGS = 3  # in a row, before a meter is silent
_OVERDUE = 1.5  # intervals with no reading, before one is asked for
_NAMING_S = 3.0  # a status can come this long before the message that names its transaction
_DOUBT_S = 15.0  # after a boot, for a sign that the transaction has outlived it
_FULL_S = 60.0  # a car that has declined an offer for this long wants no more
_REMEMBERED = 8  # ended transactions, whose queued readings must not open a session


@dataclass
class Session:
    transaction: Transaction | None  # None while only a status has told of it
    began_s: float  # on the monotonic clock
    opening: object = None  # what tells a repeat of the message that opened it
    doubted_s: float | None = None  # when the charge point booted
    heard: bool = True  # since the connection was made
    guessed: bool = True  # whether its energy is an assumption
    delivered_kwh: float = 0.0  # as the plant last had it
    least_kw: float = 0.0  # as announced
    full: bool = False


class Connector:
    def __init__(
        self,
        link: Link[Any],
        number: int,
        settings: OcppSettings,
        run_time_s: Callable[[float], float],
        announce: Callable[[Announcement], None],
    ) -> None:
        """`run_time_s` turns a time of the monotonic clock into one of the run."""
        self.device, self.number = link.device, number
        self._run_time_s, self._announce = run_time_s, announce
        self.given = given = (link.entry.ocpp or ChargerSettings()).over(settings)
        self._energy_kwh = given.energy_kwh or _USUAL_ENERGY_KWH
        self._stay_s = float(given.stay or _USUAL_STAY_S)
        site = supply(link.nominal_v, link.phases, link.delta)
        self.meter = Meter(self.device.rating, site, given.volts, given.phases, link.entry.flip_kw)
        usual_kw = self._energy_kwh * 3600 / self._stay_s
        self.steering = Steering(
            given,
            self.meter,
            rating_kw=self.device.rating,
            default_kw=usual_kw if given.fallback_kw is None else given.fallback_kw,
            least_interval_s=float(settings.least_interval),
        )
        self._timeout_s: float | None = link.entry.timeout
        self._interval_s = self._asked_interval_s = float(settings.meter_interval)
        self.session: Session | None = None
        self.status, self._status_s = "", 0.0
        self.fault = ""
        self._read_s = self._volts_s = self.polled_s = -math.inf
        self._ended: list[Transaction] = []
        self._known_empty = False
        self._unseen_from_kwh: float | None = None  # the register, when the plant lost sight of it

    def kw(self, now: float) -> float:
        """Return what it draws, or NaN if a car may be charging and the meter is silent."""
        if self._is_fresh(self._read_s, now):
            return self.meter.kw
        if self.session is None or (self.meter.kw == 0 and self.status.startswith("suspended")):
            return 0.0
        return math.nan

    def read_s(self) -> float:
        """Return when its power was last read, or NaN."""
        return self._read_s if self._read_s > -math.inf else math.nan

    def fresh_volts(self, now: float) -> float:
        return self.meter.read_volts if self._is_fresh(self._volts_s, now) else math.nan

    def lose_sight(self) -> None:
        """The plant counts nothing from now on, so the register will have to make it good."""
        if self.session is not None and self._unseen_from_kwh is None:
            self._unseen_from_kwh = self.meter.register_kwh

    def begin(self, transaction: Transaction | None, now: float, opening: object = None) -> None:
        """A transaction has started. A session that only a status had told of takes its id."""
        if self.session is not None and self.session.transaction is None:
            self._name(transaction)
            self.session.opening = opening
            return
        self.end(now)
        departure_s = self._run_time_s(now) + self._stay_s
        self.resume(Session(transaction, now, opening), departure_s, self._energy_kwh, now)

    def resume(self, session: Session, departure_s: float, energy_kwh: float, now: float) -> None:
        self.session, self._read_s = session, now
        self.meter.forget_car()
        self.steering.change_car()
        session.least_kw = self.steering.least_kw
        news = Announcement(self.device.index, departure_s, energy_kwh, min_kw=session.least_kw)
        self._announce(replace(news, guessed=session.guessed, until_told=True))

    def confirm(self, transaction: Transaction | None, now: float) -> None:
        """A current message shows a transaction under way. The charger's id for it is right."""
        session = self.session
        if transaction in self._ended:
            return
        if session is None:
            self.begin(transaction, now)
        elif transaction is not None and transaction != session.transaction:
            self._name(transaction)
        assert self.session is not None
        self.session.doubted_s, self.session.heard = None, True

    def end(self, now: float, for_certain: bool = False) -> None:
        """The car has left. Unless that is `for_certain`, its transaction may yet show again."""
        session, self.session = self.session, None
        if session is not None:
            if for_certain and session.transaction is not None:
                self._ended = [*self._ended[-_REMEMBERED:], session.transaction]
            if session.guessed and self.status == "suspendedev":
                self._revise(energy_kwh=0.0, guessed=True)
            self.meter.kw, self._unseen_from_kwh, self.status = 0.0, None, ""
            self.steering.change_car()
        if session is not None or not self._known_empty:  # the plant may have outlived us
            self._announce(Announcement(self.device.index, 0.0, 0.0))
        self._known_empty = True

    def has_ended(self, transaction: Transaction | None) -> bool:
        return transaction in self._ended

    def reboot(self, now: float) -> None:
        self.steering.forget_profiles()
        if self.session is not None:
            self.session.doubted_s, self.meter.kw = now, 0.0

    def see_status(self, status: str, now: float) -> None:
        """Take a status of OCPP 1.6, or a charging state of 2.0.1, in lower case."""
        if status != self.status:
            self.status, self._status_s = status, now
            self._read_s = max(self._read_s, now if status == "charging" else -math.inf)
        if status in ("suspendedev", "suspendedevse", "faulted", "unavailable"):
            self.meter.kw = 0.0

    def read(self, sample: Sample, now: float) -> None:
        if self.meter.take(sample, wall_s(now)):
            if self.session is not None and self._read_s > -math.inf:
                gap_s = min(now - self._read_s, 2 * _MISSED_READINGS * self._interval_s)
                self._interval_s = max(self._asked_interval_s, gap_s, 0.8 * self._interval_s)
            self._read_s = now
            self.steering.compare(now)
        if VOLTAGE in sample.values:
            self._volts_s = now
        before_kwh, kwh = self._unseen_from_kwh, self.meter.register_kwh
        if before_kwh is not None and kwh is not None and kwh != before_kwh and self._read_s == now:
            self._unseen_from_kwh = None
            self._revise(unseen_kwh=min(max(kwh - before_kwh, 0), 1e4))

    def state_needs(
        self, energy_kwh: float | None, leaves_s: float | None, max_kw: float | None, now: float
    ) -> None:
        """Take what an ISO 15118 car asks for from now on. `leaves_s` is on the monotonic clock."""
        self.confirm(None, now)
        assert self.session is not None
        changes: dict[str, Any] = {"max_kw": max_kw}
        if energy_kwh is not None and 0 < energy_kwh <= 1e4:
            self.session.guessed = False
            changes["energy_kwh"] = self.session.delivered_kwh + energy_kwh
        if leaves_s is not None and now < leaves_s < now + 1e8:
            changes["departure_s"] = self._run_time_s(leaves_s)
        self._revise(**changes)

    def review(self, now: float) -> None:
        """Act on what the passing of time shows."""
        if (session := self.session) is None:
            return
        if session.doubted_s is not None and now - session.doubted_s > _DOUBT_S:
            self.end(now)
            return
        if not math.isclose(least_kw := self.steering.least_kw, session.least_kw, rel_tol=0.05):
            session.least_kw = least_kw
            self._revise(min_kw=least_kw)
        declines = self.status == "suspendedev" and self.meter.kw < 0.1 * least_kw + 0.01
        full = declines and session.guessed and now - self._status_s > _FULL_S
        if full and not session.full:
            self._revise(energy_kwh=0.0, guessed=True)
        session.full = full

    def due(self, now: float) -> Write | None:
        session = self.session
        if session is not None:
            unnamed = session.transaction is None and now - session.began_s < _NAMING_S
            if unnamed or session.doubted_s is not None:
                return None
        return self.steering.due(now, charging=session is not None)

    def wants_poll(self, now: float) -> bool:
        """Say whether a car's reading is overdue, as when the charger keeps a longer interval."""
        overdue = now - max(self._read_s, self.polled_s) > _OVERDUE * self._asked_interval_s
        return overdue and self.session is not None

    def troubles(self, now: float) -> Iterator[tuple[TroubleKind, str]]:
        if self.fault:
            yield "asleep", self.fault
        if self.meter.fault:
            yield "nonsense", self.meter.fault
        elif math.isnan(self.kw(now)):
            yield "slow", "has a car, but sends no meter values"
        yield from self.steering.troubles(now)

    def _is_fresh(self, read_s: float, now: float) -> bool:
        return now - read_s <= (self._timeout_s or _MISSED_READINGS * self._interval_s)

    def _name(self, transaction: Transaction | None) -> None:
        assert self.session is not None
        self.session.transaction, self.session.doubted_s = transaction, None
        self.steering.change_car()

    def _revise(self, **changes: Any) -> None:
        unchanged = Announcement(self.device.index, math.nan, math.nan, revised=True)
        self._announce(replace(unchanged, **changes))
