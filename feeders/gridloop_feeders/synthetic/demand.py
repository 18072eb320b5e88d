"""Synthetic load: a feeder's demand as a share of its peak."""

from datetime import date

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.synthetic.days import daily_rng, smooth_noise, trace_of_days

SAMPLES_PER_DAY = 288
_NIGHT = 0.36
# Humps above the night's level: hour, width in hours, height.
_WEEKDAY = ((7.5, 1.3, 0.17), (13.5, 3.5, 0.13), (19.2, 2.2, 0.55))
_WEEKEND = ((9.5, 1.8, 0.17), (14.0, 3.5, 0.2), (19.2, 2.3, 0.47))


def synthetic_load(timeline: Timeline, seed: int) -> Trace:
    """Return residential demand, with a morning shoulder and an evening peak near 0.95."""
    hours = np.arange(SAMPLES_PER_DAY) * 24 / SAMPLES_PER_DAY

    def one_day(day: date) -> Vector:
        rng = daily_rng(seed, "load", day)
        shape = np.full(SAMPLES_PER_DAY, _NIGHT)
        for hour, width, height in _WEEKEND if day.weekday() >= 5 else _WEEKDAY:
            away = (hours - hour - rng.normal(0, 0.2) + 12) % 24 - 12
            shape += height * rng.normal(1, 0.04) * np.exp(-0.5 * (away / width) ** 2)
        return np.minimum(shape * (1 + 0.015 * smooth_noise(rng, SAMPLES_PER_DAY, 2)), 1.0)

    return trace_of_days(timeline, one_day)
