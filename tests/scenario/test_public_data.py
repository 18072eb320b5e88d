"""Every public feeder and recording, against pandas, pvlib and OpenDSSDirect.py, and in a run."""

import shutil

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from pvlib import iotools

import gridloop
from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop.scenario.inspection import inspect_sessions, inspect_trace
from gridloop.scenario.starter import write_starter
from support.scenarios import FEEDER, HEAD, write


def indexed(column, zone=None, **options):
    def read(path):
        series = pd.read_csv(path, index_col=0, parse_dates=True, **options)[column]
        return series.tz_localize(zone) if zone else series

    return read


def untimed(step):
    def read(path):
        values = np.loadtxt(path)
        return pd.Series(values, pd.date_range("2020", periods=len(values), freq=step, tz="UTC"))

    return read


GHI, PSP = "Global Horiz (platform) [W/m^2]", "Global PSP [W/m^2]"
START = "2020-01-01T00:00:00Z"
RECORDINGS = {
    "load/epri/1wk-15min-loadshape.csv": (untimed("15min"), {"step": "15min", "start": START}),
    "solar/epri/1-day-1-s-Solar-2.csv": (untimed("1s"), {"step": "1s", "start": START}),
    "load/lbnl/test_kw.csv": (
        indexed(1, "America/Los_Angeles", header=None),
        {"timezone": "America/Los_Angeles"},
    ),
    "load/ausgrid/data_2011-2012.csv": (
        indexed("GC", "+10:00"),
        {"column": "GC", "timezone": "+10:00"},
    ),
    "solar/pvanalytics/serf_east_1min_ac_power.csv": (indexed("ac_power__752"), {}),
    "solar/pvanalytics/irradiance_RMIS_NREL.csv": (
        indexed("irradiance_ghi__7981", "MST"),
        {"column": "irradiance_ghi__7981", "timezone": "MST"},
    ),
    "solar/pvlib/surfrad-slv16001.dat": (
        lambda path: pd.Series(
            np.loadtxt(path, skiprows=2)[:, 8],
            pd.date_range("2016", periods=1440, freq="min", tz="UTC"),
        ),
        {"column": "dw_solar"},
    ),
    "solar/pvlib/midc_20181014.txt": (lambda path: iotools.read_midc(path)[PSP], {"column": PSP}),
    "solar/pvlib/midc_raw_20181018.txt": (
        lambda path: iotools.read_midc(path, raw_data=True)[GHI],
        {"column": GHI},
    ),
}
MASTERS = [
    "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee/34Bus/ieee34Mod1.dss",
    "ieee/34Bus/ieee34Mod2.dss",
    "ieee/37Bus/ieee37.dss",
    "ieee/123Bus/IEEE123Master.dss",
    "ieee/8500-Node/Master.dss",
    "ieee/8500-Node/Master-unbal.dss",
    "ieee/LVTestCase/Master.dss",
    "epri/ckt5/Master_ckt5.dss",
]
PLAIN = {"control.loads": "uncontrolled", "control.voltage": "off"}


def village(folder):
    write(folder, "feeder.dss", FEEDER)
    return write(folder, "s.toml", HEAD)


@pytest.mark.parametrize("name", RECORDINGS)
def test_recordings(shared, tmp_path, name):
    path, (read, keys) = shared / "data" / name, RECORDINGS[name]
    series, kind = read(path), name.partition("/")[0]
    found = inspect_trace(path, **{k: v for k, v in keys.items() if k in ("column", "timezone")})
    assert (found["samples"], found["missing"]) == (len(series), series.isna().sum())
    assert found["mean"] == pytest.approx(series.mean(), rel=1e-12)

    trace = {"file": path, "normalize": "peak", "max_gap": "30d", **keys}
    overrides = {f"{kind}.trace": trace, "solar.penetration": 0.5, **PLAIN}
    whole = {"time.start": series.index[0].isoformat(), "time.step": "1s"}
    whole["time.duration"] = (series.index[-1] - series.index[0]).to_pytimedelta()
    scenario = village(tmp_path)
    world = build_case(read_scenario(scenario, overrides | whole), scenario).world
    expected = (series.clip(lower=0) / series.max()).interpolate("time", limit_direction="both")
    time_s = (series.index - series.index[0]).total_seconds().to_numpy()
    np.testing.assert_allclose(getattr(world, kind).at(time_s)[:, 0], expected, atol=1e-12)

    overrides |= {"time.start": series.idxmax().isoformat(), "time.duration": "30min"}
    run = gridloop.run(scenario, tmp_path / "run", overrides=overrides, direct=True)
    assert run.table("inputs")[kind][0].as_py() == pytest.approx(1)


@pytest.mark.parametrize("site", ["jpl", "caltech"])
def test_sessions(shared, tmp_path, site):
    path = shared / f"data/ev/acn/{site}-2019.csv.gz"
    frame = pd.read_csv(path, parse_dates=["arrival", "departure"])
    kwh, stay = frame["delivered_energy (kWh)"], frame.departure - frame.arrival
    found = inspect_sessions(path)
    assert (found["sessions"], found["rejected"]) == (len(frame), 0)
    assert found["energy_kwh"] == pytest.approx(kwh.sum())

    keys = {"ev.sessions": path, "ev.history": path, "ev.day": "2019-06-04", **PLAIN}
    keys |= {"time.duration": "24h"}
    scenario = village(tmp_path)
    known = build_case(read_scenario(scenario, keys), scenario).foresight
    clock = frame.arrival - frame.arrival.dt.normalize()
    np.testing.assert_array_equal(known.history_arrival_s, clock.dt.total_seconds())
    np.testing.assert_array_equal(known.history_stay_s, stay.dt.total_seconds())

    midnight = pd.Timestamp("2019-06-04T00:00-07:00")
    share = ((frame.departure - midnight) / stay).clip(0, 1)
    asked = (kwh * share)[frame.arrival < midnight + pd.Timedelta("24h")].sum()
    run = gridloop.run(
        scenario, tmp_path / "run", overrides=keys | {"time.step": "1min"}, direct=True
    )
    assert run.summary["ev_requested_kwh"] == pytest.approx(asked, rel=1e-6)


@pytest.mark.parametrize("master", MASTERS)
def test_feeders(shared, tmp_path, master):
    path = shared / "data/feeders" / master
    found = write_starter(str(path), tmp_path / "s.toml", None, force=False)
    nodes, loads = independent_counts(path, tmp_path)
    assert (found["nodes"], found["loads"], found["converged"]) == (nodes, loads, True)
    keys = {"time.duration": "10min", **PLAIN}
    run = gridloop.run(tmp_path / "s.toml", tmp_path / "run", overrides=keys, direct=True)
    assert run.summary["status"] == "completed"


def independent_counts(master, scratch):
    """Compile a copy whose files answer to any letter case."""
    root = shutil.copytree(master.parents[1], scratch / "copy", copy_function=shutil.copyfile)
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss(f'set datapath="{root}"')
    dss(f'redirect "{root / master.parent.name / master.name}"')
    dss("makebuslist")
    return dss.Circuit.NumNodes(), dss.Loads.Count()
