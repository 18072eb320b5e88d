"""Reads a table of charging sessions as it was recorded, apart from any feeder or run."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Vector
from gridloop_feeders.base.names import quoted
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.settings import SessionFormat
from gridloop_feeders.inputs.tables.rows import PLACE_FIELDS, Rows
from gridloop_feeders.inputs.tables.time_columns import (
    EPOCH_US,
    TimeColumns,
    is_dated,
    offset_in_header,
    role_of,
)
from gridloop_feeders.inputs.tables.time_reader import TimeReader, Times
from gridloop_feeders.inputs.times.stamps import (
    DAY_US,
    HOUR_US,
    MINUTE_US,
    NO_OFFSET,
    SECOND_US,
    ZONE_HOURS,
)
from gridloop_feeders.inputs.times.zones import (
    find_zone,
    moment_at,
    offset_minutes,
    offsets_of_clock,
    offsets_of_instants,
)

MAX_KWH = 5000.0
MAX_STAY_US = 366 * 24 * HOUR_US
_USUAL_STAY_US = 7 * DAY_US  # a longer one is more often a wrong date than a holiday
FIELDS = {
    "id": "id sessionid transactionid chargingevent eventid plugineventid session name",
    "arrival": "arrival arrivaltime connectiontime connecttime connectedat plugintime plugin "
    "pluggedin startdatetime sessionstart utctransactionstart transactionstart starttimestamp "
    "starttime start started startedat begin created arrive",
    "departure": "departure departuretime disconnecttime disconnectiontime disconnectedat "
    "plugouttime plugout enddatetime sessionend utctransactionstop transactionstop endtimestamp "
    "endtime stoptime end stop ended endedat depart deadline",
    "arrival_date": "arrivaldate startdate date",
    "departure_date": "departuredate enddate stopdate",
    "stay": "stay duration totalduration connectedtime dwelltime durationhours durationh "
    "durationmin durationminutes durations",
    "energy_kwh": "energykwh energy kwh kwhdelivered deliveredenergykwh deliveredkwh "
    "energydeliveredkwh deliveredenergy energydelivered totalenergy totalkwh kwhtotal "
    "energyconsumed consumedkwh consumption kwhrequested requestedenergykwh requestedkwh "
    "requestedenergy energyrequested",
    "max_kw": "maxkw maxpower maxpowerkw chargerkw ratedkw powerkw power kw",
    "min_kw": "minkw minpower",
    "unplug": "unplug unplugtime unplugged actualdeparture",
    "draw_kw": "drawkw actualkw",
    "station": "station stationid stationname evseid chargerid charger chargepoint cpid spaceid",
    "timezone": "timezone tz starttimezone arrivaltimezone starttz",
    "end_timezone": "endtimezone departuretimezone stoptimezone endtz",
    **PLACE_FIELDS,
}


@dataclass(frozen=True, eq=False)
class Stays:
    """Every row of the table; `rows.good` tells which can be used."""

    rows: Rows
    arrival_us: Indices  # since 1970 in UTC, or by the clock if there is no zone
    departure_us: Indices
    unplug_us: Indices
    offset_min: Indices | None  # of the local clock at arrival; None without a zone
    energy_kwh: Vector
    dated: bool


def read_stays(path: Path, form: SessionFormat, insist: bool = True) -> Stays:
    rows = Rows(path, form, FIELDS, dict(form.columns.items()), insist)
    for field in ("arrival", "departure"):
        if field not in rows and f"{field}_date" in rows:
            rows.columns[field] = rows.columns.pop(f"{field}_date")
    if "departure" not in rows and "unplug" in rows:
        rows.columns["departure"] = rows.columns.pop("unplug")
    remedy = 'Name it, as `columns = { arrival = "In" }` (--arrival, --departure, --energy).'
    rows.require(("arrival",), ("departure", "stay"), ("energy_kwh",), remedy=remedy)
    reader = TimeReader(rows.table, form)
    columns = {
        f: _time_columns(rows, f, form) for f in ("arrival", "departure", "unplug") if f in rows
    }
    times = {field: reader.read(rows.batch, found) for field, found in columns.items()}
    reader.settle(list(times.values()))
    for field, read in times.items():
        _reject_unread(rows, field, read.bad)
    zoned = [_give_zones(rows, form, field, read, columns[field]) for field, read in times.items()]
    if any(zoned) and not all(zoned):
        raise rows.table.error(None, "only some of its times have a zone.", "Set `timezone`.")
    utc = {f: t.local_us - t.offset_min * np.int64(MINUTE_US * zoned[0]) for f, t in times.items()}
    arrival = utc["arrival"]
    departure = utc["departure"] if "departure" in utc else arrival + _stay_us(rows)
    unplug = (
        np.where(times["unplug"].bad, departure, utc["unplug"]) if "unplug" in utc else departure
    )
    for field, leaving in (("departure", departure), ("unplug", unplug)):
        _reject_reversed(rows, field if field in rows else "stay", leaving - arrival)
    offsets = _local_offsets(rows, form, arrival, times["arrival"].offset_min) if zoned[0] else None
    energy_kwh = rows.numbers("energy_kwh", most=MAX_KWH)
    _note_long_stays(rows, times, departure - arrival)
    dated = is_dated(columns["arrival"])
    return Stays(rows, arrival, departure, unplug, offsets, energy_kwh, dated)


def _time_columns(rows: Rows, field: str, form: SessionFormat) -> TimeColumns:
    column = rows.columns[field]
    role = None if form.time_format else role_of(rows.table, column, certain=True)
    if role == "date" and f"{field}_date" not in rows:
        rows.table.notes.append(f"{quoted(rows.table.label(column))} has no time of day")
    if role != "clock":
        return {column: role if role in ("serial", *EPOCH_US) else "both"}
    day = rows.columns.get(f"{field}_date", rows.columns.get("arrival_date"))
    if day is None and field != "arrival" and is_dated(_time_columns(rows, "arrival", form)):
        what = f"{quoted(rows.table.label(column))} has no dates, though the arrivals have."
        raise rows.table.error(None, what, "Give the date as well.")
    return {column: "clock"} if day is None else {day: "date", column: "clock"}


def _reject_unread(rows: Rows, field: str, bad: Mask) -> None:
    empty = np.array([not cell for cell in rows.text(field)], bool)
    if field != "unplug":
        rows.reject(empty, lambda _: f"it has no {field}.", "Fill it in.")
    remedy = "Correct it, or set `dayfirst` or `time_format`."
    rows.reject(bad & ~empty, lambda i: f"{field} {rows.shown(field, i)} is not a time.", remedy)


def _give_zones(
    rows: Rows, form: SessionFormat, field: str, times: Times, columns: TimeColumns
) -> bool:
    """Fill in the offsets that the file leaves out. Return whether its times have a zone."""
    naive = (times.offset_min == NO_OFFSET) & ~times.bad
    stated = offset_in_header(rows.table, columns)
    if not is_dated(columns):
        return False
    if stated is not None and (stated == 0 or not form.timezone):
        times.offset_min[naive] = stated
        return True
    names = _zone_names(rows, form, field)
    for name in set(names[naive].tolist()) - {""}:
        these = np.flatnonzero(naive & (names == name))
        zone = find_zone(name, rows.table.path)
        times.offset_min[these], skipped = offsets_of_clock(
            times.local_us[these], zone, series=False
        )
        naive[these] = False
        for index in these[skipped].tolist():
            what = f"{field} {rows.shown(field, index)} does not exist in {name}."
            rows.reject_row(index, what, "The clocks skipped that hour: check `timezone`.")
    if naive.any() and (naive | times.bad).all():
        return False
    rows.reject(naive, lambda i: f"{field} {rows.shown(field, i)} has no zone.", "Set `timezone`.")
    return True


def _zone_names(rows: Rows, form: SessionFormat, field: str) -> np.ndarray:
    """Return each row's zone. Its own PDT or PST tells more than `timezone`: which hour it is."""
    own = rows.text("timezone")
    if field != "arrival":
        own = [end or start for end, start in zip(rows.text("end_timezone"), own, strict=True)]
    if not form.timezone:
        return np.array(own, str)
    zone = find_zone(form.timezone, rows.table.path)
    seasons = [datetime(2020, month, 1, tzinfo=zone) for month in (1, 7)]
    spelt = {
        name for name, hours in ZONE_HOURS.items() if hours * 60 in map(offset_minutes, seasons)
    }
    return np.array([name if name in spelt else form.timezone for name in own], str)


