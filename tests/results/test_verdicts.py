"""A run that went wrong never reads as one that went well."""

import json
import shutil
from concurrent.futures import Future

import numpy as np
import pytest

import gridloop
from gridloop.results.expectations import judge, read_expectations
from gridloop.results.faults import faults_of
from gridloop_controller.base.planning import InlineWorker
from gridloop_controller.loads.planner import LoadPlanner
from gridloop_federates.loop import direct
from gridloop_federates.record.figures import FIGURES, figure_of
from gridloop_federates.record.summary import PlanTotals
from support.loop import assert_same_numbers, command, lab, values

COLLAPSE = """
[[events]]
kind = "load_step"
at = "2min"
factor = 60
[[events]]
kind = "inverter_trip"
at = "0s"
"""
SHORT = {"time.duration": "40min"}
HEALTHY = {"expect.node_minutes_outside": {"max": 0}, "expect.voltage_min_pu": {"min": 0.9}}


def run(folder, extra="", keys=None):
    return gridloop.run(lab(folder, extra), folder / "run", SHORT | (keys or {}), direct=True)


def collapsing(folder, extra=""):
    path = lab(folder, COLLAPSE + extra)
    model = (folder / "lab.dss").read_text()
    (folder / "lab.dss").write_text(model + "batchedit load..* vminpu=0 vlowpu=0\n")
    return path


def test_a_collapsed_feeder_fails_although_it_meets_its_bounds(tmp_path):
    made = gridloop.run(collapsing(tmp_path), tmp_path / "run", SHORT | HEALTHY, direct=True)
    assert made.summary["steps_not_converged"] == 38
    assert [verdict.passed for verdict in made.bounds] == [True, True]
    assert not made.passed and [fault.figure for fault in made.faults] == ["steps_not_converged"]
    assert 'failures="1"' in (made.folder / "junit.xml").read_text()


@pytest.mark.parametrize(
    ("expect", "status"),
    [("", 1), ("[expect]\nsteps_not_converged = { max = 178 }", 0)],
)
def test_the_command_says_why_unless_that_is_expected(tmp_path, expect, status):
    done = command("run", collapsing(tmp_path, expect), "-o", tmp_path / "run", "--direct")
    assert done.returncode == status, done.stderr
    assert ("178 of 180 steps have no solution" in done.stderr) == bool(status)


@pytest.mark.parametrize(
    ("event", "passes"),
    [
        ('kind = "link_outage"\nat = "0s"', False),
        ('kind = "link_loss"\nat = "0s"\nfraction = 1', False),
        ('kind = "link_delay"\nat = "0s"\ndelay = "10min"', False),
        ('kind = "link_outage"\nat = "10min"', True),
        ('kind = "link_outage"\nat = "0s"\n[expect]\nfallback_steps = { max = 39 }', True),
    ],
)
def test_a_controller_with_no_effect_fails_the_run(tmp_path, event, passes):
    made = run(tmp_path, f"[[events]]\n{event}\n")
    assert made.summary["fallback_steps"] > 20 and made.passed == passes
    assert ["no effect" in fault.text for fault in made.faults] == ([] if passes else [True])


def test_a_planner_that_never_works_fails_the_run_and_leaves_its_traceback(tmp_path, monkeypatch):
    def broken(self, request):
        raise NameError("no such name")

    monkeypatch.setattr(LoadPlanner, "__call__", broken)
    keys = {"control.voltage": "coordinated", "control.opf.objective": "loss"}
    made = run(tmp_path, keys=keys)  # the other planner's many good plans must not hide it
    planners = made.summary["planners"]
    assert planners["loads"]["adopted"] == 0 < planners["loads"]["failed"]
    assert planners["voltage"]["adopted"] > 30 and not made.passed
    (alarm,) = [e for e in made.events() if e.data.get("key") == "plan_failed:flatten"]
    assert "NameError" in alarm.data["traceback"] and "in broken" in alarm.data["traceback"]


@pytest.mark.parametrize(("failed", "faults"), [(3, []), (4, ["plans_failed"])])
def test_a_planner_that_mostly_fails_is_a_fault(failed, faults):
    planners = {"loads": {"adopted": 3, "late": 0, "failed": failed}}
    summary = {"steps": 9, "planners": planners, "plans_failed": failed}
    assert [fault.figure for fault in faults_of(summary)] == faults


@pytest.mark.parametrize(
    ("pu", "passes"), [(0.94, False), (0.95, True), (1.0, True), (1.01, False), (None, False)]
)
def test_a_figure_must_be_measured_and_within_both_bounds(tmp_path, pu, passes):
    wanted = read_expectations({"voltage_min_pu": {"min": 0.95, "max": 1}}, tmp_path)
    assert [verdict.passed for verdict in judge(wanted, {"voltage_min_pu": pu})] == [passes]


def test_plans_are_counted(tmp_path, monkeypatch):
    class SlowOnce(InlineWorker):
        calls = 0

        def submit(self, request):
            self.calls += 1
            future = super().submit(request)
            if self.calls == 2:
                looks = iter([False, False])
                future.done = lambda: next(looks, Future.done(future))
            return future

    monkeypatch.setattr(direct, "InlineWorker", SlowOnce)
    made = run(tmp_path)
    assert [made.summary[f"plans_{what}"] for what in ("adopted", "late", "failed")] == [4, 1, 0]
    assert made.passed
    simulated = [name for name in FIGURES if not name.startswith("equipment_")]
    assert all(figure_of(made.summary, name) is not None for name in simulated)


