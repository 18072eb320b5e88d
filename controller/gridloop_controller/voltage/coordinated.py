"""`coordinated`: local laws at the limits, and feedback optimisation for the feeder as a whole."""

import math

import numpy as np

from gridloop_controller.base.control import VoltageControl
from gridloop_controller.base.interfaces import Status
from gridloop_controller.voltage.autonomous import (
    Continuity,
    LocalControl,
    loop_status,
    read_terminals,
)
from gridloop_controller.voltage.design import Design
from gridloop_controller.voltage.optimiser import Optimiser
from gridloop_controller.voltage.oscillation import OscillationDetector
from gridloop_controller.voltage.out_of_reach import OutOfReach
from gridloop_controller.voltage.ratings import RatingGuard
from gridloop_controller.voltage.response import FeederResponse
from gridloop_controller.voltage.settings import CoordinatedSettings
from gridloop_controller.voltage.timing import Timing
from gridloop_controller.voltage.upstream import UpstreamWatch
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.laws import Curve, flushed
from gridloop_feeders.model.signals import Alarm, Measurement

_GLIDE_S = 10.0  # time constant from the vars found at a start, or to a new reference
_LOWEST_PACE = 1 / 8
_METER_MEMORY_S = 3600.0
_RATINGS_S = 10.0 - 1e-6  # between reviews of the ratings: as often as their meters are read
_STALE = Alarm("voltages_stale", "The feeder's voltages are missing, so inverters act alone")


class Freshness:
    """Whether enough voltages arrive: at least half as many as of late.

    The verdict changes only once the readings have spoken against it for `patience_s`.
    """

    def __init__(self, step_s: float, patience_s: float) -> None:
        self._forget = math.exp(-step_s / _METER_MEMORY_S)
        self._patience_s = patience_s
        self._usual = 0.0
        self._doubted_s = math.inf
        self._fresh: bool | None = None

    def judge(self, time_s: float, read: int) -> bool:
        self._usual = max(read, self._usual * self._forget)
        enough = read > self._usual / 2
        self._doubted_s = math.inf if enough == self._fresh else min(self._doubted_s, time_s)
        if self._fresh is None or time_s - self._doubted_s >= self._patience_s:
            self._fresh, self._doubted_s = enough, math.inf
        return self._fresh


