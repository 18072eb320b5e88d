"""Turns energy into power: that of each interval, or the rise of a running total."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector
from gridloop_feeders.inputs.settings import Stamp
from gridloop_feeders.inputs.times.stamps import HOUR_US

_LONGER_IN_A_ROW = 6  # so many long steps are another interval, and fewer are absent rows
_JUMP = 10  # times the usual rise, beyond which a change is a fault or a new meter


@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals that a recording's power stands for."""

    stamp: Stamp  # which end of its interval each time is
    length_us: Indices | int
    odd_us: Indices  # the times from which a reading's interval is not the usual step
    jumps: int = 0  # of a running total


def energy_to_power(
    values: Matrix,
    is_energy: Sequence[bool],
    time_us: Indices,
    step_us: int,
    stamp: Stamp,
    cumulative: bool,
) -> Intervals:
    """Turn the columns of energy into power, in place. If `cumulative`, all are running totals."""
    if cumulative:
        jumps = 0
        for column in values.T:
            column[:], more = _power_of_total(column, time_us)
            jumps += more
        lengths_us = np.diff(time_us, append=time_us[-1] + step_us)
        return Intervals("start", lengths_us, time_us[:0], jumps)
    if not any(is_energy):
        return Intervals(stamp, step_us, time_us[:0])
    intervals = Intervals(stamp, *_lengths(time_us, step_us, stamp))
    for place in np.flatnonzero(is_energy):
        values[:, place] *= HOUR_US / intervals.length_us
    return intervals


def shifts_us(intervals: Intervals, held: bool) -> Indices | int:
    """Return what moves each time to the middle of its interval, or to its start if `held`."""
    length_us = intervals.length_us
    if intervals.stamp == "end":
        return -length_us if held else -length_us // 2
    return length_us // 2 if intervals.stamp == "start" and not held else 0


def _lengths(time_us: Indices, step_us: int, stamp: Stamp) -> tuple[Indices | int, Indices]:
    """Return how long each reading's interval is, and the times from which that is not the step."""
    steps = np.diff(time_us)
    odd: Mask = steps < 0.9 * step_us
    longer = np.flatnonzero(steps > 1.5 * step_us)
    reach = _LONGER_IN_A_ROW - 1
    runs = longer[:-reach][longer[reach:] - longer[:-reach] == reach]
    odd[np.add.outer(runs, np.arange(_LONGER_IN_A_ROW))] = True
    if not odd.any():
        return step_us, time_us[:0]
    steps[~odd] = step_us
    after, before = np.append(steps, steps[-1]), np.append(steps[0], steps)
    # Where it is not known which, the longer of the two invents no peak.
    lengths = {"start": after, "end": before, "instant": np.maximum(after, before)}[stamp]
    return lengths, time_us[:-1][odd]


def without_dropouts(total: Vector) -> Vector:
    """Blank the zeros of a total that never starts again: its meter was only out of reach."""
    counted = total[total > 0]
    steps = np.diff(counted)
    if len(counted) < 2 or steps.min() < 0 or counted[0] <= _JUMP * steps.max():
        return total
    return np.where(total == 0, np.nan, total)


def _power_of_total(total: Vector, time_us: Indices) -> tuple[Vector, int]:
    """Return the mean power from each reading to the next, and how often the total jumps.

    A total that starts again from zero has gained what it then shows. Across any other jump the
    energy is not known, and the power before it goes on.
    """
    total = without_dropouts(total)
    known = np.flatnonzero(~np.isnan(total))
    if len(known) < 2:
        return np.full(len(total), np.nan), 0
    readings, hours = total[known], np.diff(time_us[known]) / HOUR_US
    gains = np.diff(readings)
    rising = gains > 0
    usual = np.quantile(gains[rising], 0.9, method="lower") if rising.any() else np.inf
    restarts = (gains < 0) & (readings[1:] >= 0) & (readings[1:] <= -gains)
    restarts &= readings[1:] <= _JUMP * usual
    gains[restarts] = readings[1:][restarts]
    jumps = gains < -_JUMP * usual
    moves = np.flatnonzero(np.diff(readings))
    returns = (jumps | restarts)[moves[:-1]] & (gains[moves[1:]] > _JUMP * usual)
    for fall, back in zip(moves[:-1][returns], moves[1:][returns], strict=True):
        jumps[fall : back + 1] = True  # it fell and came straight back
    if jumps.all():
        return np.full(len(total), np.nan), len(jumps)
    starts, power = known[:-1][~jumps], (gains / hours)[~jumps]
    latest = np.searchsorted(starts, np.arange(len(total)), "right") - 1
    result = power[np.maximum(latest, 0)]
    result[: known[0]] = result[known[-1] + 1 :] = np.nan
    return result, int(np.sum(np.diff(jumps, prepend=False) & jumps))
