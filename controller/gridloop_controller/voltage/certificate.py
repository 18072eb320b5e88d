"""Whether a feeder's local control is proven to settle, said before it runs."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridloop_controller.voltage.response import FeederResponse
from gridloop_controller.voltage.stability import Gain, Loop, droop_dynamics
from gridloop_controller.voltage.timing import Timing
from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.ieee1547 import Ieee1547
from gridloop_feeders.powerflow.admittance import pick

_NAMED = 3


@dataclass(frozen=True)
class Certificate:
    """Slopes are in shares of an inverter's kVA for each pu of voltage."""

    law: str
    loop_gain: float
    step_s: float
    response_s: float  # the shortest in use
    delay_steps: int
    slope: float  # the steepest in use
    contributors: tuple[tuple[str, float], ...]  # inverters, and their shares of the worst mode

    @property
    def stable(self) -> bool:
        return self.loop_gain < 1

    @property
    def safe_slope(self) -> float:
        """The steepest slope at which the gain reaches 1, with all curves scaled together."""
        return self.slope / self.loop_gain if self.loop_gain > 0 else np.inf

    def describe(self) -> str:
        verdict = "stable" if self.stable else "NOT proven stable, and may oscillate"
        response = Duration(float(f"{self.response_s:.3g}"))
        delay = Duration(self.delay_steps * self.step_s)
        most = ", ".join(f"{name} ({share:.0%})" for name, share in self.contributors)
        lines = [
            f"Volt/var ({self.law}) is {verdict}: loop gain {self.loop_gain:.2f}.",
            f"  For a reading every {Duration(self.step_s)}, a response time of {response} "
            f"and a link delay of {delay}.",
            f"  Steepest slope {self.slope / 100:.1%} of the rating for each 0.01 pu; "
            f"the largest safe slope is {self.safe_slope / 100:.1%}.",
            f"  Inverters that contribute most: {most or 'none'}.",
        ]
        if not self.stable:
            lines.append(
                "  Flatten the curves, lengthen the response time, shorten the step, "
                'or use control.voltage = "local".'
            )
        return "\n".join(lines)


def issue(
    grid: Grid,
    law: str,
    gain: Gain,
    inverter: Indices,
    slope: Vector,
    smoothing: Vector | float,
    timing: Timing,
) -> Certificate:
    """Make the certificate of a loop whose channels belong to these inverters."""
    inverters, step_s = grid.inverters, timing.reading_s
    share = np.bincount(inverter, gain.share, len(inverters))
    most = [i for i in np.argsort(-share, kind="stable")[:_NAMED] if share[i] > 1e-6]
    fastest = float(np.max(smoothing))
    return Certificate(
        law=law,
        loop_gain=gain.value,
        step_s=step_s,
        response_s=-step_s / np.log10(1 - fastest) if fastest < 1 - 1e-15 else 0.0,
        delay_steps=timing.law_delay,
        slope=float(np.max(slope / inverters.kva[inverter])),
        contributors=tuple((inverters.ids[i], float(share[i])) for i in most),
    )


def certify_ieee1547(feeder: FeederResponse, law: Ieee1547, timing: Timing) -> Certificate | None:
    """Certify every volt-var and volt-watt curve together; None if there is no such curve."""
    count, delay_steps = len(feeder.grid.inverters), timing.law_delay
    slope = np.concatenate([law.volt_var.steepest, law.volt_watt.steepest])
    channel = np.flatnonzero(slope > 0)
    if not len(channel):
        return None
    slope, inverter = slope[channel], channel % count
    smoothing = np.concatenate([law.var_smoothing, law.watt_smoothing])[channel]
    dynamics = droop_dynamics(smoothing if np.ptp(smoothing) else smoothing[0], delay_steps)
    gains = []
    for corner in feeder.corners:
        inputs = sparse.hstack([corner.kvar, corner.kw], format="csc")[:, channel]
        terminals = corner.terminal.combined(pick(inverter, count))
        loop = Loop(corner.model.sensitivity(terminals, inputs), slope, smoothing / (2 - smoothing))
        gains.append(loop.gain(dynamics, delay_steps))
    worst = max(gains, key=lambda gain: gain.value)
    return issue(feeder.grid, "IEEE 1547", worst, inverter, slope, smoothing, timing)
