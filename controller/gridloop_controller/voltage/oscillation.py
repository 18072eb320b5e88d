"""Finds inverters that oscillate, each from its own vars and voltage, and backs their gain off."""

from collections.abc import Sequence

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.devices import Inverters
from gridloop_feeders.model.signals import Alarm

WINDOW = 24  # samples
_LEAST_SWING = 0.02  # of the rating: twice the 1% to which inverters set their vars
_LEAST_SWING_PU = 0.002  # of the voltage: above a meter's noise
_LEAST_CROSSINGS = 4.0  # of the whole swing, in a window
_LEAST_REPETITION = 0.9
_LEAST_OPPOSITION = 0.5
# A swing this opposed and this frequent is enough, even if clouds break its repetition.
_PLAIN_OPPOSITION = 0.95
_PLAIN_CROSSINGS = 7.0
_LOWEST_GAIN = 2.0**-10
_ALARM_S = 60.0
_RECOVERY_S = 3600.0  # of calm before the gains are doubled again,
_RECOVERY_WINDOWS = 20  # and at long steps at least this many windows


class OscillationDetector:
    """Lowers an inverter's `gain` for each window in which it oscillates.

    After an hour of calm the gains are doubled again, up to 1.
    """

    def __init__(
        self,
        inverters: Inverters,
        step_s: float,
        delay_steps: int,
        back_off: float = 0.5,
        must_repeat: bool = False,
    ) -> None:
        """`back_off` multiplies the gain; at 1 the detector only raises the alarm.

        `must_repeat` is for vars that follow the sun, whose flicker can pass for a swing.
        """
        self._must_repeat = must_repeat
        self._ids, self._least_kvar = inverters.ids, _LEAST_SWING * inverters.kva
        self._back_off = back_off
        self._stride = delay_steps // 2 + 1  # a delay lengthens the period
        window_s = WINDOW * self._stride * step_s
        self._alarm_s = max(_ALARM_S, 1.5 * window_s)
        self._recovery_s = max(_RECOVERY_S, _RECOVERY_WINDOWS * window_s)
        self._kvar, self._pu = np.zeros((2, WINDOW, len(inverters)))
        self._calls = 0
        self._found_s = self._changed_s = -np.inf
        self._alarms: tuple[Alarm, ...] = ()
        self.gain: Vector = np.ones(len(inverters))

    def watch(self, time_s: float, terminal_pu: Vector, kvar: Vector) -> bool:
        """Take one step's readings. Return whether `gain` has changed."""
        sample, between = divmod(self._calls, self._stride)
        self._calls += 1
        if between:
            return False
        self._kvar[sample], self._pu[sample] = kvar, terminal_pu
        if sample < WINDOW - 1:
            return False
        self._calls = 1 - self._stride
        return self._judge(time_s)

    def alarms(self) -> tuple[Alarm, ...]:
        return self._alarms

    def _judge(self, time_s: float) -> bool:
        found = oscillating(self._kvar, self._pu, self._least_kvar, self._must_repeat)
        if len(found):
            self._found_s = self._changed_s = time_s
            self._alarms = (Alarm("oscillation", self._describe([self._ids[i] for i in found])),)
            self.gain[found] = np.maximum(self.gain[found] * self._back_off, _LOWEST_GAIN)
            return True
        if time_s - self._found_s > self._alarm_s:
            self._alarms = ()
        if time_s - self._changed_s > self._recovery_s:
            self._changed_s, self.gain = time_s, np.minimum(2 * self.gain, 1)
            return True
        return False

    def _describe(self, names: Sequence[str]) -> str:
        others = f" and {len(names) - 3} more" if len(names) > 3 else ""
        action = "; their gain has been backed off" if self._back_off < 1 else ""
        return f"Vars oscillate at {', '.join(names[:3])}{others}{action}"


def oscillating(
    kvar: Matrix, terminal_pu: Matrix, least_kvar: Vector, must_repeat: bool = False
) -> Indices:
    """Return the inverters (columns) whose vars swing to and fro, repeat, and cause the swing.

    Vars that answer a cloud rise with the voltage, and do not repeat. Vars that drive an
    oscillation rise as it falls. A step with a reading missing counts for nothing.
    """
    moves, swing = _moves(kvar), _swing(kvar)
    crossings = np.abs(moves).sum(axis=0) / np.maximum(swing, least_kvar)
    suspects = np.flatnonzero((swing > least_kvar) & (crossings > _LEAST_CROSSINGS))
    if not len(suspects):
        return suspects
    moves, terminal_pu = moves[:, suspects], terminal_pu[:, suspects]
    opposition = -_cosine(moves, _moves(terminal_pu))
    opposed = (opposition > _LEAST_OPPOSITION) & (_swing(terminal_pu) > _LEAST_SWING_PU)
    plain = (opposition > _PLAIN_OPPOSITION) & (crossings[suspects] > _PLAIN_CROSSINGS)
    plain &= not must_repeat
    suspects, moves = suspects[opposed], moves[:, opposed]
    if not len(suspects):
        return suspects
    half = len(moves) // 2
    lasting = np.abs(moves[half:]).sum(axis=0) > 0.4 * np.abs(moves[:half]).sum(axis=0)
    repetition = [_cosine(moves[lag:], moves[:-lag]) for lag in range(2, WINDOW // 3 + 1)]
    return suspects[lasting & (plain[opposed] | (np.max(repetition, axis=0) > _LEAST_REPETITION))]


def _moves(samples: Matrix) -> Matrix:
    moves = samples[1:] - samples[:-1]
    moves[np.isnan(moves)] = 0
    return moves


def _swing(samples: Matrix) -> Vector:
    return np.fmax.reduce(samples) - np.fmin.reduce(samples)


def _cosine(left: Matrix, right: Matrix) -> Vector:
    squares = np.einsum("ti,ti->i", left, left) * np.einsum("ti,ti->i", right, right)
    return np.einsum("ti,ti->i", left, right) / np.sqrt(squares + 1e-300)
