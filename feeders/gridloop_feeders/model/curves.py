"""The settings that an inverter follows by itself, between the controller's messages."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.laws import Curve

Law = Literal["own", "droop", "incremental"]

# At steps under this, an inverter reads its voltage once a step. From here on that would be far
# slower than a real one: half of category B's response time. The curves then settle within a step.
SETTLING_STEP_S = 2.5
_READING_S = 1.0  # how often an inverter is then taken to read its voltage

_SMOOTHING, _LOW_PU, _HIGH_PU, _SLOPE, _MAX_KVAR, _FIRST_KVAR = range(6)  # rows of `values`


def reading_period_s(step_s: float) -> float:
    """Return the time between two readings of an inverter's own voltage."""
    return step_s if step_s < SETTLING_STEP_S else _READING_S


@dataclass(frozen=True, eq=False)
class InverterCurves:
    """Under `own`, each inverter follows its IEEE 1547 settings.

    Under the other laws its vars are the sum of a volt-var `curve` and a watt-var curve. The
    latter has evenly spaced points from no sun to the inverter's rated kW; with one point it is a
    fixed offset. Absorbing is positive.
    """

    law: Law
    values: Matrix  # single precision, as on the wire; a column for each inverter
    pinned: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # these obey `Setpoints`

    @classmethod
    def own(cls, speed: Vector) -> Self:
        """`speed` multiplies each inverter's own pace of response."""
        return cls("own", np.array([speed], np.float32))

    @classmethod
    def designed(cls, law: Law, curve: Curve, smoothing: Vector, watt_var: Matrix) -> Self:
        rows = (smoothing, curve.low_pu, curve.high_pu, curve.slope, curve.max_kvar, *watt_var)
        return cls(law, np.array(rows, np.float32))

    @property
    def well_formed(self) -> bool:
        rows = len(self.values)
        if not (rows == 1 if self.law == "own" else rows > _FIRST_KVAR):
            return False
        gentle = (self.smoothing > 0) & (self.smoothing <= 1)
        known = (self.pinned >= 0) & (self.pinned < self.values.shape[1])
        sloped = self.law == "own" or bool((self.values[_SLOPE] > 0).all())
        return bool(gentle.all() and known.all() and sloped)

    @cached_property
    def smoothing(self) -> Vector:
        """The share of the way to its curve that each inverter goes at one reading."""
        return self.values[_SMOOTHING].astype(float)

    @cached_property
    def curve(self) -> Curve:
        return Curve(*self.values[_LOW_PU:_FIRST_KVAR].astype(float))

    @cached_property
    def has_offsets(self) -> bool:
        return bool(self.values[_FIRST_KVAR:].any())

    def watt_var_kvar(self, sun: Vector) -> Vector:
        """Return each inverter's vars when the sun offers this share of its rated kW."""
        points = self.values[_FIRST_KVAR:]
        return points[0].astype(float) if len(points) == 1 else interpolate_evenly(points, sun)

    def volt_var_points(self, inverter: int, sun: float) -> list[tuple[float, float]]:
        """Return one inverter's designed curve at this sun, as four points of pu and kvar."""
        low, high, slope, most = self.values[_LOW_PU:_FIRST_KVAR, inverter].tolist()
        offset = float(self.watt_var_kvar(np.full(self.values.shape[1], sun))[inverter])
        ramp = most / slope
        ends = [(low - ramp, -most), (low, 0.0), (high, 0.0), (high + ramp, most)]
        return [(pu, offset + kvar) for pu, kvar in ends]


def interpolate_evenly(points: Matrix, share: Vector) -> Vector:
    """Read each column, whose rows lie evenly from 0 to 1, at its own share."""
    place = np.minimum(np.maximum(share, 0), 1) * (len(points) - 1)
    left, column = np.minimum(place.astype(np.intp), len(points) - 2), np.arange(len(share))
    below = points[left, column]
    return below + (place - left) * (points[left + 1, column] - below)
