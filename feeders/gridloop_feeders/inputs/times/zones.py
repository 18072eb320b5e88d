"""Time zones, and the two nights a year on which their clocks change."""

from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import nearest, quoted
from gridloop_feeders.inputs.times.stamps import DAY_US, MINUTE_US, parse_offset

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def zone_named(name: str) -> tzinfo | None:
    """Return the zone with an IANA name, an abbreviation or a fixed offset, if there is one."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        minutes = parse_offset(name)
    return None if minutes is None else timezone(timedelta(minutes=minutes))


def offset_name(offset_min: int) -> str:
    """Return a name such as `UTC` or `UTC-07:00`."""
    return str(timezone(timedelta(minutes=int(offset_min))))


def find_zone(name: str, file: object) -> tzinfo:
    """Return the zone of this name, or refuse `file` with the nearest name."""
    if zone := zone_named(name):
        return zone
    known = sorted(available_timezones())
    cities = {zone.rpartition("/")[2]: zone for zone in known}
    close = cities.get(nearest(name.rpartition("/")[2], cities) or "")
    remedy = f'Did you mean "{close}"?' if close else 'Give one such as "Europe/Paris" or "-07:00".'
    raise InputError(problem(file, None, f"{quoted(name)} is not a time zone.", remedy))


def micros(moment: datetime) -> int:
    """Return the microseconds since 1970 in UTC."""
    return (moment - _EPOCH) // timedelta(microseconds=1)


def offset_minutes(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // timedelta(minutes=1)


def moment_at(utc_us: float, offset_min: int | None) -> datetime:
    """Return a time for display; with no offset it has no zone."""
    moment = _EPOCH + timedelta(microseconds=int(utc_us))
    if offset_min is None:
        return moment.replace(tzinfo=None)
    return moment.astimezone(timezone(timedelta(minutes=int(offset_min))))


def _offsets(times_us: Indices, zone: tzinfo, fold: int | None) -> Indices:
    """Look up offsets by the day, and by the minute only on days when they change."""

    def at(time_us: int) -> int:
        moment = _EPOCH + timedelta(microseconds=time_us)
        in_zone = (
            moment.astimezone(zone) if fold is None else moment.replace(tzinfo=zone, fold=fold)
        )
        return offset_minutes(in_zone)

    if not len(times_us) or zone.utcoffset(None) is not None:
        return np.full(len(times_us), at(0), np.int16)
    first, last = int(times_us.min()) // DAY_US, int(times_us.max()) // DAY_US
    daily = np.array([at(day * DAY_US) for day in range(first, last + 2)], np.int16)
    day = times_us // DAY_US
    day -= first
    offsets = daily[day]
    changing = np.flatnonzero((daily[1:] != daily[:-1])[day])
    minutes, index = np.unique(times_us[changing] // MINUTE_US, return_inverse=True)
    offsets[changing] = np.array([at(m * MINUTE_US) for m in minutes.tolist()], np.int16)[index]
    return offsets


def offsets_of_instants(utc_us: Indices, zone: tzinfo) -> Indices:
    """Return the zone's minutes east of UTC at these instants."""
    return _offsets(utc_us, zone, None)


def offsets_of_clock(local_us: Indices, zone: tzinfo, series: bool) -> tuple[Indices, Mask]:
    """Return the offsets of clock readings, and which of them the zone's clocks skipped.

    A reading in the hour that comes twice is taken for the first, unless it is in a `series`
    that has been through that reading already.
    """
    early, late = _offsets(local_us, zone, 0), _offsets(local_us, zone, 1)
    skipped, twice = early < late, np.flatnonzero(early > late)
    if not series:
        return early, skipped
    direction = -1 if local_us[0] > local_us[-1] else 1  # newest first
    for day in np.unique(local_us[twice] // DAY_US):
        rows = twice[local_us[twice] // DAY_US == day]
        before, after = early[rows[0]], late[rows[0]]
        # Times that end their intervals may repeat 02:00 where the clock repeats 01:00.
        near = np.arange(max(rows[0] - 2, 0), min(rows[-1] + 3, len(local_us)))
        ending = near[_offsets(local_us[near] - 1, zone, 0) > _offsets(local_us[near] - 1, zone, 1)]
        rows = max(rows, ending, key=lambda these: len(these) - len(np.unique(local_us[these])))
        rows = rows[::direction]
        early[rows] = np.where(_second_pass(local_us[rows]), after, before)
    return early, skipped


def offsets_of_count(local_us: Indices, zone: tzinfo) -> Indices:
    """Return the offsets of times that count from midnight to the end of each interval.

    A day of 25 hours runs into the next, whose first hour then seems to come twice.
    """
    midnight_us = (local_us - 1) // DAY_US * DAY_US
    overrun = np.ones(len(local_us), bool)
    overrun[len(local_us) - 1 - np.unique(local_us[::-1], return_index=True)[1]] = False
    return _offsets(midnight_us - DAY_US * overrun, zone, 0)


def _second_pass(readings: Indices) -> Mask:
    turns = np.flatnonzero(np.diff(readings) < 0)
    if len(turns) == 1:
        return np.arange(len(readings)) > turns[0]
    seen = np.ones(len(readings), bool)
    seen[np.unique(readings, return_index=True)[1]] = False
    return seen


def local_offsets(offset_min: Indices, start: datetime, zoned: bool) -> Indices:
    """Return the offsets of the local clock. A file kept in UTC does not tell it; the run does."""
    if zoned or offset_min.any():
        return offset_min
    return np.full_like(offset_min, offset_minutes(start))


def shift_onto_run(
    time_us: Indices, offset_min: Indices | None, day: date, start: datetime, zoned: bool
) -> int:
    """Return the shift that puts `day` on the run's first day, keeping the time on the clock."""
    noon_us = micros(datetime.combine(day, time(12), UTC))
    own = 0
    if offset_min is not None and len(time_us):
        offset_min = local_offsets(offset_min, start, zoned)
        own = int(offset_min[np.abs(time_us + int(offset_min[0]) * MINUTE_US - noon_us).argmin()])
    return (start.date() - day).days * DAY_US + (own - offset_minutes(start)) * MINUTE_US
