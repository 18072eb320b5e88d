import json

from typer.testing import CliRunner

import gridloop
from gridloop.cli.app import app
from support.scenarios import FEEDER, refusal, write


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


def test_inspect_feeder(tmp_path):
    path = write(tmp_path, "a.dss", FEEDER)
    found = json.loads(command("inspect", "feeder", path, "--json"))
    assert (found["nodes"], found["loads"], found["converged"]) == (12, 3, True)
    assert "converged" in command("inspect", "feeder", path)


def test_inspect_trace(tmp_path):
    path = write(tmp_path, "a.csv", "t,a,b\n01/02/2021 00:00,1,x\n01/02/2021 00:10,2,5\n")
    words = ["inspect", "trace", path, "--column", "b", "--missing", "x"]
    found = json.loads(command(*words, "--json", "--dayfirst", "--timezone", "Asia/Tokyo"))
    assert found["start"] == "2021-02-01T00:00:00+09:00"
    assert [found[key] for key in ("samples", "step_s", "mean", "missing")] == [2, 600, 5, 1]
    assert "2021-01-02T00:10:00\n" in command(*words, "--monthfirst")


def test_inspect_sessions(tmp_path):
    path = write(tmp_path, "a.csv", "in,out,e\n18:05,06:10,4\n08:00,09:00,2.5\n")
    words = ["inspect", "sessions", path, "--arrival", "in", "--departure", "out", "--energy", "e"]
    found = json.loads(command(*words, "--json"))
    assert (found["sessions"], found["energy_kwh"], found["rejected"]) == (1, 2.5, 1)
    assert 'row 2: departure "06:10" is before arrival "18:05"' in command(*words)


def test_init_writes_a_scenario_that_runs_and_replaces_nothing(tmp_path):
    model = write(tmp_path, "my 'grid' {1}/Master.dss", FEEDER)
    scenario = tmp_path / "study" / "first.toml"
    command("init", model, "-o", scenario)
    summary = gridloop.run(
        scenario, tmp_path / "run", overrides={"time.step": "30min"}, direct=True
    ).summary
    assert summary["solar_available_kwh"] > 0 and summary["ev_delivered_kwh"] > 0
    assert "--force" in refusal(command, "init", model, "-o", scenario)
    assert "exists" in refusal(command, "init", model, "-o", model, "--force")
    assert model.read_text() == FEEDER
