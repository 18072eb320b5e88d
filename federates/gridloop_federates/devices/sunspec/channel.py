"""Decides when one quantity is written to one device: seldom, and always before it lapses."""

import math
from contextlib import suppress
from dataclasses import dataclass

from gridloop_federates.devices.sunspec.connection import Refusal
from gridloop_federates.devices.sunspec.interface import Control, Curve, Value

_DEADBAND_PU = 0.001  # for the voltages of a curve
_RESPONSE_SHARE = 0.2  # and for its response time
# A device that refuses is planned around, which withdraws the order. It is asked again after this.
_RETRY_S = 60.0


@dataclass(frozen=True)
class Pacing:
    timer_s: int  # for the device's reversion timer
    renew_s: float
    least_interval_s: float
    deadband: float  # in kW or kvar


class Channel:
    def __init__(self, pacing: Pacing, toggle: bool) -> None:
        self._pacing, self.toggle = pacing, toggle
        self.controls: list[Control] = []
        self.held: Value | None = None  # what the device has accepted and still holds
        self.refusal: str | None = None  # of the order that is wanted now
        self._last_refusal = (-math.inf, "")
        self.reverts = True
        self._touched = False  # a write may have got through, so a release is owed
        self._tried_at = self._changed_at = -math.inf

    def due(self, wanted: Value | None) -> float:
        """Return when the device is next to be written, on the monotonic clock."""
        pacing = self._pacing
        if wanted is None:
            return -math.inf if self._touched else math.inf
        renewal = self._tried_at + pacing.renew_s
        if self.refusal is not None:
            return max(renewal, self._changed_at + pacing.least_interval_s)
        if self.held is None and self._touched:
            return min(renewal, self._changed_at + pacing.least_interval_s)
        change = self._changed_at + pacing.least_interval_s if self._differs(wanted) else math.inf
        return change if self.held is None else min(change, renewal)

    async def write(self, wanted: Value, now: float) -> None:
        """Try each way of telling the device. The one that works is tried first from then on."""
        changed = self._differs(wanted)
        early = now < self._changed_at + self._pacing.least_interval_s
        if self.held is not None and (early or not changed):
            wanted, changed = self.held, False
        self._touched, self._tried_at, refusals = True, now, []
        self._changed_at = now if changed else self._changed_at
        for _ in range(len(self.controls)):
            try:
                self.reverts = await self.controls[0].write(
                    wanted, self._pacing.timer_s, self.toggle and changed
                )
            except Refusal as refusal:
                refusals.append(str(refusal))
                self.controls.append(self.controls.pop(0))
            else:
                self.held, self.refusal, self._last_refusal = wanted, None, (-math.inf, "")
                return
        self.held, self.refusal, self._last_refusal = None, refusals[0], (now, refusals[0])

    def recent_refusal(self, now: float) -> str | None:
        refused_at, text = self._last_refusal
        return self.refusal or (text if now < refused_at + _RETRY_S else None)

    async def release(self) -> None:
        if self._touched:
            with suppress(Refusal):  # its timer still ends the order
                await self.controls[0].release()
        self.held, self.refusal, self._touched = None, None, False

    def write_again(self) -> None:
        """Treat the next order as a new one, as after the device was away."""
        self.held = None

    def _differs(self, wanted: Value) -> bool:
        held, deadband = self.held, self._pacing.deadband
        if isinstance(wanted, Curve) and isinstance(held, Curve):
            return (
                len(wanted.points) != len(held.points)
                or abs(wanted.response_s - held.response_s) > _RESPONSE_SHARE * held.response_s
                or any(
                    abs(new[0] - old[0]) > _DEADBAND_PU or abs(new[1] - old[1]) > deadband
                    for new, old in zip(wanted.points, held.points, strict=True)
                )
            )
        if isinstance(wanted, Curve) or not isinstance(held, float):
            return True
        return abs(wanted - held) > deadband or (wanted == 0) > (held == 0)
