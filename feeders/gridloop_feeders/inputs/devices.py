"""Reads the tables of inverters, batteries and external chargers."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TypeVar

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.base.names import quoted
from gridloop_feeders.inputs.places import Places
from gridloop_feeders.inputs.settings import EvSettings, TableFormat
from gridloop_feeders.inputs.tables.rows import PLACE_FIELDS, Fields, Rows
from gridloop_feeders.model.devices import Batteries, Inverters, Sessions

KVA_PER_KW = 1.1
EFFICIENCY = 0.95
Devices = TypeVar("Devices", Inverters, Batteries, Sessions)

_COMMON = {"id": "id name deviceid", **PLACE_FIELDS}
_KW = "kw ratedkw kwrated kwp pmpp power ratedpower size"
_INVERTERS = {
    **_COMMON,
    "kw": f"{_KW} capacity",
    "kva": "kva ratedkva kvarated apparentpower",
    "max_kvar": "maxkvar kvarmax ratedkvar kvarrated kvarlimit",
    "max_absorbed_kvar": "maxabsorbedkvar kvarmaxabs",
}
_BATTERIES = {
    **_COMMON,
    "kw": _KW,
    "kwh": "kwh ratedkwh kwhrated capacitykwh energykwh capacity energy",
    "initial_kwh": "initialkwh initial kwhstored",
    "final_kwh": "finalkwh final",
    "reserve_kwh": "reservekwh reserve",
    "charge_efficiency": "chargeefficiency effcharge",
    "discharge_efficiency": "dischargeefficiency effdischarge",
}
_CHARGERS = {**_COMMON, "max_kw": f"maxkw maxpower {_KW}", "min_kw": "minkw minpower"}


def join(parts: Sequence[Devices], order: Indices | None = None) -> Devices:
    """Return several sets of devices as one; `order` picks and arranges its members."""
    ids = [name for part in parts for name in part.ids]
    order = np.arange(len(ids)) if order is None else order
    arrays = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])[order]
        for field in fields(parts[0])[1:]
    }
    return type(parts[0])(tuple(ids[index] for index in order.tolist()), **arrays)


def _open(path: Path, form: TableFormat, usual: Fields, *needed: str) -> Rows:
    rows = Rows(path, form, usual)
    rows.require(("at_load", "bus"), *((field,) for field in needed))
    if not len(rows):
        rows.table.notes.append("it has no rows")
    if ignored := [
        c for c, n in enumerate(rows.table.names) if n and c not in rows.columns.values()
    ]:
        rows.table.notes.append(f"these columns were ignored: {rows.table.labels(ignored)}")
    return rows


def _placed(rows: Rows, places: Places, prefix: str) -> tuple[tuple[str, ...], Indices]:
    """Return the ids and sites, or raise every fault of the table."""
    ids, sites = rows.ids(prefix), places.of_rows(rows)
    first: dict[str, int] = {}
    for index, name in enumerate(ids):
        if first.setdefault(name, index) != index:
            what = f"the id {quoted(name)} is that of row {rows.batch.rows[first[name]]} too."
            rows.reject_row(index, what, "Give each device an id of its own.")
    rows.refuse_faults()
    return tuple(ids), places.add(filter(None, sites))


def _positive(rows: Rows, field: str, values: Vector) -> Vector:
    rows.reject(values == 0, lambda _: f"`{field}` is 0.", "Give a value, or remove the row.")
    return values


def _part_of(rows: Rows, field: str, whole: Vector, default: Vector) -> Vector:
    """Return a field that may also be given as a percentage of `whole`."""
    values = rows.numbers(field, np.nan)
    return np.where(np.isnan(values), default, values * (whole if rows.is_ratio(field) else 1))


def read_inverters(path: Path, form: TableFormat, places: Places) -> tuple[Inverters, list[str]]:
    rows = _open(path, form, _INVERTERS, "kw")
    kw = rows.numbers("kw")
    kva = _positive(rows, "kva", rows.numbers("kva", KVA_PER_KW * kw))
    if "kva" not in rows:
        rows.table.notes.append(f"it has no `kva`, so that is {KVA_PER_KW} times `kw`")
    supplied = _part_of(rows, "max_kvar", kva, default=kva)
    absorbed = _part_of(rows, "max_absorbed_kvar", kva, default=supplied)
    what = "a limit on its vars is above its `kva`."
    rows.reject(np.maximum(supplied, absorbed) > kva, lambda _: what, "Give kvar, or %.")
    head = _placed(rows, places, "pv")
    found = Inverters(*head, kw, kva, max_absorbed_kvar=absorbed, max_supplied_kvar=supplied)
    return found, rows.notes()


def spread_inverters(places: Places, penetration: float, share: float, seed: int) -> Inverters:
    """Return PV of `penetration` times the total load, on a share of the loads by their kW."""
    loads, load_kw = places.network.loads, places.served_kw
    chosen = np.flatnonzero(load_kw)
    if share < 1 and len(chosen):
        rng = np.random.default_rng([seed, *b"solar"])
        chosen = np.sort(rng.choice(chosen, max(round(share * len(chosen)), 1), replace=False))
    kw = load_kw[chosen] * penetration
    if share < 1 and len(chosen):
        kw *= load_kw.sum() / load_kw[chosen].sum()
    ids = tuple(f"pv_{loads.names[load]}" for load in chosen)
    return Inverters(ids, places.add(loads.sites[load] for load in chosen), kw, KVA_PER_KW * kw)


def read_batteries(path: Path, form: TableFormat, places: Places) -> tuple[Batteries, list[str]]:
    rows = _open(path, form, _BATTERIES, "kw", "kwh")
    kw, kwh = (_positive(rows, field, rows.numbers(field)) for field in ("kw", "kwh"))

    def stored(field: str, default: Vector) -> Vector:
        values = _part_of(rows, field, kwh, default)
        what = f"`{field}` is more than the battery holds."
        rows.reject(values > kwh, lambda _: what, "Give it in kWh, or as a percentage with %.")
        return values

    reserve = stored("reserve_kwh", np.zeros(len(rows)))
    initial = stored("initial_kwh", np.maximum(kwh / 2, reserve))
    final = stored("final_kwh", initial)
    what = "the battery starts below its reserve."
    rows.reject(initial < reserve, lambda _: what, "Raise `initial_kwh` or lower `reserve_kwh`.")
    charge, discharge = (
        _positive(rows, field, rows.numbers(field, EFFICIENCY, most=1))
        for field in ("charge_efficiency", "discharge_efficiency")
    )
    head = _placed(rows, places, "battery")
    final = np.maximum(final, reserve)
    return Batteries(*head, kw, kwh, initial, final, reserve, charge, discharge), rows.notes()


def read_rates(rows: Rows, settings: EvSettings) -> tuple[Vector, Vector]:
    """Return each charger's highest rate, and its lowest above zero."""
    max_kw = _positive(rows, "max_kw", rows.numbers("max_kw", settings.max_kw))
    min_kw = rows.numbers("min_kw", np.minimum(settings.min_kw, max_kw))
    rows.reject(min_kw > max_kw, lambda _: "`min_kw` is above `max_kw`.", "Correct one of them.")
    return max_kw, min_kw


def read_chargers(path: Path, settings: EvSettings, places: Places) -> tuple[Sessions, list[str]]:
    """Return each external charger as a session whose car never comes by itself."""
    rows = _open(path, settings, _CHARGERS)
    max_kw, min_kw = read_rates(rows, settings)
    arrival_s, departure_s, unplug_s = np.full((3, len(rows)), np.inf)
    head, energy_kwh = _placed(rows, places, "charger"), np.zeros(len(rows))
    found = Sessions(
        *head, arrival_s, departure_s, energy_kwh, max_kw, min_kw, unplug_s, max_kw.copy()
    )
    return found, rows.notes()
