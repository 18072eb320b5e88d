import html
import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

import gridloop
from gridloop.cli.app import app
from gridloop.reporting import write_report
from gridloop_federates.record import format as fmt
from support.console import recorded, two_feeders, village
from support.scenarios import refusal


class Report:
    def __init__(self, path):
        page = path.read_text("utf-8")
        data = re.search(r'id="plot-data"[^>]*>(.*?)</script>', page)
        self.body = page.partition("<body>")[2].partition("<script")[0]
        titles = re.findall(r"<figcaption><b>(.*?)</b>", self.body)
        self.plots = dict(zip(titles, json.loads(data[1]) if data else [], strict=True))
        self.sections = dict(re.findall(r'<section id="(\w+)">(.*?)</section>', self.body, re.S))

    def text(self, section):
        return html.unescape(" ".join(re.sub("<.*?>", " ", self.sections[section]).split()))

    def rows(self, section):
        rows = re.findall("<tr>(<td.*?)</tr>", self.sections[section])
        return [[html.unescape(c) for c in re.findall("<td.*?>(.*?)</td>", row)] for row in rows]


def report_on(run, **options):
    return Report(
        write_report([run.folder], run.folder / "report.html", **{"bound": False} | options)
    )


def test_the_verdict_comes_first_and_agrees_with_the_record(tmp_path):
    expected = {"expect.tap_steps.max": 99, "expect.cars_short.max": 0}
    run = recorded(tmp_path, expected | {"load.forecast.perfect": True})
    report, summary = report_on(run), run.summary
    assert list(report.sections) == ["verdict", "plots", "nodes", "loading", "cars", "events"]
    for words in (
        f"1 expectation missed; {summary['node_minutes_outside']:,.0f} node-minutes outside",
        "1 of 2 cars left short, by 7.0 kWh",
        "cars_short is 1; expected at most 0",
        "synthetic",
        "perfect forecast",
    ):
        assert words in report.text("verdict")
    assert ["Lowest voltage, pu", f"{summary['voltage_min_pu']:.4f}"] in report.rows("verdict")
    assert [row[0] for row in report.rows("nodes")] == [n["node"] for n in summary["worst_nodes"]]
    stay = ["2021-06-15 11:30", "2021-06-15 12:30", "14.00", "7.00", "stay too short"]
    assert report.rows("cars") == [["<i>hasty</i>", *stay]]
    assert report.plots["Head power"]["data"][0]["x"][0].startswith("2021-06-15T11:00:00")


def test_a_long_run_is_binned_without_losing_its_extremes(tmp_path):
    run = recorded(
        tmp_path, {"time.step": "2s", "feeder.voltage_limits_pu": [0.9, 1.1], "ev": None}
    )
    report = report_on(run)
    lowest, highest = (trace["y"] for trace in report.plots["Voltage"]["data"])
    assert len(lowest) == 900
    assert min(lowest) == pytest.approx(run.summary["voltage_min_pu"], abs=6e-5)
    assert max(highest) == pytest.approx(run.summary["voltage_max_pu"], abs=6e-5)
    assert "Within limits" in report.text("verdict")
    assert "came closest" in report.text("nodes")


def test_thinned_stopped_killed_and_empty_records_say_so(tmp_path):
    run = recorded(tmp_path, {"record.every": "10min"})
    assert "one step every 10 min" in report_on(run).text("verdict")
    path = run.folder / fmt.SUMMARY
    path.write_text(json.dumps(run.summary | {"status": "stopped", "steps": 30}))
    assert "stopped after 30 min of 2 h" in report_on(run).text("verdict")
    manifest = json.loads((run.folder / fmt.MANIFEST).read_text())
    manifest["layout"]["steps"] = None
    (run.folder / fmt.MANIFEST).write_text(json.dumps(manifest))
    assert "stopped" not in report_on(run).text("verdict")  # that is how an endless run ends
    path.unlink()
    assert "killed" in report_on(run).text("verdict")
    (run.folder / fmt.STEPS).write_bytes((run.folder / fmt.STEPS).read_bytes()[:2000])
    assert report_on(run, bound=True).plots == {}


