"""Designs each inverter's curve and damping from the feeder's sensitivities."""

from dataclasses import dataclass

import numpy as np

from gridloop_controller.voltage.certificate import Certificate, issue
from gridloop_controller.voltage.response import FeederResponse
from gridloop_controller.voltage.settings import LocalSettings
from gridloop_controller.voltage.stability import (
    Dynamics,
    Gain,
    Loop,
    droop_dynamics,
    incremental_dynamics,
)
from gridloop_controller.voltage.timing import Timing
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.curves import InverterCurves, Law
from gridloop_feeders.model.ieee1547 import smoothing
from gridloop_feeders.model.laws import Curve, DroopLaw, IncrementalLaw, LocalLaw

_MAX_SMOOTHING = 0.5  # at long steps, the lag that keeps a law from chasing each cloud
_LIMIT_MARGIN_PU = 0.005  # a curve reaches full vars this far inside the limit
_TRIALS = 12


@dataclass(frozen=True, eq=False)
class Design:
    slope: Vector  # kvar for each pu
    max_kvar: Vector
    centre_pu: Vector
    deadband_pu: Vector  # half-width
    ramp_pu: float
    smoothing: float
    incremental: bool
    certificate: Certificate

    def curve(self, low_pu: float, high_pu: float) -> Curve:
        """Return the curves, with each deadband moved inside what these limits allow."""
        inset = min(_LIMIT_MARGIN_PU + self.ramp_pu, (high_pu - low_pu) / 2)
        edges = self.centre_pu - self.deadband_pu, self.centre_pu + self.deadband_pu
        low, high = np.clip(edges, low_pu + inset, high_pu - inset)
        return Curve(low, high, self.slope, self.max_kvar)

    def guard(self, low_pu: Vector | float, high_pu: Vector | float) -> Curve:
        """Return curves of the same slope that do nothing between these voltages."""
        low, high = (np.full(len(self.slope), pu) for pu in (low_pu, high_pu))
        return Curve(low, high, self.slope, self.max_kvar)

    def settings(self, curve: Curve, smoothing: Vector, watt_var: Matrix) -> InverterCurves:
        """Return what is sent to the inverters, for them to follow by themselves."""
        law: Law = "incremental" if self.incremental else "droop"
        return InverterCurves.designed(law, curve, smoothing, watt_var)

    def law(self, curve: Curve) -> LocalLaw:
        if self.incremental:
            return IncrementalLaw(curve, self.certificate.delay_steps)
        return DroopLaw(curve)


def design_local(feeder: FeederResponse, settings: LocalSettings, timing: Timing) -> Design:
    grid, target, delay_steps = feeder.grid, settings.loop_gain, timing.law_delay
    max_kvar = settings.max_var_share * grid.inverters.kva
    slope = max_kvar / settings.ramp_pu
    lag = min(float(smoothing(settings.response_time, timing.reading_s)), _MAX_SMOOTHING)
    droop = droop_dynamics(lag, delay_steps)
    loops = _loops(feeder, slope)
    gain = _worst(loops, droop, delay_steps)
    incremental = settings.law == "incremental" or (settings.law == "auto" and gain.value > target)
    if incremental:
        lag = _longest_step(loops, lag, target)
        gain = _worst(loops, incremental_dynamics(lag))
    elif gain.value > target:
        slope, gain = _flatten(feeder, slope, droop, delay_steps, target)
    law, each = f"local, {'incremental' if incremental else 'droop'}", np.arange(len(slope))
    return Design(
        slope=slope,
        max_kvar=max_kvar,
        centre_pu=feeder.typical.terminal.value,
        deadband_pu=_deadband_pu(feeder, settings),
        ramp_pu=settings.ramp_pu,
        smoothing=lag,
        incremental=incremental,
        certificate=issue(grid, law, gain, each, slope, lag, timing),
    )


def _loops(feeder: FeederResponse, slope: Vector) -> list[Loop]:
    return [Loop(corner.reactance, slope) for corner in feeder.corners]


def _worst(loops: list[Loop], dynamics: Dynamics, delay_steps: int = 0) -> Gain:
    return max((loop.gain(dynamics, delay_steps) for loop in loops), key=lambda gain: gain.value)


def _longest_step(loops: list[Loop], most: float, target: float) -> float:
    """Return the incremental law's largest smoothing, up to `most`, that meets the target gain."""

    def gain(lag: float) -> float:
        return _worst(loops, incremental_dynamics(lag)).value

    lag = most
    for _ in range(_TRIALS):
        if (now := gain(lag)) <= target:
            break
        lag *= 0.98 * target / now  # the gain is nearly proportional to it
    return lag


def _flatten(
    feeder: FeederResponse, slope: Vector, dynamics: Dynamics, delay_steps: int, target: float
) -> tuple[Vector, Gain]:
    """Lower the slopes until the gain is on target, most where the feeder is weakest.

    Row i of X D, summed, is how far the whole fleet moves inverter i's voltage for each pu of
    error. Dividing each slope by its own sum evens the gain out over the feeder.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(slope), 8))
    signs[:, 0] = 1  # phases pull against each other, so the plain sum alone may be near 0
    stiffness = np.abs(feeder.typical.reactance @ (slope[:, None] * signs)).max(axis=1)
    even = slope / np.maximum(stiffness, 1e-9)
    flatter = even * target / _worst(_loops(feeder, even), dynamics, delay_steps).value
    flatter = np.minimum(slope, flatter)
    gain = _worst(_loops(feeder, flatter), dynamics, delay_steps)
    scale = min(target / gain.value, 1.0)
    return flatter * scale, Gain(gain.value * scale, gain.share)


def _deadband_pu(feeder: FeederResponse, settings: LocalSettings) -> Vector:
    """Return the half-width over which each terminal's voltage is the regulators' business.

    Behind a regulator, that is how far the terminal moves as the relay crosses half its band.
    Anywhere else the deadband is as wide as the limits allow.
    """
    typical, regulators = feeder.typical, feeder.grid.network.regulators
    count = len(feeder.grid.inverters)
    if settings.deadband_pu is not None:
        return np.full(count, settings.deadband_pu)
    if not regulators:
        return np.full(count, np.inf)
    per_tap = np.abs(typical.model.sensitivity(typical.terminal, typical.model.taps).dense())
    behind = per_tap > 0.25 * np.array([r.step_pu for r in regulators])
    half_band_pu = np.array([r.band_v / r.target_v / 2 for r in regulators])
    return np.where(behind, half_band_pu, np.inf).min(axis=1)