def _local_offsets(rows: Rows, form: SessionFormat, utc_us: Indices, written: Indices) -> Indices:
    names = np.array([form.timezone or name for name in rows.text("timezone")], str)
    offsets, good = np.where(written == NO_OFFSET, 0, written), rows.good
    for name in set(names[good].tolist()) - {""}:
        these = good & (names == name)
        offsets[these] = offsets_of_instants(utc_us[these], find_zone(name, rows.table.path))
    return offsets


def _stay_us(rows: Rows) -> Indices:
    header = rows.table.label(rows.columns["stay"]).lower()
    in_minutes = re.search(r"\b(?<!:)m(m|in)?:s(s|ec)?\b", header)
    in_seconds = re.search(r"sec|[\W_]s\b", header)
    unit_s = 60 if "min" in header or in_minutes else 1 if in_seconds else 3600
    unit_s = 86400 if re.search(r"\bdays?\b|\(d\)", header) else unit_s

    def seconds(cell: str) -> float:
        if clock := re.fullmatch(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?", cell):
            if in_minutes and not clock[3]:
                return int(clock[1]) * 60 + int(clock[2])
            return int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)
        if re.fullmatch(r"\d{1,9}([.,]\d*)?", cell):
            return float(cell.replace(",", ".")) * unit_s
        try:
            return Duration.parse(cell)
        except ValueError:
            return np.nan

    cells = rows.text("stay")
    if unit_s == 3600 and any(re.fullmatch(r"[\d.,]+", cell) for cell in cells):
        rows.table.notes.append(f"{quoted(header)} was read in hours")
    if not in_minutes and "h:m" not in header and any(cell.count(":") == 1 for cell in cells):
        rows.table.notes.append(f'{quoted(header)} was read as hh:mm; "mm:ss" in it says otherwise')
    stay_s = np.array([seconds(cell) for cell in cells])
    what = "is not a length of time."
    rows.reject(~(stay_s < 1e9), lambda i: f"{rows.shown('stay', i)} {what}", "Write it as 2:30.")
    return np.rint(np.where(stay_s < 1e9, stay_s, 0) * SECOND_US).astype(np.int64)


