"""Reads a table of charging sessions as it was recorded, apart from any feeder or run."""

import re
from dataclasses import dataclass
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
    offset_in_header,
    role_of,
)
from gridloop_feeders.inputs.tables.time_reader import TimeReader, Times, is_dated
from gridloop_feeders.inputs.times.stamps import HOUR_US, MINUTE_US, NO_OFFSET, SECOND_US
from gridloop_feeders.inputs.times.zones import find_zone, offsets_of_clock, offsets_of_instants

MAX_KWH = 5000.0
MAX_STAY_US = 366 * 24 * HOUR_US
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
    "timezone": "timezone tz starttimezone",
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
    names = np.array([form.timezone or name for name in rows.text("timezone")], str)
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


def _local_offsets(rows: Rows, form: SessionFormat, utc_us: Indices, written: Indices) -> Indices:
    names = np.array([form.timezone or name for name in rows.text("timezone")], str)
    offsets, good = np.where(written == NO_OFFSET, 0, written), rows.good
    for name in set(names[good].tolist()) - {""}:
        these = good & (names == name)
        offsets[these] = offsets_of_instants(utc_us[these], find_zone(name, rows.table.path))
    return offsets


def _stay_us(rows: Rows) -> Indices:
    header = rows.table.label(rows.columns["stay"]).lower()
    unit_s = 60 if "min" in header else 1 if re.search(r"sec|[\W_]s\b", header) else 3600

    def seconds(cell: str) -> float:
        if clock := re.fullmatch(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?", cell):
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
    stay_s = np.array([seconds(cell) for cell in cells])
    what = "is not a length of time."
    rows.reject(~(stay_s < 1e9), lambda i: f"{rows.shown('stay', i)} {what}", "Write it as 2:30.")
    return np.rint(np.where(stay_s < 1e9, stay_s, 0) * SECOND_US).astype(np.int64)


def _reject_reversed(rows: Rows, field: str, stay_us: Indices) -> None:
    def fault(relation: str, index: int) -> str:
        leaves, comes = rows.shown(field, index), rows.shown("arrival", index)
        return f"{field} {leaves} is {relation} arrival {comes}."

    remedy = "If the car leaves next morning, give the date as well."
    rows.reject(stay_us < 0, lambda index: fault("before", index), remedy)
    rows.reject(stay_us == 0, lambda index: fault("no later than", index), "Correct the times.")
    rows.reject(stay_us > MAX_STAY_US, lambda i: fault("over a year after", i), "Check the year.")
