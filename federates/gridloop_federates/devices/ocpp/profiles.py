"""A charger's plan, and the `SetChargingProfile` that carries it."""

import itertools
import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

from gridloop_federates.devices.ocpp.payloads import Payload, timestamp
from gridloop_federates.devices.ocpp_settings import (
    ChargerSettings,
    ProfileKind,
    Purpose,
    Unit,
    Version,
)

BACKDATE_S = 60  # a profile that starts in the future of the charger's clock does nothing yet
USUAL_MOST_PERIODS = 8  # for a charger that does not say; small firmwares hold about ten


class Plan(NamedTuple):
    """Rates on the monotonic clock. The last holds on, and is the fallback."""

    from_s: tuple[float, ...]  # of every rate but the first, ascending
    kw: tuple[float, ...]

    @property
    def expires_s(self) -> float:
        return self.from_s[-1] if self.from_s else math.inf

    def at(self, time_s: float) -> float:
        return self.kw[bisect_right(self.from_s, time_s)]

    def capped(self, most_kw: float) -> "Plan":
        return Plan(self.from_s, tuple(min(kw, most_kw) for kw in self.kw))

    def ahead(self, now: float, most_periods: int) -> "Plan":
        """Return what is left of it. With too many periods, it expires before those left out."""
        first = bisect_right(self.from_s, now)
        from_s, kw = self.from_s[first:], self.kw[first:]
        kept = max(most_periods - 1, 1)
        return Plan(from_s[:kept], (*kw[:-1][:kept], kw[-1]))


@dataclass(frozen=True)
class Capabilities:
    """What a charge point says of its profiles. None is what it did not say."""

    units: tuple[Unit, ...] = ()  # the better first
    most_stack_level: int | None = None
    most_periods: int | None = None
    connectors: int | None = None


class Form(NamedTuple):
    """How a plan is put to a charger."""

    unit: Unit
    stack_level: int
    purpose: Purpose
    kind: ProfileKind
    pauses: bool  # whether a limit of 0 may be sent


def forms_to_try(given: ChargerSettings, can: Capabilities, alone: bool) -> list[Form]:
    """Return each form that the settings allow, with the fewest departures from the usual first.

    Only a connector that is `alone` on its charge point may be steered by the whole one's limit.
    """
    purposes: list[Purpose] = ["TxProfile", "TxDefaultProfile"]
    options: list[list] = [
        [True, False] if given.pause is None else [given.pause],
        [given.unit] if given.unit else list(can.units or ("A", "W")),
        [given.stack_level] if given.stack_level is not None else _levels(can),
        [given.purpose] if given.purpose else [*purposes, *["ChargePointMaxProfile"] * alone],
        [given.kind] if given.kind else ["Absolute", "Relative"],
    ]
    ranked = sorted(
        itertools.product(*map(enumerate, options)),
        key=lambda choice: (sum(i > 0 for i, _ in choice), [i for i, _ in reversed(choice)]),
    )
    forms = [
        Form(unit=unit, stack_level=level, purpose=purpose, kind=kind, pauses=pauses)
        for (_, pauses), (_, unit), (_, level), (_, purpose), (_, kind) in ranked
    ]
    return [f for f in forms if (f.purpose, f.kind) != ("ChargePointMaxProfile", "Relative")]


def default_forms(given: ChargerSettings, can: Capabilities) -> list[Form]:
    """The same for the standing fallback, which lies below the plan's profile."""
    kinds: list[ProfileKind] = [given.kind] if given.kind else ["Absolute", "Relative"]
    units: tuple[Unit, ...] = (given.unit,) if given.unit else can.units or ("A", "W")
    return [
        Form(unit, level, "TxDefaultProfile", kind, pauses=given.pause is not False)
        for kind in kinds
        for level in sorted(_levels(can))
        for unit in units
    ]


def _levels(can: Capabilities) -> list[int]:
    return [0] if can.most_stack_level == 0 else [1, 0]


class Schedule(NamedTuple):
    """A plan in the charger's units and on its clock."""

    start_s: float | None  # None counts from the start of the transaction
    periods: list[tuple[int, float]]
    duration_s: int | None


def schedule_of(
    limits: Plan, now: float, lead_s: int, start_s: float | None, most_periods: int
) -> Schedule:
    """Lay out `limits`, which is in amps or watts, with `now` at `lead_s` after the start.

    The fallback is the last period, because a profile that ends leaves the charger at full rate.
    """
    starts = [0] + [lead_s + max(math.floor(s - now + 0.1), 1) for s in limits.from_s]
    periods: list[tuple[int, float]] = []
    for start, limit in dict(zip(starts, limits.kw, strict=True)).items():
        if not periods or periods[-1][1] != limit or start == starts[-1]:
            periods.append((start, limit))
    if most_periods == 1 and len(periods) > 1:
        return Schedule(start_s, periods[:1], periods[1][0])
    return Schedule(start_s, periods, None)


def set_charging_profile(
    version: Version,
    connector: int,
    profile_id: int,
    form: Form,
    schedule: Schedule,
    transaction: int | str | None,
) -> Payload:
    purpose: str = form.purpose
    if purpose == "ChargePointMaxProfile":
        connector, purpose = 0, purpose if version == "1.6" else "ChargingStationMaxProfile"
    rates: Payload = {
        "chargingRateUnit": form.unit,
        "chargingSchedulePeriod": [{"startPeriod": s, "limit": v} for s, v in schedule.periods],
    }
    if schedule.start_s is not None:
        rates["startSchedule"] = timestamp(schedule.start_s)
    if schedule.duration_s is not None:
        rates["duration"] = schedule.duration_s
    profile: Payload = {
        "stackLevel": form.stack_level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": form.kind,
    }
    if purpose == "TxProfile" and transaction is not None:
        profile["transactionId"] = transaction
    if version == "1.6":
        profile |= {"chargingProfileId": profile_id, "chargingSchedule": rates}
        return {"connectorId": connector, "csChargingProfiles": profile}
    profile |= {"id": profile_id, "chargingSchedule": [{"id": profile_id, **rates}]}
    return {"evseId": connector, "chargingProfile": profile}
