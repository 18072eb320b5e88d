"""Local laws. They are handed terminal voltages and nothing else, and work entry by entry.

Both come to rest on the same curve, at the minimiser of problem (7.16) in Low, Power System
Analysis (Theorem 7.2). They differ in the way there.
"""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gridloop_feeders.base.arrays import Vector


def flushed(kvar: Vector) -> Vector:
    """Round the tail of a decay to zero, before it reaches the slow subnormal numbers."""
    return (kvar + 1e-9) - 1e-9


@dataclass(frozen=True, eq=False)
class Curve:
    """No vars between `low_pu` and `high_pu`; beyond them a slope, up to `max_kvar`."""

    low_pu: Vector
    high_pu: Vector
    slope: Vector  # kvar for each pu
    max_kvar: Vector

    def beyond_pu(self, voltage_pu: Vector) -> Vector:
        """Return how far each voltage lies outside its deadband."""
        return voltage_pu - np.minimum(np.maximum(voltage_pu, self.low_pu), self.high_pu)

    def limit(self, kvar: Vector) -> Vector:
        return np.minimum(np.maximum(kvar, -self.max_kvar), self.max_kvar)


class LocalLaw(Protocol):
    curve: Curve

    def start(self, kvar: Vector) -> None:
        """Go on from these vars."""

    def step(self, terminal_pu: Vector, smoothing: Vector) -> Vector:
        """Return the next kvar, absorbing positive. An inverter whose voltage is NaN holds."""


class DroopLaw:
    """Low's law (7.15) behind a lag: q += a (curve(v) - q)."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self._kvar: Vector = np.zeros(len(curve.slope))

    def start(self, kvar: Vector) -> None:
        self._kvar = kvar

    def step(self, terminal_pu: Vector, smoothing: Vector) -> Vector:
        curve = self.curve
        move = curve.limit(curve.slope * curve.beyond_pu(terminal_pu)) - self._kvar
        move[np.isnan(move)] = 0
        self._kvar = flushed(self._kvar + smoothing * move)
        return self._kvar


class IncrementalLaw:
    """Proximal gradient steps on (7.16), which converge however steep the curve is.

    With step length γ = slope a / (1 - a), the next q is (1 - a) γ times how far v + q / γ lies
    outside the deadband. A voltage is paired with the q that it was measured under, so a delay
    slows the law and does not unsettle it.
    """

    def __init__(self, curve: Curve, delay_steps: int = 0) -> None:
        self.curve = curve
        self._sent: deque[Vector] = deque(maxlen=delay_steps + 1)
        self._delay_steps = delay_steps
        self.start(np.zeros(len(curve.slope)))

    def start(self, kvar: Vector) -> None:
        self._sent.extend([kvar] * (self._delay_steps + 1))

    def step(self, terminal_pu: Vector, smoothing: Vector) -> Vector:
        curve = self.curve
        gain = curve.slope * smoothing
        shifted_pu = terminal_pu + self._sent[0] * (1 - smoothing) / gain
        kvar = curve.limit(gain * curve.beyond_pu(shifted_pu))
        np.copyto(kvar, self._sent[-1], where=np.isnan(kvar))
        self._sent.append(kvar)
        return kvar
