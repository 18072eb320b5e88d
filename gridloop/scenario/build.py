"""Reads every file of a scenario into a case."""

import csv
import gzip
import math
from datetime import datetime
from pathlib import Path

import numpy as np

from gridloop.controller.interfaces import Foresight
from gridloop.feeders.devices import Batteries, Inverters, Sessions
from gridloop.feeders.grid import Grid, Timeline
from gridloop.feeders.opendss import script as scripts
from gridloop.feeders.opendss.extract import extract_network
from gridloop.feeders.trace import Trace
from gridloop.feeders.world import World
from gridloop.scenario.case import Case
from gridloop.scenario.schema import Scenario


def _rows(path):
    if path is None:
        return []
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return list(csv.DictReader(file))


def build_case(scenario: Scenario, path: str | Path) -> Case:
    s, start = scenario, scenario.time.start
    script = scripts.read_script(s.feeder.model, s.feeder.coordinates)
    if s.feeder.source_pu:
        script = scripts.with_source_pu(script, s.feeder.source_pu)
    network = extract_network(script)
    steps = None if math.isinf(s.time.duration) else math.ceil(s.time.duration / s.time.step - 1e-9)
    timeline = Timeline(start, float(s.time.step), steps)
    loads, sites = dict(zip(network.loads.names, network.loads.sites, strict=True)), {}

    def seconds(text):
        return (datetime.fromisoformat(text) - start).total_seconds()

    def head(rows):
        at = [sites.setdefault(loads[r["at_load"].lower()], len(sites)) for r in rows]
        return tuple(r["id"] for r in rows), np.array(at, np.intp)

    def col(rows, name, default=np.nan):
        found = np.array([float(r.get(name) or "nan") for r in rows])
        return np.where(np.isnan(found), default, found)

    def trace(t, scale=1.0):
        if t is None:
            return Trace.constant(scale)
        if t.step:
            values = np.loadtxt(t.file)
            time_s = ((t.start or start) - start).total_seconds() + np.arange(len(values)) * t.step
        else:
            rows = [list(r.values()) for r in _rows(t.file)]
            time_s = np.array([seconds(r[0]) for r in rows])
            values = np.array([float(r[1]) for r in rows])
        values = values * scale / (values.max() if t.normalize == "peak" else 1)
        period = 2 * time_s[-1] - time_s[-2] - time_s[0] if t.outside == "repeat" else None
        return Trace(time_s, values[:, None], None, period, t.outside == "zero")

    pv = _rows(s.solar.inverters)
    for name, kw in zip(network.loads.names, network.loads.kw * s.solar.penetration, strict=True):
        if kw > 0:
            pv.append({"id": f"pv_{name}", "at_load": name, "kw": kw, "kva": 1.1 * kw})
    inverters = Inverters(*head(pv), col(pv, "kw"), col(pv, "kva"))
    b = _rows(s.battery.units)
    initial = col(b, "initial_kwh", col(b, "kwh") / 2)
    batteries = Batteries(
        *head(b), col(b, "kw"), col(b, "kwh"), initial, col(b, "final_kwh", initial),
        col(b, "reserve_kwh", 0), col(b, "charge_efficiency", 0.95), col(b, "discharge_efficiency", 0.95),
    )
    ev = [r for r in _rows(s.ev.sessions) if seconds(r["departure"]) > 0 and seconds(r["arrival"]) < timeline.end_s]
    ev.sort(key=lambda r: seconds(r["arrival"]))
    come, go = (np.array([seconds(r[k]) for r in ev]) for k in ("arrival", "departure"))
    unplug = np.array([seconds(r.get("unplug") or r["departure"]) for r in ev])
    top = col(ev, "max_kw", s.ev.max_kw)
    sessions = Sessions(
        *head(ev), come, go, col(ev, "energy_kwh") * np.minimum(go / (go - come), 1), top,
        col(ev, "min_kw", s.ev.min_kw), unplug, col(ev, "draw_kw", top),
    )
    load, solar = trace(s.load.trace, s.load.scale), trace(s.solar.trace)
    known = {}
    for name, f, own, k in (("load", s.load.forecast, load, s.load.scale), ("solar", s.solar.forecast, solar, 1)):
        if f:
            known[name] = own if f.perfect else trace(f, k)
            known["perfect"] = known.get("perfect", False) or f.perfect
    if s.load.target:
        known["target_kw"] = trace(s.load.target)
    if past := _rows(s.ev.history):
        a = [datetime.fromisoformat(r["arrival"]) for r in past]
        known.update(
            history_arrival_s=np.array([t.hour * 3600.0 + t.minute * 60 + t.second for t in a]),
            history_stay_s=np.array([seconds(r["departure"]) - seconds(r["arrival"]) for r in past]),
            history_kwh=col(past, "delivered_energy (kWh)", col(past, "energy_kwh")),
            history_days=(max(a).date() - min(a).date()).days + 1.0,
        )
    grid = Grid(network, tuple(sites), inverters, batteries, s.feeder.voltage_limits_pu, timeline)
    foresight = Foresight(expected_kwh_per_day=s.ev.expected_kwh_per_day, **known)
    return Case(Path(path), s, World(script, grid, load, solar, sessions), foresight)
