"""Recordings that stand for any year: they give none, or take each month from another."""

from datetime import date

import numpy as np

from gridloop_feeders.base.arrays import Indices
from gridloop_feeders.inputs.times.stamps import DAY_US, NO_YEAR

TYPICAL_YEAR = 1990  # in which such a recording is shown
TYPICAL_LEAP_YEAR = 1992  # if it has a 29 February
_MOST_ROWS = 366 * 24 * 60  # typical years come in steps of a minute or more
_OTHER_YEAR_US = 300 * DAY_US  # a longer step leads into a month of another year


def on_typical_year(local_us: Indices) -> bool:
    """Move the times of such a recording into one year, and say whether it is one."""
    without_years = np.datetime64(int(local_us.min()), "us").item().year == NO_YEAR
    if not without_years and len(local_us) > _MOST_ROWS:
        return False
    steps = np.diff(local_us)
    if not without_years and np.sum(np.abs(steps) > _OTHER_YEAR_US) < 2:
        return False
    # A month's closing midnight belongs to it, unless the next rows go on from there.
    closing = np.append(np.abs(steps) > _OTHER_YEAR_US, True) & (local_us % DAY_US == 0)
    closing &= np.append(False, np.abs(steps) <= _OTHER_YEAR_US)
    months = (local_us - closing).astype("datetime64[us]").astype("datetime64[M]")
    into_us = local_us - months.astype("datetime64[us]").astype(np.int64)
    month = months.astype(np.int64) % 12
    leap = np.any((month == 1) & (into_us > 28 * DAY_US))
    first = np.datetime64(str(TYPICAL_LEAP_YEAR if leap else TYPICAL_YEAR), "M")
    moved = (first + month).astype("datetime64[us]").astype(np.int64) + into_us
    if not without_years and not 0 < np.diff(moved).min() <= np.diff(moved).max() <= DAY_US:
        return False
    local_us[:] = moved
    return True


def in_year(day: date, year: int) -> date:
    """Return the same day of another year; 28 February stands in for the 29th."""
    try:
        return day.replace(year=year)
    except ValueError:
        return day.replace(year=year, day=28)
