"""Synthetic charging sessions, at home or at work."""

from datetime import date, timedelta

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.devices import Sessions
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.synthetic.days import DAY_S, daily_rng, days_of

# Mean and spread of the hours of arrival and departure, and the median kWh.
HABITS = {
    "home": ((18.3, 1.5), (31.2, 0.9), 14.0),
    "workplace": ((8.3, 1.2), (17.0, 1.3), 10.0),
}
ENDLESS_SESSIONS = 200_000  # a run with no end gets about this many, and at least a week's


def synthetic_sessions(
    timeline: Timeline, seed: int, per_day: int, kind: str, site: Indices, max_kw: float = 7.2
) -> Sessions:
    """Return `per_day` sessions for each day. Each car keeps its place, one of `site`."""
    most = max(ENDLESS_SESSIONS // max(per_day, 1), 7) if timeline.steps is None else 10**6
    days = days_of(timeline, most)
    days.insert(0, days[0] - timedelta(days=1))  # its cars may still be there
    drawn = [_one_day(daily_rng(seed, kind, day), per_day, kind, max_kw) for day in days]
    arrival, stay, kwh = (np.concatenate(column) for column in zip(*drawn, strict=True))
    day, car = np.divmod(np.arange(len(arrival)), max(per_day, 1))
    arrival += (day - 1) * DAY_S - timeline.start_clock_s
    departure = arrival + stay
    kept = np.flatnonzero((departure > 0) & (arrival < timeline.end_s))
    kept = kept[np.argsort(arrival[kept], kind="stable")]
    start = np.maximum(arrival, 0)[kept]
    # Every place gets a car before any gets a second.
    home = np.resize(np.random.default_rng([seed, *b"places"]).permutation(site), per_day)
    labels = zip(car[kept].tolist(), day[kept].tolist(), strict=True)
    return Sessions(
        ids=tuple(f"car{number + 1}_day{index}" for number, index in labels),
        site=home[car[kept]],
        arrival_s=start,
        departure_s=departure[kept],
        energy_kwh=kwh[kept] * (departure[kept] - start) / stay[kept],
        max_kw=np.full(len(kept), max_kw),
        min_kw=np.zeros(len(kept)),
        unplug_s=departure[kept],
        draw_kw=np.full(len(kept), max_kw),
    )


def synthetic_history(
    seed: int, per_day: int, kind: str, days: int = 28, max_kw: float = 7.2
) -> tuple[Vector, Vector, Vector]:
    """Return other days' sessions of the same habits: seconds after midnight, stay and kWh."""
    return _one_day(daily_rng(seed, "history", date.min), per_day * days, kind, max_kw)


def _one_day(
    rng: np.random.Generator, count: int, kind: str, max_kw: float
) -> tuple[Vector, Vector, Vector]:
    comes, leaves, median_kwh = HABITS[kind]
    arrival_h = np.clip(rng.normal(*comes, count), 0, 23.9)
    stay_h = np.maximum(rng.normal(*leaves, count) - arrival_h, 1.0)
    kwh = np.clip(rng.lognormal(np.log(median_kwh), 0.5, count), 2, 70)
    return (
        np.round(arrival_h * 3600),
        np.round(stay_h * 3600),
        np.minimum(kwh, 0.8 * max_kw * stay_h),
    )
