"""The model's own PVSystem and Storage elements, as inverters and batteries."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.devices import Batteries, Inverters
from gridloop_feeders.model.network import Site
from gridloop_feeders.opendss.controls import DEVICE_CONTROLS, DEVICES, disable, enabled
from gridloop_feeders.opendss.engine import compiled
from gridloop_feeders.opendss.members import site_of
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.opendss.shapes import SHAPE_KINDS, shape_of


@dataclass(frozen=True, eq=False)
class ModelDevices:
    """The `site` of each inverter and battery indexes `sites`."""

    sites: tuple[Site, ...]
    inverters: Inverters
    batteries: Batteries
    steady_sun: Vector  # the multiplier of each inverter's `kw` that the model itself is solved at


def model_devices(script: Script) -> ModelDevices:
    """Return the model's enabled PVSystem and Storage elements as controllable devices."""
    if not script.mentions("pvsystem", "storage"):
        return ModelDevices((), Inverters.none(), Batteries.none(), np.zeros(0))
    with compiled(script) as dss:
        devices = _devices(dss)
        disable(dss, *DEVICES, *DEVICE_CONTROLS)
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
    return ModelDevices(
        sites=tuple(index),
        inverters=inverters,
        batteries=_batteries(stores, ids, site[len(solar) :]),
        steady_sun=np.array([1.0 if _is_shaped(pv) else pv.Irradiance for pv in solar], float),
    )


def _solar_kw(pv: Any) -> float:
    """Return the output when the sun's multiplier is 1. OpenDSS scales it by `irradiance` too."""
    return float(pv.Pmpp * (pv.Irradiance if _is_shaped(pv) else 1.0))


def _is_shaped(pv: Any) -> bool:
    return any(shape_of(pv, kind) is not None for kind in SHAPE_KINDS)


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
