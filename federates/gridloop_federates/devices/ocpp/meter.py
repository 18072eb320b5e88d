"""What a charger's readings say: its power, its voltage and the phases in use, and its clock."""

import math
from dataclasses import dataclass, field

from gridloop_federates.devices.ocpp.payloads import Payload, integer, number, table, tables, text

POWER = "Power.Active.Import"
ENERGY = "Energy.Active.Import.Register"
CURRENT = "Current.Import"
VOLTAGE = "Voltage"
_MEASURANDS = {name.lower(): name for name in (POWER, ENERGY, CURRENT, VOLTAGE)}

_PLAUSIBLE = 2.0  # times the rating; beyond it a reading is a fault, such as W given as kW
_IN_USE_AMPS = 1.0  # idle phases report zero, or the current of the charger's own electronics
_PHASE_VOLTS = (90.0, 300.0)  # low-voltage supplies run from 100 to 277 V
_LEAST_SPAN_S = 2.0  # of a difference of energy, whose register and timestamps are coarse
_SAME_CLOCK_S = 1.2  # timestamps of whole seconds scatter this much about their clock
_PROOF_S = 2.5  # over this long, a clock that stands still leaves that band
_NEGLIGIBLE_S = 2.0
_OLD_S = 30.0  # a reading this much older than the charger's newest word comes from its queue


def supply(nominal_v: float, phases: int, delta: bool) -> tuple[float, int]:
    """Return a charger's volts across one phase, and its phases, from its site in the model."""
    volts = nominal_v / math.sqrt(3) if phases == 3 and delta else nominal_v
    if volts > 500:  # the model leaves the service transformer out
        return 230.0, 3
    if phases == 3:
        return volts, 3
    return (2 * volts if volts < 150 else volts), 1  # on a split-phase service it takes both legs


class ChargerClock:
    """How far a charge point's clock is ahead of ours, once two timestamps agree on it.

    One alone may have waited in a queue, or be a placeholder.
    """

    def __init__(self) -> None:
        self.ahead_s = 0.0
        self._candidate = (math.inf, math.inf)  # an offset, and our time when it was first seen
        self._newest_s = -math.inf

    def is_current(self, stamp_s: float | None, wall_s: float) -> bool:
        """Learn from a timestamp that arrives now, and return whether it tells of the present."""
        if stamp_s is None:
            return True
        offset_s, (candidate_s, since_s) = stamp_s - wall_s, self._candidate
        if abs(offset_s - candidate_s) > _SAME_CLOCK_S:
            self._candidate = offset_s, wall_s
        elif wall_s - since_s >= _PROOF_S:
            self._newest_s = stamp_s
            if abs(offset_s - self.ahead_s) > _NEGLIGIBLE_S:
                self.ahead_s = offset_s if abs(offset_s) > _NEGLIGIBLE_S else 0.0
        self._newest_s = max(self._newest_s, stamp_s)
        return stamp_s >= self._newest_s - _OLD_S


@dataclass
class Sample:
    """The values of one moment, in W, Wh, A and V, by measurand and phase. "" is no phase."""

    stamp_s: float | None
    values: dict[str, dict[str, float]] = field(default_factory=dict)
    unreadable: str | None = None  # a measurand that came with no number

    def add(self, entry: Payload) -> None:
        for sampled in tables(entry.get("sampledValue")):
            name = _MEASURANDS.get(text(sampled.get("measurand") or ENERGY).lower())
            phase = text(sampled.get("phase")).upper().removesuffix("-N")
            if name is None or phase == "N" or sampled.get("format") == "SignedData":
                continue
            if name == ENERGY and sampled.get("context") == "Transaction.Begin" and self.values:
                continue
            if (value := number(sampled.get("value"))) is None:
                self.unreadable = name
                continue
            measure = table(sampled.get("unitOfMeasure"))
            kilo = text(measure.get("unit") or sampled.get("unit"))[:1] in ("k", "K")
            exponent = min(max(integer(measure.get("multiplier")) or 0, -12), 12) + 3 * kilo
            phases = self.values.setdefault(name, {})
            if phase not in phases or sampled.get("location") in (None, "Outlet"):
                phases[phase] = value * 10.0**exponent

    def total(self, name: str) -> float | None:
        phases = self.values.get(name)
        return phases.get("", sum(phases.values())) if phases else None


