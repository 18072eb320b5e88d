"""When a connector is sent a profile, in which form, and whether it obeys."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from gridloop_federates.devices.adapter import TroubleKind
from gridloop_federates.devices.ocpp import profiles
from gridloop_federates.devices.ocpp.meter import Meter
from gridloop_federates.devices.ocpp.profiles import Capabilities, Form, Plan
from gridloop_federates.devices.ocpp_settings import LEAST_AMPS, ChargerSettings

_DEADBAND = 0.02  # of the rating: a smaller change waits for the next renewal
_NEARLY = 0.9  # a plan at the least rate is still at it when the voltage has moved by a tenth
_USUAL_MOST_AMPS = 32.0  # of an AC charger; a car on one phase may be offered this much
_RESPONSE_S = 8.0  # IEC 61851-1 gives a car 5 s to follow its pilot; the rest is the charger's
_OVER_SHARE = 1.1  # a meter's error, and that of the voltage assumed
_OVER_KW = 0.3  # what a paused car and its charger still take
_READINGS = 2  # in a row, before a charger is taken to disobey or to use other phases
_RETRY_S = 1.0  # a profile can overtake the reply that opens its transaction
_GIVEN_UP_RETRY_S = 30.0


class Write(NamedTuple):
    """A profile that is due."""

    standing: bool  # the default profile, and not the plan
    form: Form
    plan: Plan
    limits: Plan  # the same, in amps or watts


class Trial:
    """Tries forms in turn until the charger accepts one, and then keeps to it."""

    def __init__(self, forms: list[Form]) -> None:
        self._forms, self._at, self._refusals = forms, 0, 0
        self.exhausted = False
        self.answer = ""
        self.next_try_s = -math.inf

    @property
    def form(self) -> Form:
        return self._forms[self._at]

    @property
    def failing(self) -> bool:
        return self._refusals > 0

    def accepted(self) -> None:
        self._refusals, self.exhausted, self.next_try_s = 0, False, -math.inf

    def refused(self, answer: str, had_zero: bool, now: float) -> None:
        self.answer, self._refusals = answer, self._refusals + 1
        if self._refusals == 1:
            self.next_try_s = now + _RETRY_S
            return
        pauses, first = self.form.pauses, self._forms[0].pauses
        later = range(self._at + 1, len(self._forms))
        useful = [i for i in later if had_zero or self._forms[i].pauses in (pauses, first)]
        self._at = useful[0] if useful else 0
        self.exhausted |= not useful
        self.next_try_s = now + _GIVEN_UP_RETRY_S * (not useful)

    def stop_pausing(self) -> None:
        if (form := self.form._replace(pauses=False)) in self._forms:
            self._at = self._forms.index(form)


class Steering:
    def __init__(
        self,
        given: ChargerSettings,
        meter: Meter,
        rating_kw: float,
        default_kw: float,
        least_interval_s: float,
    ) -> None:
        self._given, self._meter, self._rating_kw = given, meter, rating_kw
        self._min_amps = LEAST_AMPS if given.min_amps is None else given.min_amps
        self._most_amps = max(rating_kw / meter.kw_per_amp, _USUAL_MOST_AMPS)
        self._default_kw, self._least_interval_s = default_kw, least_interval_s
        self._keeps_default = given.default_profile is not False
        self._keeps_default &= given.purpose != "ChargePointMaxProfile"  # it would cap the plan
        self.wanted: Plan | None = None
        self.half_life_s = math.inf
        self.writes = 0
        self._offers: deque[tuple[float, float]] = deque([(-math.inf, math.inf)])  # since, kW
        self._can: Capabilities | None = None
        self.meet(Capabilities(), alone=False)
        self.forget_profiles()

    @property
    def least_kw(self) -> float:
        """The lowest rate above zero. In watts it is that of one phase, until more are seen."""
        meter = self._meter
        phases = meter.phases if meter.phases_known or self._trial.form.unit == "A" else 1
        return min(self._min_amps * meter.volts * phases / 1000, self._rating_kw)

    @property
    def offered_kw(self) -> float:
        return self._offers[-1][1]

    def meet(self, can: Capabilities, alone: bool) -> None:
        """Take what the charge point says that it can do."""
        if can != self._can:
            self._can, self._alone = can, alone
            self.most_periods = max(can.most_periods or profiles.USUAL_MOST_PERIODS, 1)
            self._trial = Trial(profiles.forms_to_try(self._given, can, alone))
            self._default_trial = Trial(profiles.default_forms(self._given, can))

    def forget_profiles(self) -> None:
        """The charger may have lost them, or their times are wrong for its clock."""
        self._default_written = False
        self.forget_plan()

    def forget_plan(self) -> None:
        self._written: Write | None = None
        self._written_s, self._written_kw_per_amp = -math.inf, 1.0
        self._over = self._other_phases = 0
        self._disobeyed: tuple[float, float] | None = None  # the kW drawn, and those allowed

    def change_car(self) -> None:
        self.wanted = None
        self.forget_plan()
        if self._trial.failing and self._can is not None:
            self._trial = Trial(profiles.forms_to_try(self._given, self._can, self._alone))

    def due(self, now: float, charging: bool) -> Write | None:
        """Return the profile to send now, if any. `charging` is whether a transaction is open."""
        self._note_offer(now)
        trial, wanted = self._trial, self.wanted if charging else None
        default = Plan((), (self._default_kw and max(self._default_kw, self.least_kw),))
        if not charging and trial.form.purpose != "TxProfile" and trial.form.kind == "Absolute":
            wanted = default  # such a profile outlasts its car
        if wanted is not None and now >= trial.next_try_s and wanted.expires_s > now + 1:
            if self._disobeyed is not None:  # the plan now follows the charger, and must not lead
                wanted = wanted.capped(self._disobeyed[1])
            if self._differs(wanted, now):
                return self._write(False, trial.form, wanted.ahead(now, self.most_periods))
        trial = self._default_trial
        owed = self._keeps_default and not (self._default_written or trial.exhausted)
        if owed and now >= trial.next_try_s:
            return self._write(True, trial.form, default)
        return None

    def answered(self, write: Write, status: str | None, sent_s: float, now: float) -> None:
        """Take the charger's answer, or None if it gave none."""
        trial = self._default_trial if write.standing else self._trial
        self.writes += 1
        if status is None:
            trial.next_try_s = now + _RETRY_S
        elif status.lower() != "accepted":
            trial.refused(status, 0 in write.limits.kw, now)
        elif write.standing:
            trial.accepted()
            self._default_written = True
            if self._written is not None and self._written.form.purpose == "TxDefaultProfile":
                self._written = None  # at one stack level, the one has replaced the other
        else:
            trial.accepted()
            self._written, self._written_s = write, sent_s
            self._written_kw_per_amp = self._meter.kw_per_amp
            self._note_offer(now)

    def compare(self, now: float) -> None:
        """Compare a new reading with the highest limit that the car can have been following."""
        meter, offers = self._meter, self._offers
        while len(offers) > 1 and offers[1][0] < now - _RESPONSE_S - meter.span_s:
            offers.popleft()
        allowed_kw = max(kw for _, kw in offers)
        if self._written is None or self._infer_phases(allowed_kw):
            return
        self._over = self._over + 1 if meter.kw > allowed_kw * _OVER_SHARE + _OVER_KW else 0
        if self._over >= _READINGS:
            self._disobeyed = meter.kw, allowed_kw
            if allowed_kw == 0:  # some take a limit of 0 for none at all
                self._trial.stop_pausing()
        elif meter.kw <= self.offered_kw * _OVER_SHARE + _OVER_KW:
            self._disobeyed = None

    def troubles(self, now: float) -> Iterator[tuple[TroubleKind, str]]:
        if self._trial.exhausted and self.wanted is not None:
            yield "refused", f"refuses every form of charging profile ({self._trial.answer})"
        elif self._disobeyed is not None:
            drawn_kw, allowed_kw = self._disobeyed
            yield (
                "disobedient",
                f"accepted a limit of {allowed_kw:.1f} kW, but draws {drawn_kw:.1f} kW",
            )
        elif self._default_trial.exhausted and self._trial.form.purpose != "ChargePointMaxProfile":
            what = "refuses a default profile, so a car that comes unplanned gets its full rate"
            yield "unsafe", what

    def _differs(self, wanted: Plan, now: float) -> bool:
        written, age_s = self._written, now - self._written_s
        if written is None or written.form != self._trial.form:
            return True
        old = written.plan
        if wanted.expires_s > old.expires_s + 0.5:
            if age_s >= min(self.half_life_s, max(old.expires_s - self._written_s - 1, 1)):
                return True
        elif old.expires_s == math.inf and wanted.expires_s < math.inf:
            return True
        moved = self._meter.kw_per_amp / self._written_kw_per_amp if written.form.unit == "A" else 1
        if abs(moved - 1) > 1 - _NEARLY:
            return True
        # Changes of rate are compared a second late, since their times jitter with the steps.
        end_s = min(old.expires_s, wanted.expires_s)
        later = [s + 1 for s in (*old.from_s[:-1], *wanted.from_s[:-1]) if now < s + 1 < end_s]
        for time_s in (now, *later):
            new_kw, old_kw = self._possible_kw(wanted.at(time_s)), old.at(time_s)
            if abs(new_kw - old_kw) > _DEADBAND * self._rating_kw:
                if any(abs(time_s - s) < 0.9 for s in old.from_s[:-1]):
                    continue
                if age_s >= self._least_interval_s or (time_s == now and new_kw < old_kw):
                    return True
        return False

    def _possible_kw(self, kw: float, pauses: bool | None = None) -> float:
        least_kw = self.least_kw
        if kw < _NEARLY * least_kw or kw <= 0:
            return 0.0 if (self._trial.form.pauses if pauses is None else pauses) else least_kw
        return min(max(kw, least_kw), self._rating_kw)

    def _write(self, standing: bool, form: Form, plan: Plan) -> Write:
        plan = Plan(plan.from_s, tuple(self._possible_kw(kw, form.pauses) for kw in plan.kw))
        limits = tuple(self._limit(kw, form) for kw in plan.kw)
        return Write(standing, form, plan, Plan(plan.from_s, limits))

    def _limit(self, kw: float, form: Form) -> float:
        """Round down, to whole watts or to the tenth of an amp that OCPP 1.6 allows."""
        if form.unit == "W":
            return math.floor(kw * 1000 + 1e-6)
        amps = min(kw / self._meter.kw_per_amp, self._most_amps)
        return kw and math.floor(max(amps, self._min_amps) * 10 + 1e-6) / 10

    def _note_offer(self, now: float) -> None:
        kw = math.inf
        if (written := self._written) is not None:
            per_unit = self._meter.kw_per_amp if written.form.unit == "A" else 1e-3
            kw = written.limits.at(now) * per_unit
        if not math.isclose(kw, self.offered_kw, rel_tol=0.01):
            self._offers.append((now, kw))
            if len(self._offers) > 64:  # with no readings, nothing else thins them
                self._offers.popleft()

    def _infer_phases(self, allowed_kw: float) -> bool:
        """With no current for each phase, the power at a steady limit in amps tells how many."""
        meter = self._meter
        assert self._written is not None
        if meter.phases_read or self._written.form.unit != "A" or not 0 < allowed_kw < math.inf:
            return False
        phases = meter.kw / allowed_kw * meter.phases
        other = round(phases) in {1, 2, 3} - {meter.phases} and abs(phases - round(phases)) < 0.08
        self._other_phases = self._other_phases + 1 if other and len(self._offers) == 1 else 0
        if self._other_phases >= _READINGS:
            meter.see_phases(round(phases), read=False)
        return self._other_phases > 0
