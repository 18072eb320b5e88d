"""Runs a small model that is given as text, and compares a run with OpenDSS's own time series."""

import numpy as np
import pytest

import gridloop
from support.random_models import OpenDSS

LINE = "length=1 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2"
SOURCE = "clear\nnew circuit.one basekv=12.47 bus1=head\n"
SITE = f"{SOURCE}new line.main head end {LINE}\nnew load.site bus1=end kv=12.47 kw=100 pf=1\n"
DAY = {"time.duration": "24h", "time.step": "6h"}


def scenario_of(folder, model, keys=None):
    """Write the model and a scenario of a minute. Return the scenario's path and overrides."""
    bases = "" if "voltagebases" in model else "\nset voltagebases=[12.47]\ncalcv\n"
    (folder / "master.dss").write_text(model + bases)
    (folder / "scenario.toml").write_text(
        '[feeder]\nmodel = "master.dss"\n[control]\nvoltage = "off"\nloads = "uncontrolled"\n'
        '[time]\nstart = 2024-01-01T00:00:00Z\nduration = "1min"\nstep = "10s"\n'
    )
    return folder / "scenario.toml", keys


def run_model(folder, model, keys=None):
    path, keys = scenario_of(folder, model, keys)
    return gridloop.run(path, folder / "out", keys, direct=True, overwrite=True)


def column(run, table, name):
    return run.table(table)[name].to_numpy()


def texts(run, kind):
    return [(event.time_s, event.text) for event in run.events() if event.kind == kind]


def assert_equals_opendss(run, master, mode, start_s=0.0, rel=1e-4):
    """Compare the head, the taps and every PVSystem and Storage element at each step."""
    layout, theirs = run.record.layout, OpenDSS(master, solve=False)
    dss, head = theirs.dss, []
    names = [f"pvsystem.{name}" for name in dss.PVsystems.AllNames() if name != "NONE"]
    names += [f"storage.{name}" for name in dss.Storages.AllNames() if name != "NONE"]
    devices, taps = [], []
    for _ in theirs.series(mode, layout.step_s, layout.steps, start_s):
        head.append(theirs.head_kva())
        devices.append([theirs.drawn_kva(name) for name in names])
        taps.append([control.TapNumber() for control in dss.RegControls])
    tolerance, steps = rel * np.abs(head).max(), len(head)
    hunts_at = [event.step for event in run.events() if event.kind == "hunting"]
    assert steps == min(hunts_at, default=layout.steps)

    def ours(table, name):
        return column(run, table, name)[:steps]

    assert ours("head", "kw") + 1j * ours("head", "kvar") == pytest.approx(
        np.array(head), abs=tolerance
    )
    for name, kva in zip(names, np.array(devices).T, strict=True):
        kind, _, short = name.partition(".")
        assert ours("device_kw", short) == pytest.approx(kva.real, abs=tolerance), name
        if kind == "pvsystem":
            assert ours("device_kvar", short) == pytest.approx(kva.imag, abs=tolerance), name
    for name, positions in zip(layout.regulators, np.array(taps).T, strict=True):
        assert ours("taps", name).tolist() == positions.tolist()
