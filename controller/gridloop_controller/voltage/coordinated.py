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
from gridloop_controller.voltage.laws import flushed
from gridloop_controller.voltage.optimiser import Optimiser
from gridloop_controller.voltage.oscillation import OscillationDetector
from gridloop_controller.voltage.response import FeederResponse
from gridloop_controller.voltage.settings import CoordinatedSettings
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.signals import Alarm, Measurement

_GLIDE_S = 10.0  # time constant from the vars found at a start, or to a new reference
_MOST_GLIDE = 0.3  # share of that way in one step, however long
_LOWEST_PACE = 1 / 8
_METER_MEMORY_S = 3600.0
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
        self, feeder: FeederResponse, design: Design, settings: CoordinatedSettings
    ) -> None:
        grid, delay_steps = feeder.grid, design.certificate.delay_steps
        inverters, step_s = grid.inverters, grid.timeline.step_s
        self._design, self._site, self._kva = design, inverters.site, inverters.kva.astype(float)
        self._optimiser = Optimiser(feeder, settings, delay_steps)
        self._guard = design.law(design.guard(*grid.limits_pu))
        self._local = LocalControl(grid, design)
        self._detector = OscillationDetector(inverters, step_s, delay_steps, must_repeat=True)
        self._smoothing = design.smoothing * self._detector.gain
        self._freshness = Freshness(step_s, settings.stale_after)
        self._continuity = Continuity(step_s)
        self._degraded = False
        self._aim_pu: Matrix | None = None
        self._glide = min(-math.expm1(-step_s / _GLIDE_S), _MOST_GLIDE)
        self._centre_kvar: Vector = np.zeros(len(inverters))
        self.set_reference(None, None)

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        self._optimiser.set_limits(low_pu, high_pu)
        self._local.set_limits(low_pu, high_pu)

    def set_reference(self, kvar: Vector | None, max_kw: Vector | None = None) -> None:
        """Spend the fewest vars beyond `kvar`, and produce at most `max_kw`. None clears each."""
        self._reference_kvar: Vector = (
            np.zeros(len(self._kva)) if kvar is None else np.nan_to_num(kvar)
        )
        self._cap_kw = self._kva if max_kw is None else np.maximum(np.fmin(max_kw, self._kva), 0)

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        m, optimiser = measurement, self._optimiser
        highest, lowest, read = optimiser.zones.read(m.voltage_pu)
        was_degraded, self._degraded = self._degraded, not self._freshness.judge(m.time_s, read)
        if self._degraded:
            if not was_degraded:
                self._local.take_over(m)
            return self._local.step(m)
        if self._continuity.broken(m.time_s) or was_degraded:
            self._guard.start(np.zeros(len(self._kva)))
            self._centre_kvar = np.nan_to_num(m.inverter_kvar)
            optimiser.restart(self._centre_kvar)
        terminal_pu = read_terminals(m, self._site)
        if self._detector.watch(m.time_s, terminal_pu, m.inverter_kvar):
            self._smoothing = self._design.smoothing * self._detector.gain
            optimiser.pace = max(float(self._detector.gain.min()), _LOWEST_PACE)
        move_kvar = self._glide * (self._reference_kvar - self._centre_kvar)
        self._centre_kvar = flushed(self._centre_kvar + move_kvar)
        if self._aim_pu is not optimiser.aim_pu:
            self._aim_pu = high_pu, turned_low_pu = optimiser.aim_pu
            self._guard.curve = self._design.guard(-turned_low_pu, high_pu)
        base_kvar = self._centre_kvar + self._guard.step(terminal_pu, self._smoothing)
        return optimiser.step(m, highest, lowest, base_kvar, self._cap_kw)

    def status(self) -> Status:
        if self._degraded:
            local = self._local.status()
            return Status((_STALE, *local.alarms), local.figures | {"curtailed_kw": 0.0})
        status = loop_status(self._design.certificate, self._detector)
        return Status(
            status.alarms, status.figures | {"curtailed_kw": self._optimiser.curtailed_kw}
        )
