"""The profiles that an emulated charge point holds, and the limit that they set together."""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field

from ocpp import exceptions as errors

from gridloop_federates.devices.ocpp.payloads import Payload, epoch_s, integer, number, tables, text

MOST_PROFILES = 64  # for each connector
MOST_PERIODS = 1024
MOST_STACK_LEVEL = 100
_PURPOSES = {
    "TxProfile": "transaction",
    "TxDefaultProfile": "default",
    "ChargePointMaxProfile": "station",
    "ChargingStationMaxProfile": "station",
}
_RECURRENCE_S = {"Daily": 86400, "Weekly": 7 * 86400}

ToKw = Callable[[float, str, int | None], float]  # from a limit, its unit and its phases


@dataclass(frozen=True)
class Profile:
    id: int
    connector: int  # 0 is the whole charge point
    purpose: str  # a value of _PURPOSES
    stack_level: int
    transaction: str
    valid_s: tuple[float, float]
    start_s: float | None  # None counts from the start of the transaction
    recurrence_s: int | None
    duration_s: float
    unit: str
    starts_s: list[float]
    limits: list[tuple[float, int | None]]  # each with its number of phases
    received_s: float
    relative: bool
    message: Payload = field(compare=False)

    def origin_s(self, wall_s: float, began_s: float | None) -> float:
        if self.start_s is None:
            if self.relative and began_s is not None:
                return began_s
            return max(self.received_s, began_s or 0)
        if self.recurrence_s and wall_s > self.start_s:
            return wall_s - (wall_s - self.start_s) % self.recurrence_s
        return self.start_s

    def kw_at(self, wall_s: float, began_s: float | None, to_kw: ToKw) -> float | None:
        into_s = wall_s - self.origin_s(wall_s, began_s)
        period = bisect_right(self.starts_s, into_s) - 1
        if (
            period < 0
            or into_s >= self.duration_s
            or not self.valid_s[0] <= wall_s < self.valid_s[1]
        ):
            return None
        limit, phases = self.limits[period]
        return to_kw(limit, self.unit, phases)


def read_profile(message: Payload, connector: int, wall_s: float) -> Profile:
    """Read a profile of either version, or raise the error that the sender is to get."""
    schedule = next(iter(tables(message.get("chargingSchedule"))), {})
    periods = []
    for period in tables(schedule.get("chargingSchedulePeriod")):
        start_s, limit = number(period.get("startPeriod")), number(period.get("limit"))
        if start_s is None or limit is None or limit < 0:
            raise errors.PropertyConstraintViolationError("A period needs a start and a limit >= 0")
        periods.append((start_s, limit, integer(period.get("numberPhases")) or None))
    periods.sort(key=lambda period: period[0])
    purpose = _PURPOSES.get(text(message.get("chargingProfilePurpose")))
    unit = text(schedule.get("chargingRateUnit")).upper()
    if purpose is None or unit not in ("A", "W") or not 0 < len(periods) <= MOST_PERIODS:
        raise errors.PropertyConstraintViolationError("A profile needs a purpose, unit and periods")
    kind, duration_s = message.get("chargingProfileKind"), number(schedule.get("duration"))
    recurrence_s = _RECURRENCE_S.get(text(message.get("recurrencyKind")), 86400)
    return Profile(
        id=integer(message.get("chargingProfileId", message.get("id"))) or 0,
        connector=connector,
        purpose=purpose,
        stack_level=integer(message.get("stackLevel")) or 0,
        transaction=text(message.get("transactionId")),
        valid_s=(_time(message, "validFrom") or -math.inf, _time(message, "validTo") or math.inf),
        start_s=None if kind == "Relative" else _time(schedule, "startSchedule"),
        recurrence_s=recurrence_s if kind == "Recurring" else None,
        duration_s=math.inf if duration_s is None else duration_s,
        unit=unit,
        starts_s=[start_s for start_s, _, _ in periods],
        limits=[(limit, phases) for _, limit, phases in periods],
        received_s=wall_s,
        relative=kind == "Relative",
        message=message,
    )


def _time(message: Payload, name: str) -> float | None:
    """A time that cannot be read must not pass for none, which would never expire."""
    if (found := epoch_s(message.get(name))) is None and message.get(name):
        raise errors.PropertyConstraintViolationError(f"{name} is not a date and time")
    return found


class Profiles:
    def __init__(self, connectors: int) -> None:
        self._most = MOST_PROFILES * connectors
        self.held: list[Profile] = []

    def add(self, new: Profile) -> bool:
        """It replaces one with its id, and one with its connector, purpose and stack level."""
        place = (new.connector, new.purpose, new.stack_level)
        kept = [
            p
            for p in self.held
            if p.id != new.id and (p.connector, p.purpose, p.stack_level) != place
        ]
        if fits := len(kept) < self._most:
            self.held = [*kept, new]
        return fits

    def matching(self, criteria: Payload, connector: int | None) -> list[Profile]:
        purpose, level = text(criteria.get("chargingProfilePurpose")), criteria.get("stackLevel")
        return [
            p
            for p in self.held
            if connector in (None, p.connector)
            and (not purpose or _PURPOSES.get(purpose) == p.purpose)
            and integer(level) in (None, p.stack_level)
        ]

    def remove(self, profiles: list[Profile]) -> bool:
        self.held = [profile for profile in self.held if profile not in profiles]
        return bool(profiles)

    def end_transaction(self, connector: int) -> None:
        self.remove(self.matching({"chargingProfilePurpose": "TxProfile"}, connector))

    def limits_kw(
        self, connector: int, wall_s: float, began_s: float | None, to_kw: ToKw
    ) -> tuple[float, float]:
        """Return the limit of a connector, and that of the whole charge point; inf for none."""
        best: dict[bool, tuple[tuple[bool, bool, int], float]] = {}
        for p in self.held:
            if (
                p.connector in (0, connector)
                and (kw := p.kw_at(wall_s, began_s, to_kw)) is not None
            ):
                rank = (p.purpose == "transaction", p.connector == connector, p.stack_level)
                whole = p.purpose == "station"
                best[whole] = max(best.get(whole, (rank, kw)), (rank, kw))
        own_kw, whole_kw = (
            best[whole][1] if whole in best else math.inf for whole in (False, True)
        )
        return own_kw, whole_kw

    def changes_s(self, wall_s: float, duration_s: float, began_s: float | None) -> list[int]:
        """Return the seconds from now at which a limit may change, from 0 on."""
        times_s = set()
        for p in self.held:
            repeats = int(duration_s // p.recurrence_s) + 2 if p.recurrence_s else 1
            for repeat in range(repeats):
                origin_s = p.origin_s(wall_s, began_s) + repeat * (p.recurrence_s or 0)
                times_s |= {origin_s + s for s in (*p.starts_s, p.duration_s)}
            times_s |= set(p.valid_s)
        return sorted({0, *(math.ceil(s - wall_s) for s in times_s if 0 < s - wall_s < duration_s)})