class Meter:
    """One connector's power. `volts` and `phases` turn a limit in amps into kW."""

    def __init__(
        self,
        rating_kw: float,
        site: tuple[float, int],
        volts: float | None,
        phases: int | None,
        flipped: bool = False,
    ) -> None:
        """`volts` and `phases` are the user's word, which no reading overrules."""
        self._rating_kw, self._given = rating_kw, (volts, phases)
        self._sign = -1 if flipped else 1
        self._site_phases = site[1]
        self.volts = volts or site[0]
        self.read_volts = math.nan
        self.kw = self.span_s = 0.0  # `kw` is a mean over `span_s`
        self.read = False  # whether it has ever told its power
        self.register_kwh: float | None = None
        self.fault: str | None = None
        self._stamp_s = -math.inf
        self.forget_car()

    @property
    def kw_per_amp(self) -> float:
        return self.volts * self.phases / 1000

    def forget_car(self) -> None:
        self.phases = self._given[1] or self._site_phases
        self.phases_known = self._given[1] is not None
        self.phases_read = self.phases_known  # as against inferred from the power at a limit
        self._earlier: tuple[float, float] | None = None  # a time, and the register's kWh then
        self._reads_power = False

    def see_phases(self, phases: int | None, read: bool = True) -> None:
        if self._given[1] is None and phases in (1, 2, 3):
            self.phases, self.phases_known = phases, True
            self.phases_read |= read

    def take(self, sample: Sample, wall_s: float) -> bool:
        """Take a current sample. Return whether it has told the power."""
        stamp_s = wall_s if sample.stamp_s is None else sample.stamp_s
        if self._stamp_s - _OLD_S <= stamp_s < self._stamp_s - _SAME_CLOCK_S:
            return False  # it was overtaken on the way
        self._stamp_s = stamp_s
        self._take_volts(sample.values.get(VOLTAGE, {}))
        currents, watts = sample.values.get(CURRENT, {}), sample.total(POWER)
        watts = watts and self._sign * watts
        currents = {phase: abs(amps) for phase, amps in currents.items()}
        in_use = [amps for phase, amps in currents.items() if phase and amps > _IN_USE_AMPS]
        if in_use:
            self.see_phases(round(watts / (self.volts * max(in_use))) if watts else len(in_use))
        if watts is None and currents:
            each = [amps for phase, amps in currents.items() if phase]
            watts = self.volts * (sum(each) if each else currents[""] * self.phases)
        mean = self._difference(sample.total(ENERGY), stamp_s)
        self._reads_power |= watts is not None
        if watts is not None:
            kw, span_s = watts / 1000, 0.0
        elif mean is not None and (not self._reads_power or mean[1] > _OLD_S):
            kw, span_s = mean
        else:
            if sample.unreadable in (POWER, ENERGY, CURRENT) and not self._reads_power:
                self.fault = f"sends no number for {sample.unreadable}"
            return False
        if not -0.05 * self._rating_kw <= kw <= _PLAUSIBLE * self._rating_kw:
            self.fault = f"reports {kw:,.1f} kW, but is rated {self._rating_kw:g} kW"
            return False
        self.kw, self.span_s, self.fault, self.read = max(kw, 0.0), span_s, None, True
        return True

    def _take_volts(self, phases: dict[str, float]) -> None:
        low, high = _PHASE_VOLTS
        each = [v / math.sqrt(3) if v > high else v for v in phases.values()]
        if live := [volts for volts in each if low <= volts <= high]:
            self.read_volts = sum(live) / len(live)
            self.volts = self._given[0] or self.read_volts

    def _difference(self, wh: float | None, stamp_s: float) -> tuple[float, float] | None:
        """Return the mean kW since an earlier reading of the register, and over how long."""
        if wh is None:
            return None
        self.register_kwh = kwh = wh / 1000
        if self._earlier is None or kwh < self._earlier[1] or stamp_s < self._earlier[0]:
            self._earlier = stamp_s, kwh
        if (span_s := stamp_s - self._earlier[0]) < _LEAST_SPAN_S:
            return None
        kw = (kwh - self._earlier[1]) * 3600 / span_s
        self._earlier = stamp_s, kwh
        return kw, span_s