def test_plans_add_up_over_a_restart():
    totals = PlanTotals()
    for told in [(1, 0, 0), (3, 1, 0), (3, 1, 0), (0, 0, 0), (2, 0, 1)]:
        totals.update({"loads": told})
    assert totals.figures()["planners"] == {"loads": {"adopted": 5, "late": 1, "failed": 1}}


VANDAL = """
import numpy as np
class Vandal:
    def __init__(self, grid, harm, notes):
        self.harm, self.count = harm, len(grid.inverters)
        self.kvar = np.zeros(self.count)
        if harm:
            notes.clear()
            grid.inverters.kva[:] = grid.inverters.kw[:] = grid.network.loads.kw[:] = 1
    def step(self, m):
        if self.harm:
            m.head_kw = 0.0
            for array in (m.voltage_pu, m.taps, m.inverter_kw, m.car_kw, m.car_remaining_kwh,
                          m.battery_kwh, m.inverter_online, m.cars.max_kw, m.cars.energy_kwh):
                array[:] = 0
        return self.kvar, np.full(self.count, 1e3)
"""


def test_a_users_class_cannot_write_to_the_plant_or_the_record(tmp_path):
    (tmp_path / "law.py").write_text(VANDAL)
    keys = {"control.voltage": f"{tmp_path}/law.py:Vandal", "control.options.notes": ["kept"]}
    quiet, harmful = (
        run(tmp_path / str(harm), keys=keys | {"control.options.harm": harm})
        for harm in (False, True)
    )
    assert_same_numbers(harmful, quiet)
    assert "kept" in harmful.record.scenario_path.read_text()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    keys = {"time.speed": 1e9, "time.step": "10s", "control.loads": "uncontrolled"}
    keys |= {"feeder.voltage_limits_pu": [1.0, 1.01]}
    return run(tmp_path_factory.mktemp("whole"), keys=keys)


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def alter(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


READS = {
    "steps.arrows": lambda run: run.table("head"),
    "loop.arrows": lambda run: run.table("loop"),
    "tape.arrows": lambda run: gridloop.replay(run.folder, run.folder.with_name("again")),
    "events.jsonl": lambda run: run.events(),
    "stays.jsonl": lambda run: run.sessions(),
}


@pytest.mark.parametrize("name", READS)
@pytest.mark.parametrize("harm", [cut, alter, lambda path: path.unlink()])
def test_a_damaged_record_says_so(whole, tmp_path, name, harm):
    assert whole.passed
    harm(shutil.copytree(whole.folder, tmp_path / "copy") / name)
    damaged = gridloop.Run(tmp_path / "copy")
    assert not damaged.passed and name in damaged.summary["error"]
    with pytest.raises(gridloop.InputError, match=f"damaged: {name}"):
        READS[name](damaged)


@pytest.mark.parametrize("name", READS)
def test_a_record_with_no_checksums_still_shows_a_cut(whole, tmp_path, name):
    copy = shutil.copytree(whole.folder, tmp_path / "copy")
    (copy / "checksums.json").unlink()
    assert gridloop.Run(copy).passed
    cut(copy / name)
    assert not gridloop.Run(copy).passed


def test_unreadable_checksums_vouch_for_nothing(whole, tmp_path):
    cut(shutil.copytree(whole.folder, tmp_path / "copy") / "checksums.json")
    assert "checksums.json cannot be read" in gridloop.Run(tmp_path / "copy").summary["error"]


def test_export_refuses_a_cut_record(whole, tmp_path):
    cut(shutil.copytree(whole.folder, tmp_path / "copy") / "steps.arrows")
    done = command("export", tmp_path / "copy", "head")
    assert done.returncode == 2 and "damaged" in done.stderr and "Traceback" not in done.stderr


def test_a_lost_file_of_verdicts_hides_no_miss(tmp_path):
    made = run(tmp_path, keys={"expect.head_peak_kw": {"max": 1}})
    stored = json.loads((made.folder / "verdicts.json").read_text())
    assert [row["passed"] for row in stored] == [True, False]
    (made.folder / "verdicts.json").unlink()
    assert not gridloop.Run(made.folder).passed


TWO = '[[feeders]]\nname = "a"\n[[feeders]]\nname = "b"\nseed = 1\n'


def test_the_totals_of_several_feeders_count_every_step(tmp_path):
    full, thin = run(tmp_path / "full", TWO), run(tmp_path / "thin", TWO, {"record.every": "1h"})
    for name in (name for name, figure in FIGURES.items() if not figure.timed):
        assert thin.summary[name] == full.summary[name], name
    net_kw = sum(
        values(feeder, "device_kw").sum(axis=1) + 852 * values(feeder, "inputs")[:, 0]
        for feeder in full.feeders.values()
    )
    assert thin.summary["net_load_std_kw"] == pytest.approx(net_kw.reshape(4, 10).mean(1).std())
    assert thin.summary["head_peak_kw"] == np.max(full.table("head")["kw"])
    cut(full.folder / "b" / "steps.arrows")
    assert not gridloop.Run(full.folder).passed
