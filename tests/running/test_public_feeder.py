"""The IEEE 123-node feeder on a recorded cloudy day, at ten-second steps."""

import csv

import numpy as np
import opendssdirect
import pytest

import gridloop
from support.loop import values

COARSE = {"time.step": "10s"}


@pytest.fixture(scope="module")
def case(shared):
    return shared / "cases/ieee123-cloudy"


@pytest.fixture(scope="module")
def uncontrolled(case, tmp_path_factory):
    modes = {"control.loads": "uncontrolled", "control.voltage": "off"}
    folder = tmp_path_factory.mktemp("run")
    return gridloop.run(case / "scenario.toml", folder, COARSE | modes, direct=True)


@pytest.mark.xdist_group("ieee123")
def test_no_control_agrees_with_bare_opendss(uncontrolled):
    summary = uncontrolled.summary
    assert summary["node_minutes_outside"] == pytest.approx(288, rel=0.05)
    assert summary["tap_steps"] == pytest.approx(1133, rel=0.05)
    assert summary["voltage_max_pu"] == pytest.approx(1.0755, abs=5e-4)
    assert summary["solar_available_kwh"] == pytest.approx(27648, rel=1e-3)


@pytest.mark.xdist_group("ieee123")
def test_recorded_voltages_are_a_fresh_solve_of_recorded_powers_and_taps(
    uncontrolled, case, shared
):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Command(f'redirect "{shared}/data/feeders/ieee/123Bus/IEEE123Master.dss"')
    for name in ("inverters.csv", "sessions.csv"):
        for row in csv.DictReader((case / name).read_text().splitlines()):
            dss.Loads.Name(row["at_load"])
            place = f"bus1={dss.CktElement.BusNames()[0]} phases={dss.Loads.Phases()}"
            place += f" kv={dss.Loads.kV()} conn={'delta' if dss.Loads.IsDelta() else 'wye'}"
            dss.Command(f"new load.{row['id']} {place} status=fixed vminpu=0.1 vmaxpu=9")
    tables = {n: uncontrolled.table(n) for n in ("device_kw", "taps", "inputs", "voltage_pu")}
    for step in np.random.default_rng(0).integers(8640, size=12):
        row = {
            name: table.slice(step, 1).drop("time").to_pylist()[0] for name, table in tables.items()
        }
        dss.Commands([f"load.{name}.kw={kw} kvar=0" for name, kw in row["device_kw"].items()])
        dss.Commands([f"regcontrol.{name}.tapnum={tap}" for name, tap in row["taps"].items()])
        dss.Commands(f"set loadmult={row['inputs']['load']} controlmode=off tolerance=1e-8\nsolve")
        recorded = [row["voltage_pu"][node] for node in dss.Circuit.AllNodeNames()]
        np.testing.assert_allclose(recorded, dss.Circuit.AllBusMagPu(), atol=3e-5)


@pytest.mark.xdist_group("ieee123")
def test_control_serves_every_car_with_flatter_load_and_fewer_violations(
    uncontrolled, case, tmp_path
):
    modes = {"control.loads": "flatten", "control.voltage": "ieee1547"}
    run = gridloop.run(case / "scenario.toml", tmp_path / "run", COARSE | modes, direct=True)
    drawn_kwh = values(run, "device_kw")[:, 91:].sum(axis=0, dtype=float) * 10 / 3600
    rows = csv.DictReader((case / "sessions.csv").read_text().splitlines())
    asked = {row["id"]: float(row["energy_kwh"]) for row in rows}
    np.testing.assert_allclose(
        drawn_kwh, [asked[i] for i in run.record.layout.chargers.ids], atol=0.01
    )
    for figure in ("net_load_std_kw", "node_minutes_outside"):
        assert run.summary[figure] < 0.9 * uncontrolled.summary[figure]