class CoordinatedControl(VoltageControl):
    def __init__(
        self,
        feeder: FeederResponse,
        design: Design,
        settings: CoordinatedSettings,
        timing: Timing,
        *,
        held_by_relays: bool = True,
        loading_limit_pu: float = 1.0,
    ) -> None:
        """`held_by_relays` is false where the regulators follow commands instead."""
        self._grid = grid = feeder.grid
        inverters, step_s = grid.inverters, timing.period_s
        self._design, self._site, self._kva = design, inverters.site, inverters.kva.astype(float)
        self._settings, self._timing, self._limits_pu = settings, timing, grid.limits_pu
        self._held_by_relays, self._loading_limit_pu = held_by_relays, loading_limit_pu
        self._switched = b""
        self._latest: Measurement | None = None
        self._model(feeder)
        self._guard = design.law(self._guard_curve())
        self._local = LocalControl(grid, design, timing)
        self._detector = OscillationDetector(
            inverters, step_s, timing.delay_periods, must_repeat=True
        )
        self._smoothing = design.smoothing * self._detector.gain
        self._freshness = Freshness(step_s, settings.stale_after)
        self._continuity = Continuity(step_s)
        self._degraded = False
        self._upstream = UpstreamWatch(grid.network.source)
        self._answer: tuple[Vector, Vector] | None = None
        self._glide = -math.expm1(-step_s / _GLIDE_S)
        self._centre_kvar: Vector = np.zeros(len(inverters))
        self.set_reference(None, None)

    def _model(self, feeder: FeederResponse) -> None:
        self._optimiser = Optimiser(feeder, self._settings, self._timing, self._held_by_relays)
        self._optimiser.set_limits(*self._limits_pu)
        self._ratings = RatingGuard(feeder, self._loading_limit_pu, self._settings.warm_up)
        self._reach = OutOfReach(
            self._grid, self._optimiser, self._timing.period_s, self._settings.curtail
        )
        self._ratings_due_s = -math.inf

    def _guard_curve(self) -> Curve:
        """Return the local curves, which act beyond the optimiser's aim."""
        self._aim_pu = high_pu, turned_low_pu = self._optimiser.aim_pu
        return self._design.guard(-turned_low_pu, high_pu)

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        self._limits_pu = low_pu, high_pu
        self._optimiser.set_limits(low_pu, high_pu)
        self._local.set_limits(low_pu, high_pu)

    def set_reference(self, kvar: Vector | None, max_kw: Vector | None = None) -> None:
        """Spend the fewest vars beyond `kvar`, and produce at most `max_kw`. None clears each."""
        self._reference_kvar: Vector = (
            np.zeros(len(self._kva)) if kvar is None else np.nan_to_num(kvar)
        )
        self._cap_kw = self._kva if max_kw is None else np.maximum(np.fmin(max_kw, self._kva), 0)

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        m = self._latest = measurement
        if rewired := m.switched.tobytes() != self._switched:
            self._switched = m.switched.tobytes()
            self._model(FeederResponse(self._grid.switched(m.switched)))
        optimiser = self._optimiser
        highest, lowest, read = optimiser.zones.read(m.voltage_pu)
        was_degraded, self._degraded = self._degraded, not self._freshness.judge(m.time_s, read)
        if self._degraded:
            if not was_degraded:
                self._local.take_over(m)
            answer = self._local.step(m)
            self.curves = self._local.curves
            return answer[0], np.minimum(answer[1], self._ratings.max_kw)
        upstream = self._upstream.judge(m.time_s, m.voltage_pu)
        afresh = self._continuity.broken(m.time_s) or was_degraded or rewired
        if upstream == "passing" and not afresh and self._answer is not None:
            return self._sit_out(self._answer)
        terminal_pu = read_terminals(m, self._site)
        if afresh or upstream == "over":
            curve, kvar = self._guard.curve, np.nan_to_num(m.inverter_kvar)
            at_rest = np.nan_to_num(curve.limit(curve.slope * curve.beyond_pu(terminal_pu)))
            own_kvar = np.clip(at_rest, np.minimum(kvar, 0), np.maximum(kvar, 0))
            self._guard.start(own_kvar)
            optimiser.restart(kvar)
            if afresh:
                self._centre_kvar = kvar - own_kvar
        if self._timing.sees_the_law and self._detector.watch(
            m.time_s, terminal_pu, m.inverter_kvar
        ):
            self._smoothing = self._design.smoothing * self._detector.gain
            optimiser.pace = max(float(self._detector.gain.min()), _LOWEST_PACE)
        move_kvar = self._glide * (self._reference_kvar - self._centre_kvar)
        self._centre_kvar = flushed(self._centre_kvar + move_kvar)
        if self._aim_pu is not optimiser.aim_pu:
            self._guard.curve = self._guard_curve()
        if m.time_s >= self._ratings_due_s:
            self._ratings_due_s = m.time_s + _RATINGS_S
            self._ratings.review(m)
            optimiser.max_kvar = self._ratings.max_kvar
        cap_kw = (
            np.minimum(self._cap_kw, self._ratings.max_kw)
            if self._settings.curtail
            else self._cap_kw
        )
        # Where each message follows each reading, the inverters' own part is known and allowed for.
        own_kvar = np.zeros(len(self._kva))
        if not optimiser.looks_ahead:
            own_kvar = self._guard.step(terminal_pu, self._smoothing)
        self._answer = optimiser.step(m, highest, lowest, self._centre_kvar + own_kvar, cap_kw)
        self._watt_var = optimiser.watt_var - own_kvar
        self.curves = self._design.settings(self._guard.curve, self._smoothing, self._watt_var)
        return self._answer

    def _sit_out(self, answer: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        """Keep the last answer. If the next message is soon, the curves ignore a sag till then."""
        if not self._optimiser.looks_ahead:
            curve = self._design.guard(0.0, self._guard.curve.high_pu)
            self.curves = self._design.settings(curve, self._smoothing, self._watt_var)
        return answer

    def status(self) -> Status:
        if self._degraded:
            local = self._local.status()
            return Status((_STALE, *local.alarms), local.figures | {"curtailed_kw": 0.0})
        status = loop_status(self._design.certificate, self._detector)
        alarms = status.alarms
        if (m := self._latest) is not None:
            alarms += self._reach.alarms(m.time_s, m.voltage_pu, self._limits_pu)
        return Status(alarms, status.figures | {"curtailed_kw": self._optimiser.curtailed_kw})
