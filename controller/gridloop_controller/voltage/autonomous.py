"""The modes in which each inverter acts alone: `off`, `ieee1547` and `local`.

The controller only sends the curves. It also runs each law itself, on the measured terminal
voltages, for the inverters that take nothing but kvar and kW.
"""

import numpy as np

from gridloop_controller.base.control import VoltageControl
from gridloop_controller.base.interfaces import Status
from gridloop_controller.voltage.certificate import Certificate, certify_ieee1547
from gridloop_controller.voltage.design import Design
from gridloop_controller.voltage.oscillation import OscillationDetector
from gridloop_controller.voltage.response import FeederResponse
from gridloop_controller.voltage.timing import Timing
from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.curves import InverterCurves
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.ieee1547 import Ieee1547, Ieee1547Settings
from gridloop_feeders.model.signals import Measurement

_GAP_STEPS = 5  # the default lifetime of a setpoint,
_GAP_S = 1.0  # and its least


class Off(VoltageControl):
    """Unity power factor, and no curtailment."""

    def __init__(self, grid: Grid) -> None:
        self._answer = np.zeros(len(grid.inverters)), grid.inverters.kva

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        return self._answer

    def status(self) -> Status:
        return Status(figures={"loop_gain": 0.0})


class Continuity:
    """Tells when a law must take over from what the inverters are doing.

    That is at its first step, and after a gap in which its setpoints may have expired.
    """

    def __init__(self, step_s: float) -> None:
        self._gap_s = max(_GAP_STEPS * step_s, _GAP_S)
        self._last_s = -np.inf

    def broken(self, time_s: float) -> bool:
        elapsed_s, self._last_s = time_s - self._last_s, time_s
        return not 0 <= elapsed_s <= self._gap_s


def loop_status(certificate: Certificate | None, detector: OscillationDetector) -> Status:
    figures = {
        "loop_gain": certificate.loop_gain if certificate else 0.0,
        "backed_off": float(np.count_nonzero(detector.gain < 1)),
    }
    return Status(detector.alarms(), figures)


class Ieee1547Control(VoltageControl):
    def __init__(self, grid: Grid, settings: Ieee1547Settings, timing: Timing) -> None:
        inverters, self._timing = grid.inverters, timing
        self._site = inverters.site
        self._law = Ieee1547(settings, inverters, timing.reading_s)
        self._certificate = certify_ieee1547(FeederResponse(grid), self._law, timing)
        gain = self._certificate.loop_gain if self._certificate else 0.0
        back_off = 1 / max(gain, 2) if settings.back_off else 1.0
        self._detector = OscillationDetector(inverters, timing.period_s, timing.law_delay, back_off)
        self._continuity = Continuity(timing.period_s)
        self._kvar: Vector = np.zeros(len(inverters))
        self.curves = InverterCurves.own(self._detector.gain)

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        m, law, detector = measurement, self._law, self._detector
        terminal_pu = m.site_pu[self._site]
        if self._continuity.broken(m.time_s) or not self._timing.remote:
            self._kvar = np.nan_to_num(m.inverter_kvar)
        if self._timing.sees_the_law and detector.watch(m.time_s, terminal_pu, m.inverter_kvar):
            law.set_speed(detector.gain)
            self.curves = InverterCurves.own(detector.gain)
        # An inverter that is offline comes back from no vars.
        kvar_now = np.where(m.inverter_online == 0, 0, self._kvar)
        self._kvar, max_kw = law.step(terminal_pu, m.available_kw, kvar_now)
        return self._kvar, max_kw

    def status(self) -> Status:
        return loop_status(self._certificate, self._detector)


class LocalControl(VoltageControl):
    """The designed curves. All that the law is shown of a measurement is the terminal voltages."""

    def __init__(self, grid: Grid, design: Design, timing: Timing) -> None:
        inverters, self._timing = grid.inverters, timing
        self._site, self._kva, self._design = inverters.site, inverters.kva, design
        self._law = design.law(design.curve(*grid.limits_pu))
        self._detector = OscillationDetector(inverters, timing.period_s, timing.law_delay)
        self._continuity = Continuity(timing.period_s)
        self._write_settings()

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        self._law.curve = self._design.curve(low_pu, high_pu)
        self._write_settings()

    def _write_settings(self) -> None:
        self._smoothing = self._design.smoothing * self._detector.gain
        no_offset = np.zeros((1, len(self._kva)))
        self.curves = self._design.settings(self._law.curve, self._smoothing, no_offset)

    def take_over(self, measurement: Measurement) -> None:
        self._law.start(np.nan_to_num(measurement.inverter_kvar))

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        m = measurement
        terminal_pu = read_terminals(m, self._site)
        if self._continuity.broken(m.time_s) or not self._timing.sees_the_law:
            self.take_over(m)
        if self._timing.sees_the_law and self._detector.watch(
            m.time_s, terminal_pu, m.inverter_kvar
        ):
            self._write_settings()
        return self._law.step(terminal_pu, self._smoothing), self._kva

    def status(self) -> Status:
        return loop_status(self._design.certificate, self._detector)


def read_terminals(measurement: Measurement, site: Indices) -> Vector:
    """Return each inverter's voltage; NaN while it is offline, so that its law waits for it."""
    terminal_pu = measurement.site_pu[site]
    terminal_pu[measurement.inverter_online == 0] = np.nan
    return terminal_pu
