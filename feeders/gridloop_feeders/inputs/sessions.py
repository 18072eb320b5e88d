"""Puts recorded charging sessions on a feeder and into a run, or keeps them as history."""

from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.base.names import quoted
from gridloop_feeders.inputs.devices import read_rates
from gridloop_feeders.inputs.places import Places
from gridloop_feeders.inputs.settings import EvSettings, SessionFormat
from gridloop_feeders.inputs.stays import Stays, read_stays
from gridloop_feeders.inputs.tables.rows import Rows
from gridloop_feeders.inputs.times.stamps import DAY_US, MINUTE_US, SECOND_US
from gridloop_feeders.inputs.times.zones import local_offsets, micros, shift_onto_run
from gridloop_feeders.model.devices import Sessions
from gridloop_feeders.model.network import Site
from gridloop_feeders.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class History:
    arrival_s: Vector  # after local midnight
    stay_s: Vector
    kwh: Vector
    days: float


def read_sessions(
    path: Path, settings: EvSettings, places: Places, timeline: Timeline, seed: int
) -> tuple[Sessions, list[str]]:
    """Return the sessions that fall in the run, by arrival, and notes on the reading."""
    stays = read_stays(path, settings)
    rows = stays.rows
    max_kw, min_kw = read_rates(rows, settings)
    draw_kw = np.minimum(rows.numbers("draw_kw", max_kw), max_kw)
    located = any(rows.text("at_load")) or any(rows.text("bus"))
    sites = places.of_rows(rows) if located else _scatter(rows, places, seed)
    ids = distinct_ids(stays)
    _settle_bad_rows(rows, settings)
    shift_us = _shift_us(stays, settings, timeline.start)
    arrival_s, departure_s, unplug_s = (
        (time_us + shift_us) / SECOND_US
        for time_us in (stays.arrival_us, stays.departure_us, stays.unplug_us)
    )
    inside = rows.good & (np.minimum(departure_s, unplug_s) > 0) & (arrival_s < timeline.end_s)
    kept = np.flatnonzero(inside)[np.argsort(arrival_s[inside], kind="stable")]
    stay_s = (departure_s - arrival_s)[kept]
    sessions = Sessions(
        ids=tuple(ids[index] for index in kept),
        site=places.add(filter(None, (sites[index] for index in kept))),
        arrival_s=arrival_s[kept],
        departure_s=departure_s[kept],
        energy_kwh=stays.energy_kwh[kept] * np.minimum(departure_s[kept] / stay_s, 1),
        max_kw=max_kw[kept],
        min_kw=min_kw[kept],
        unplug_s=unplug_s[kept],
        draw_kw=draw_kw[kept],
    )
    if not len(kept):
        rows.table.notes.append("no session falls in the run; `day` moves a recorded day onto it")
    if "max_kw" not in rows:
        rows.table.notes.append(
            f"it has no `max_kw`, so every charger gives {settings.max_kw:g} kW"
        )
    if short := np.sum(stays.energy_kwh[kept] > max_kw[kept] * stay_s / 3600 + 1e-3):
        rows.table.notes.append(f"{short:,} of its sessions ask for more than a charger can give")
    return sessions, rows.notes()


def distinct_ids(stays: Stays) -> list[str]:
    """Number the later stays of one car, and reject those that overlap its earlier ones."""
    rows, ids = stays.rows, stays.rows.ids("ev")
    taken, good = set(ids), rows.good
    latest: dict[str, tuple[int, int]] = {}
    for index in (
        np.argsort(stays.arrival_us, kind="stable").tolist() if len(taken) < len(ids) else ()
    ):
        name = ids[index]
        if not good[index]:
            continue
        earlier, number = latest.get(name, (index, 0))
        if number and stays.arrival_us[index] < stays.departure_us[earlier]:
            what = f"it overlaps row {rows.batch.rows[earlier]}, whose id is also {quoted(name)}."
            rows.reject_row(index, what, "Remove the repeat, or give it an id of its own.")
            continue
        number += 1
        while number > 1 and f"{name}_{number}" in taken:
            number += 1
        ids[index], latest[name] = f"{name}_{number}" if number > 1 else name, (index, number)
    return ids


def _scatter(rows: Rows, places: Places, seed: int) -> list[Site | None]:
    """Put each station, or else each session, at a load drawn in proportion to its kW."""
    load_kw = places.served_kw
    if not load_kw.any():
        what = "it gives no places, and the feeder has no load to put the cars at."
        raise rows.table.error(None, what, "Add `bus` and `phases`.")
    spots: dict[object, int] = {}
    spot = [spots.setdefault(name or i, len(spots)) for i, name in enumerate(rows.text("station"))]
    rng = np.random.default_rng([seed, *b"sessions"])
    loads = rng.choice(len(load_kw), len(spots), p=load_kw / load_kw.sum())
    rows.table.notes.append("it has no `at_load` or `bus`, so the seed placed its cars at loads")
    return [places.network.loads.sites[load] for load in loads[spot]]


def _settle_bad_rows(rows: Rows, form: SessionFormat) -> None:
    if form.bad_rows == "refuse":
        rows.refuse_faults('Correct them, or leave them out with `bad_rows = "skip"`.')
    elif rows.faults:
        numbers = ", ".join(str(rows.batch.rows[index]) for index in sorted(rows.faults)[:10])
        more = ", ..." if len(rows.faults) > 10 else ""
        count = f"{len(rows.faults):,} of {len(rows):,}"
        rows.table.notes.append(f"{count} rows were bad and were skipped: {numbers}{more}")


def _shift_us(stays: Stays, form: SessionFormat, start: datetime) -> int:
    """Return what turns the recorded times into times from the start of the run."""
    good = stays.rows.good
    if not stays.dated:
        return micros(datetime.combine(start.date(), time(), start.tzinfo)) - micros(start)
    if form.day:
        offsets = None if stays.offset_min is None else stays.offset_min[good]
        zoned = bool(form.timezone)
        if offsets is None:
            stays.rows.table.notes.append("its times were taken to be on the run's clock")
        return shift_onto_run(stays.arrival_us[good], offsets, form.day, start, zoned) - micros(
            start
        )
    if stays.offset_min is None and good.any():
        what = (
            f"its times, such as {stays.rows.shown('arrival', int(good.argmax()))}, have no zone."
        )
        raise stays.rows.table.error(None, what, 'Set `ev.timezone`, such as "Europe/Berlin".')
    return -micros(start)


def read_history(path: Path, settings: EvSettings, start: datetime) -> tuple[History, list[str]]:
    form = settings.history_format or settings
    stays = read_stays(path, form, insist=settings.history_format is not None)
    rows = stays.rows
    _settle_bad_rows(rows, form)
    good = rows.good
    if not good.any():
        raise rows.table.error(None, "it holds no sessions.", "Leave `history` out.")
    clock_us: Indices = stays.arrival_us[good]
    if stays.offset_min is not None:
        offsets = local_offsets(stays.offset_min[good], start, bool(form.timezone))
        if (offsets != stays.offset_min[good]).any():
            rows.table.notes.append("it is in UTC and was put on the run's clock; see `timezone`")
        clock_us = clock_us + offsets * np.int64(MINUTE_US)
    day, arrival_us = np.divmod(clock_us, DAY_US)
    stay_s = (stays.departure_us - stays.arrival_us)[good] / SECOND_US
    history = History(
        arrival_us / SECOND_US, stay_s, stays.energy_kwh[good], float(np.ptp(day) + 1)
    )
    return history, rows.notes()
