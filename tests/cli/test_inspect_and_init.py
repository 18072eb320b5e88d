import json

import numpy as np
import pytest
from typer.testing import CliRunner

import gridloop
from gridloop.cli.app import app
from gridloop.scenario import trace_plot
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


def test_inspect_trace_says_where_each_fact_was_learnt(tmp_path):
    rows = "".join(f"2021-06-15 0{h}:00,{way},{h % 3}\n" for h in range(6) for way in ("in", "out"))
    path = write(tmp_path, "a.csv", "Unit,kWh\n\nEnd (UTC),Way,Value\n" + rows)
    words = ["inspect", "trace", path, "--where", "Way=in"]
    found = json.loads(command(*words, "--json"))
    assert [(found[key], found[f"{key}_from"]) for key in ("interval", "zone", "unit")] == [
        ("the energy of the 1h that ends at its time", 'its header "End (UTC)"'),
        ("UTC", "its header"),
        ("kWh", "the lines above its header"),
    ]
    assert "the mean of the 1h that starts" in command(*words, "--stamp", "start", "--unit", "W")
    assert "'instant'" in refusal(command, *words, "--stamp", "middle")
    assert "NAME=CELL" in refusal(command, *words, "--where", "in")


def test_the_plot_shows_a_running_total_as_power(tmp_path, monkeypatch):
    from plotly.graph_objects import Figure

    drawn, to_html = [], Figure.to_html
    monkeypatch.setattr(Figure, "to_html", lambda f, **keys: drawn.append(f) or to_html(f, **keys))
    rows = "".join(f"2021-06-15T0{h}:00+02:00,{90 + h * h}\n" for h in range(4))
    path = write(tmp_path, "a.html", "time,<b>Total yield (kWh)\n" + rows)
    command("inspect", "trace", path, "--plot", tmp_path / "plot.html")
    (plot,) = drawn
    assert list(plot.data[0].y) == [1, 3, 5, 5] and plot.layout.yaxis.title.text == "kW"
    assert str(plot.data[0].x[0]).startswith("2021-06-15T00:00")
    assert "<b>" not in plot.layout.title.text and (tmp_path / "plot.html").stat().st_size > 1e6
    assert "is the recording" in refusal(command, "inspect", "trace", path, "--plot", path)
    assert ".html" in refusal(command, "inspect", "trace", path, "--plot", tmp_path / "a.png")


def test_a_thinned_plot_keeps_its_peaks_and_gaps():
    values, time_us = np.zeros(100_000), np.arange(100_000)
    values[[12_345, 77_777]], time_us[50_000:] = (9, -4), time_us[50_000:] + 500
    shown_us, shown = trace_plot._outline(time_us, values, gap_us=1.5)
    assert len(shown) < 21_000 and (np.nanmax(shown), np.nanmin(shown)) == (9, -4)
    assert shown_us[np.isnan(shown)].tolist() == [49_999]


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


UNLIKE_SHAPES = """\
New Loadshape.a npts=3 sinterval=100003 mult=[1 0.5 0.2]
New Loadshape.b npts=2 sinterval=500000003 mult=[1 0.5]
New Loadshape.c npts=2 sinterval=70001 mult=[1 0.5]
Edit Load.shop yearly=a
Edit Load.barn yearly=b
Edit Load.home yearly=c
"""


@pytest.mark.parametrize(
    ("more", "without"),
    [(UNLIKE_SHAPES, "load shapes"), ("BatchEdit Load..* kw=0\n", None)],
    ids=["shapes that do not fit together", "no load"],
)
def test_init_leaves_out_what_a_run_would_refuse(tmp_path, more, without):
    scenario = tmp_path / "first.toml"
    command("init", write(tmp_path, "a.dss", FEEDER + more), "-o", scenario)
    assert "No problems found" in command("check", scenario)
    remark = scenario.read_text().partition("\n")[0]
    assert without in remark if without else "without" not in remark
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.dss", "first.toml"]


def test_init_writes_nothing_if_no_scenario_would_run(tmp_path):
    model = write(tmp_path, "a.dss", FEEDER + "New PVSystem.time bus1=tee kv=12.47 pmpp=5 kva=6\n")
    assert '"time"' in refusal(command, "init", model, "-o", tmp_path / "first.toml")
    assert [file.name for file in tmp_path.iterdir()] == ["a.dss"]


@pytest.mark.parametrize(
    "line",
    ["a." * 900 + "a = 1", f"[{'a.' * 900}a]", "a = " + "[" * 900 + "]" * 900],
    ids=["key", "table", "list"],
)
def test_check_refuses_a_scenario_that_is_nested_too_deeply(tmp_path, line):
    assert "nested too deeply" in refusal(command, "check", write(tmp_path, "a.toml", line))
    shallow = write(tmp_path, "b.toml", "format = 1")
    assert "nested too deeply" in refusal(command, "check", shallow, "--set", "a." * 900 + "a=1")