def _note_long_stays(rows: Rows, times: dict[str, Times], stay_us: Indices) -> None:
    long = np.flatnonzero((stay_us > _USUAL_STAY_US) & rows.good)
    if not len(long):
        return
    first = long[0]
    note = f"row {rows.batch.rows[first]} stays {np.ceil(stay_us[first] / DAY_US):.0f} days"
    note += f", and {len(long) - 1:,} more rows over a week" if len(long) > 1 else ""
    with suppress(ValueError, KeyError):
        ends = (moment_at(times[field].local_us[first], None) for field in ("arrival", "departure"))
        comes, leaves = (moment.replace(month=moment.day, day=moment.month) for moment in ends)
        if timedelta() < leaves - comes <= timedelta(microseconds=_USUAL_STAY_US):
            note += "; its day and month may be swapped, by `dayfirst` or by a spreadsheet"
    rows.table.notes.append(note)


def _reject_reversed(rows: Rows, field: str, stay_us: Indices) -> None:
    def fault(relation: str, index: int) -> str:
        leaves, comes = rows.shown(field, index), rows.shown("arrival", index)
        return f"{field} {leaves} is {relation} arrival {comes}."

    remedy = "If the car leaves next morning, give the date as well."
    rows.reject(stay_us < 0, lambda index: fault("before", index), remedy)
    rows.reject(stay_us == 0, lambda index: fault("no later than", index), "Correct the times.")
    rows.reject(stay_us > MAX_STAY_US, lambda i: fault("over a year after", i), "Check the year.")
