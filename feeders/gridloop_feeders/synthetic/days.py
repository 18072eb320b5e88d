"""The calendar days of a run. Each is drawn on its own, so it does not depend on the run's span."""

import math
from collections.abc import Callable
from datetime import date, timedelta

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace

DAY_S = 86400.0
REPEAT_DAYS = 364  # whole weeks; a longer or endless run sees these days again


def days_of(timeline: Timeline, most: int) -> list[date]:
    span = (timeline.start_clock_s + timeline.end_s) / DAY_S
    count = math.floor(min(span, most - 1)) + 1
    return [timeline.start.date() + timedelta(days=day) for day in range(count)]


def daily_rng(seed: int, topic: str, day: date) -> np.random.Generator:
    return np.random.default_rng([seed, *topic.encode(), day.toordinal()])


def trace_of_days(timeline: Timeline, one_day: Callable[[date], Vector]) -> Trace:
    """Join days of evenly spaced samples, each starting at midnight, into a repeating trace."""
    days = days_of(timeline, REPEAT_DAYS - 1)
    values = np.concatenate([one_day(day) for day in (*days, days[-1] + timedelta(days=1))])
    period_s = (len(days) + 1) * DAY_S
    time_s = np.arange(len(values)) * (period_s / len(values)) - timeline.start_clock_s
    return Trace(time_s, values[:, None], period_s=period_s)


def smooth_noise(rng: np.random.Generator, samples: int, width: float) -> Vector:
    """Return noise of unit variance that changes over about `width` samples."""
    reach = math.ceil(3 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    white = rng.standard_normal(samples + 2 * reach)
    return np.convolve(white, kernel / np.linalg.norm(kernel), mode="valid")
