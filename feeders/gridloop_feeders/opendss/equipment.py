"""The model's own PVSystem and Storage elements, and its own load shapes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.devices import Batteries, Inverters
from gridloop_feeders.model.network import Site
from gridloop_feeders.opendss.engine import compiled, disable
from gridloop_feeders.opendss.extract import enabled
from gridloop_feeders.opendss.members import site_of
from gridloop_feeders.opendss.script import Script

SHAPE_KINDS = ("daily", "yearly", "duty")


@dataclass(frozen=True, eq=False)
class ModelDevices:
    """The `site` of each inverter and battery indexes `sites`."""

    sites: tuple[Site, ...]
    inverters: Inverters
    batteries: Batteries


@dataclass(frozen=True, eq=False)
class Shape:
    """Multipliers against time since midnight (of 1 January, for a yearly shape). It repeats."""

    name: str
    time_s: Vector
    values: Vector
    period_s: float


@dataclass(frozen=True, eq=False)
class ModelShapes:
    """For each of `SHAPE_KINDS`, every load's and inverter's index into `shapes`, or -1."""

    shapes: tuple[Shape, ...]
    loads: dict[str, Indices]  # in the order of `Network.loads`
    inverters: dict[str, Indices]  # in the order of `ModelDevices.inverters`


def model_devices(script: Script) -> ModelDevices:
    """Return the model's enabled PVSystem and Storage elements as controllable devices."""
    if not script.mentions("pvsystem", "storage"):
        return ModelDevices((), Inverters.none(), Batteries.none())
    with compiled(script) as dss:
        devices = _devices(dss)
        disable(dss, "PVSystem", "Storage")
        dss("makebuslist")
        nodes = set(dss.NodeNames())
    for site in devices.sites:
        for number in site.conductors:
            if number and f"{site.bus}.{number}" not in nodes:
                what = f"a PVSystem or Storage is on {site.bus}.{number}, which no line reaches."
                raise script.error(None, what, "Correct its bus1, or disable it.")
    return devices


def _devices(dss: Any) -> ModelDevices:
    solar, stores = enabled(dss.PVSystem), enabled(dss.Storage)
    places = [site_of(member) for member in (*solar, *stores)]
    index = {site: i for i, site in enumerate(dict.fromkeys(places))}
    site = np.array([index[place] for place in places], np.intp)
    inverters = Inverters(
        ids=tuple(pv.Name for pv in solar),
        site=site[: len(solar)],
        kw=np.array([_solar_kw(pv) for pv in solar], float),
        kva=np.array([pv.kVA for pv in solar], float),
        max_kw=np.array([_max_kw(pv) for pv in solar], float),
        max_absorbed_kvar=np.array([abs(pv.kvarMaxAbs) for pv in solar], float),
        max_supplied_kvar=np.array([abs(pv.kvarMax) for pv in solar], float),
    )
    taken = set(inverters.ids)
    ids = tuple(f"storage_{s.Name}" if s.Name in taken else s.Name for s in stores)
    return ModelDevices(tuple(index), inverters, _batteries(stores, ids, site[len(solar) :]))


def model_shapes(script: Script) -> ModelShapes:
    """Return the shapes that the model gives its loads and PVSystems, as multipliers of kW."""
    with compiled(script) as dss:
        return _shapes(dss)


def _shapes(dss: Any) -> ModelShapes:
    shapes: list[Shape] = []
    known: dict[tuple[str, float], int] = {}

    def index(shape: Any, rated_kw: float) -> int:
        if shape is None or not shape.NPts:
            return -1
        key = shape.Name, (rated_kw or 1.0) if shape.UseActual else 1.0
        if key not in known:
            known[key] = len(shapes)
            shapes.append(_shape(shape, key[1]))
        return known[key]

    def assign(rated: list[tuple[Any, float]]) -> dict[str, Indices]:
        return {
            kind: np.array([index(_shape_of(m, kind), kw) for m, kw in rated], np.intp)
            for kind in SHAPE_KINDS
        }

    loads = assign([(load, load.kW) for load in enabled(dss.Load)])
    inverters = assign([(pv, 1.0) for pv in enabled(dss.PVSystem)])
    return ModelShapes(tuple(shapes), loads, inverters)


def _solar_kw(pv: Any) -> float:
    """Return the output when the sun's multiplier is 1. OpenDSS scales it by `irradiance` too."""
    shaped = any(_shape_of(pv, kind) is not None for kind in SHAPE_KINDS)
    return float(pv.Pmpp * (pv.Irradiance if shaped else 1.0))


def _max_kw(pv: Any) -> float:
    """OpenDSS holds the output to `%Pmpp` of the panels' rating, even in a sun above 1."""
    return float(pv.Pmpp * pv.pctPmpp / 100)


def _batteries(stores: list[Any], ids: tuple[str, ...], site: Indices) -> Batteries:
    def column(name: str) -> Vector:
        return np.array([getattr(store, name) for store in stores], float)

    kwh = column("kWhRated")
    stored = np.clip(column("kWhStored"), 0, kwh)
    return Batteries(
        ids=ids,
        site=site,
        kw=np.minimum(column("kWRated"), column("kVA")),
        kwh=kwh,
        initial_kwh=stored,
        final_kwh=stored,
        reserve_kwh=np.minimum(kwh * column("pctReserve") / 100, stored),
        charge_efficiency=column("pctEffCharge") / 100,
        discharge_efficiency=column("pctEffDischarge") / 100,
    )


def _shape_of(member: Any, kind: str) -> Any:
    fixed = int(getattr(member, "Status", 0)) == 1  # such a load ignores its shapes
    return None if fixed else getattr(member, kind.capitalize())


def _shape(shape: Any, divisor: float) -> Shape:
    values = np.array(shape.PMult, float) / divisor
    if shape.SInterval > 0:
        # OpenDSS gives the first point to the end of the first interval.
        time_s = shape.SInterval * np.arange(1, len(values) + 1)
    else:
        time_s = np.array(shape.Hour, float) * 3600
    period_s = float(time_s[-1]) or 86400.0
    if time_s[0] > 0:
        time_s, values = np.append(0.0, time_s[:-1]), np.roll(values, 1)
    elif len(time_s) > 1:
        time_s, values = time_s[:-1], values[:-1]
    return Shape(shape.Name, time_s, values, period_s)