def test_sampled_steps_lie_above_their_convex_bound(tmp_path):
    keys = {"feeder.model": "sce56", "feeder.voltage_limits_pu": None, "ev": None}
    run = recorded(tmp_path, keys | {"solar.inverters": None})
    rows = report_on(run, bound=None).rows("bound")
    loss, curtailed, bound, distance = np.array([row[1:5] for row in rows], float).T
    np.testing.assert_allclose(
        loss, run.table("plant")["loss_kw"].take([15, 45, 74, 104]), rtol=0.01
    )
    np.testing.assert_allclose(distance, loss + curtailed - bound, atol=0.02)
    assert (distance > 0).all()


def test_several_feeders_are_added_up(tmp_path):
    run = gridloop.run(two_feeders(tmp_path), tmp_path / "run", direct=True)
    report = report_on(run)
    drawn = report.plots["Head power"]["data"][0]["y"]
    np.testing.assert_allclose(drawn, run.table("head")["kw"], atol=1e-3)
    assert [row[0] for row in report.rows("cars")] == ["east: <i>hasty</i>", "west: <i>hasty</i>"]
    assert "east west" in report.text("feeders")


def test_bad_input_is_refused_and_nothing_is_overwritten(tmp_path):
    run = recorded(tmp_path, {"time.duration": "2min"})
    assert "not a run record" in refusal(write_report, [tmp_path], tmp_path / "a.html")
    assert "one label" in refusal(write_report, [run.folder], tmp_path / "a.html", ["a", "b"])
    assert ".html" in refusal(write_report, [run.folder], run.folder / fmt.SUMMARY)
    below_a_file = run.folder / fmt.SUMMARY / "a.html"
    assert "cannot be written" in refusal(write_report, [run.folder], below_a_file, bound=False)
    assert run.summary["steps"] == 2


def compare(scenario, *words):
    out = scenario.parent / "comparison"
    return CliRunner().invoke(app, ["compare", str(scenario), "-o", str(out), "--no-bound", *words])


def test_compare_sets_the_scenario_beside_two_baselines(tmp_path):
    result = compare(village(tmp_path), "--set=control.voltage=local", "--set=time.speed=1")
    assert result.exit_code == 0
    assert re.search(r"no control +IEEE 1547 +uncontrolled \+ local", result.stdout)
    names = ("no-control", "ieee-1547", "uncontrolled-local")
    runs = [gridloop.Run(tmp_path / "comparison" / name) for name in names]
    assert [run.record.manifest.voltage for run in runs] == ["off", "ieee1547", "local"]
    kvarh = [f"{run.summary['inverter_kvarh']:,.0f}" for run in runs]
    rows = Report(tmp_path / "comparison" / "report.html").rows("verdict")
    assert next(row[1::2] for row in rows if "kvarh" in row[0]) == kvarh[::2]


def test_compare_pairs_the_named_modes_on_every_feeder(tmp_path):
    scenario = two_feeders(tmp_path)
    scenario.write_text(scenario.read_text() + 'control.voltage = "local"\n')
    result = compare(scenario, "--loads=static", "--voltage=off,ieee1547", "--json")
    assert list(json.loads(result.stdout)["runs"]) == ["static + off", "static + ieee1547"]
    records = gridloop.Run(tmp_path / "comparison" / "static-off").records
    assert {(r.manifest.loads, r.manifest.voltage) for r in records} == {("static", "off")}


@pytest.mark.parametrize(
    ("word", "hint"), [("--voltage=off,locl", "local"), ("--set=time.duration=forever", "no end")]
)
def test_compare_refuses_before_the_first_run(tmp_path, word, hint):
    error = compare(village(tmp_path), word).exception
    assert isinstance(error, gridloop.InputError) and hint in str(error)
    assert not (tmp_path / "comparison").exists()
