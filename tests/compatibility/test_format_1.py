"""A scenario and a run record of format 1. They must open, whole, in every later release."""

import json
from pathlib import Path

import numpy as np
import pytest

import gridloop
from support.loop import values

RECORD = Path(__file__).parent / "format-1"
COLUMNS = {
    "voltage_pu": 16,
    "device_kw": 10,
    "device_kvar": 10,
    "taps": 1,
    "head": 2,
    "inputs": 2,
    "available_kw": 3,
    "battery_kwh": 1,
    "plan": 2,
    "plant": 3,
    "loop": 3,
}


def test_the_record_opens_whole():
    run, stored = gridloop.Run(RECORD), json.loads((RECORD / "summary.json").read_text())
    assert run.summary == stored and run.passed
    for name, columns in COLUMNS.items():
        assert values(run, name).shape == (24, columns), name
    assert run.table("head")["time"][1].as_py().isoformat() == "2025-06-20T12:05:00+02:00"
    assert values(run, "head")[:, 0].max() == stored["head_peak_kw"]
    assert sum(stay.delivered_kwh for stay in run.sessions()) == pytest.approx(
        stored["ev_delivered_kwh"]
    )
    assert {"scripted", "fallback"} <= {event.kind for event in run.events()}


def test_the_record_replays_and_is_told_how_it_differs(tmp_path, caplog):
    again = gridloop.replay(RECORD, tmp_path / "again")
    stored, now = (values(run, "voltage_pu") for run in (gridloop.Run(RECORD), again))
    said = (tmp_path / "again" / "difference.txt").read_text()
    assert f"by up to {np.abs(now - stored).max():.2g} pu" in said
    assert "earlier gridloop" in said and said.strip() in caplog.text
    # Only its first step and those of its fallback had inverters that were off their curves.
    assert np.median(np.abs(now - stored).max(axis=1)) < 1e-4


def test_the_scenario_runs(tmp_path):
    scenario = RECORD / "inputs/scenario.toml"
    run = gridloop.run(scenario, tmp_path / "run", {"time.speed": "max"}, direct=True)
    np.testing.assert_allclose(values(run, "inputs"), values(gridloop.Run(RECORD), "inputs"))
    assert run.passed
