import csv
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress

import psutil
import pytest
import typer

import gridloop
from gridloop.cli.commands import sweep as sweep_command
from gridloop.results.expectations import Expectation
from gridloop.studies.sweeps.case import CaseOutcome
from gridloop.studies.sweeps.cluster import pack_parcel, run_parcel
from gridloop.studies.sweeps.grid import SweepCase, list_cases, parse_axes, successive_days
from gridloop.studies.sweeps.plot import write_plot
from gridloop.studies.sweeps.results import Sweep
from gridloop.studies.sweeps.run import sweep
from gridloop_federates.transport.ports import free_block
from support.loop import Running, lab
from support.scenarios import refusal
from support.servers import wait_until

pytestmark = pytest.mark.xdist_group("sweep")

# It notes its process in `notes`, and as the second case waits for the file `notes/go`.
CONTROL = """
import os, pathlib, signal, time
import numpy as np

class Moody:
    def __init__(self, grid, notes, share=0.0, fate=""):
        self.kva, self.notes = grid.inverters.kva, pathlib.Path(notes)
        self.share, self.fate = share, fate

    def step(self, measurement):
        if measurement.step == 3:
            (self.notes / f"{self.share}-{os.getpid()}").touch()
            if self.fate == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            while self.share == 0.1 and not (self.notes / "go").exists():
                time.sleep(0.02)
        return self.share * self.kva, self.kva
"""
GRID = {"control.options.share": ["0.0", "0.1", "0.2"], "seed": ["1", "2"]}
WORDS = ["--vary", "control.options.share=0..0.2:0.1", "--seeds", "2"]


class Study:
    def __init__(self, folder):
        self.path, self.notes = lab(folder), folder / "notes"
        self.notes.mkdir()
        (folder / "moody.py").write_text(CONTROL)
        text = self.path.read_text().replace('"ieee1547"', '"moody.py:Moody"')
        self.path.write_text(f"{text}options.notes = '{self.notes}'\n")

    def waiting_process(self):
        note = wait_until(lambda: next(self.notes.glob("0.1-*"), None), "the second case", 120)
        return psutil.Process(int(note.name.partition("-")[2]))

    def release(self):
        (self.notes / "go").touch()


def table(folder):
    with (folder / "sweep.csv").open(newline="", encoding="utf-8") as file:
        return [row | {"case": None} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("local"))
    study.release()
    return study, sweep(study.path, study.path.parent / "out", GRID, jobs=1, keep_records=True)


def test_a_row_equals_a_run_of_its_own(local, tmp_path):
    study, result = local
    run = gridloop.run(study.path, tmp_path, {"control.options.share": 0.2, "seed": 2}, direct=True)
    row = result.table.to_pylist()[-1]
    assert (row["control.options.share"], row["seed"], row["status"]) == (0.2, 2, "completed")
    for figure in ("loss_kwh", "inverter_kvarh", "voltage_min_pu", "ev_delivered_kwh"):
        assert row[figure] == run.summary[figure] == float(table(result.folder)[-1][figure])
    assert len({row["loss_kwh"] for row in result.rows}) == 6
    assert gridloop.Run(result.folder / "records" / row["case"]).table("head") == run.table("head")


def test_an_interrupted_sweep_resumes(local, tmp_path):
    study, out = Study(tmp_path), tmp_path / "out"
    with Running("sweep", study.path, *WORDS, "--jobs", "1", out=out) as running:
        study.waiting_process()
        assert running.interrupt() == 1 and "again" in running.output
        assert running.family() == []
    assert [row["status"] for row in table(out)] == ["completed"] * 2 + ["waiting"] * 4
    shutil.rmtree(study.notes)
    study.notes.mkdir()
    study.release()
    seen = []
    sweep(study.path, out, GRID, jobs=2, progress=lambda *counts: seen.append(counts))
    assert seen == [(done, 6) for done in range(2, 7)] and not list(study.notes.glob("0.0-*"))
    assert table(out) == table(local[1].folder)


def test_a_cluster_gives_the_same_table_although_a_worker_is_killed(local, tmp_path):
    pytest.importorskip("distributed")
    study, port = Study(tmp_path), free_block()
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:

        def dask(*words):
            quiet = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
            words = [sys.executable, "-m", "dask", *words, *quiet]
            process = stack.enter_context(subprocess.Popen(words, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        dask("scheduler", f"--port={port}")
        options = ("--nthreads=1", "--no-nanny", f"--local-directory={tmp_path}")
        workers = {w.pid: w for w in [dask("worker", address, *options) for _ in range(2)]}
        words = ("sweep", study.path, *WORDS, "--cluster", address, "--keep-records")
        with Running(*words, out=tmp_path / "out") as running:
            case = study.waiting_process()
            workers[case.ppid()].kill()
            with suppress(psutil.NoSuchProcess):
                wait_until(lambda: case.status() == psutil.STATUS_ZOMBIE, "the orphan to end")
            study.release()
            assert running.wait() == 0, running.output
    assert table(running.out) == table(local[1].folder)
    assert [gridloop.Run(f).summary["steps"] for f in running.out.glob("records/*")] == [180] * 6
    assert "6 completed, 0 failed" in running.output


def test_a_parcel_of_several_feeders_needs_none_of_the_senders_files(tmp_path):
    members = '[[feeders]]\nname = "north"\n[[feeders]]\nname = "south"\nload.scale = 1.5\n'
    path = lab(tmp_path / "sender", "[substation]\n" + members)
    run = gridloop.run(path, tmp_path / "run", {"seed": 4}, direct=True)
    (case,) = list_cases(path, {"seed": [4]}, {})
    parcel = (pack_parcel(case, path), list(case.scenarios), "lab.toml")
    shutil.rmtree(path.parent)
    assert "needs 0.0" in run_parcel(*parcel, "0.0", False, None)[0].error
    outcome, _ = run_parcel(*parcel, run.records[0].manifest.version, False, None)
    for figure in ("loss_kwh", "head_peak_kw", "ev_delivered_kwh"):
        assert outcome.summary[figure] == run.summary[figure]


def test_failed_cases_do_not_stop_the_others(tmp_path):
    study = Study(tmp_path)
    vary = {"control.options.fate": ["die", "=1+1"], "time.step": ["10min", "soon"]}
    result = sweep(study.path, tmp_path / "out", vary, jobs=1)
    assert [row["status"] for row in result.rows] == ["failed", "failed", "completed", "failed"]
    assert "killed (signal 9)" in result.rows[0]["error"] and "soon" in result.rows[1]["error"]
    assert table(result.folder)[2]["control.options.fate"] == "'=1+1"
    late = sweep(study.path, tmp_path / "out", {"control.options.share": [0.1]}, timeout_s=0.2)
    assert late.failed[0]["error"] == "It took over 0.2 s."


def test_a_case_is_named_by_what_it_runs(tmp_path):
    def key(seed=1, **overrides):
        return list_cases(path, {"seed": [seed]}, overrides)[0].key

    path = Study(tmp_path).path
    keys = [key()]
    assert key("1", **{"time.speed": 5, "influxdb.url": "http://127.0.0.1:1"}) == keys[0]
    keys.append(key(2))
    edits = {"lab.dss": "edit load.mill kw=1", "inverters.csv": "x,mill,1,2", "moody.py": "#"}
    for name, line in edits.items():
        with (tmp_path / name).open("a") as file:
            file.write(line)
        keys.append(key())
    assert len(set(keys)) == 5


def test_values_and_ranges(tmp_path):
    words = ["a=0..0.3:0.1,7", "b=3..1:-1", 'c=[0.9, 1.1],"x,y",../z', "d=2024-02-28..2024-03-01"]
    assert parse_axes(words) == {
        "a": ["0.0", "0.1", "0.2", "0.3", "7"],
        "b": ["3", "2", "1"],
        "c": ["[0.9, 1.1]", '"x,y"', "../z"],
        "d": ["2024-02-28", "2024-02-29", "2024-03-01"],
    }
    for word in ("a", "a=1,,2", "a=2..1", "a=0..1:0", "a=0..99999999", "a=[1,2"):
        assert f"--vary {word}" in refusal(parse_axes, [word])
    assert successive_days(lab(tmp_path), {}, 2)[1] == "2025-06-04T12:00:00+02:00"


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({}, {}, "nothing is varied"),
        ({"solar.penetraton": [1, 2]}, {}, "penetration"),
        ({"time.speed": [1, 2]}, {}, "no effect"),
        ({"seed": [1]}, {"overrides": {"time.duration": "forever"}}, "needs an end"),
        ({"seed": [1]}, {"overrides": {"seed": 2}}, "both set and varied"),
        ({"seed": [1]}, {"figures": ["losses"]}, "loss_kwh"),
        ({"seed": [1]}, {"cluster": "the big one"}, "not an address"),
    ],
)
def test_bad_input_is_refused(vary, options, words, tmp_path):
    assert words in refusal(sweep, lab(tmp_path), tmp_path / "out", vary, **options)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    assert "not empty" in refusal(sweep, lab(tmp_path), tmp_path, {"seed": [1]})


def test_the_limit_is_where_the_first_seed_misses(tmp_path):
    holds = {"</script><b>": [0, 0], "local": [3, 1], "coordinated": [3, 3]}
    grid = [(mode, size, seed) for mode in holds for size in (3, 1, 2) for seed in (0, 1)]
    cases = [SweepCase({"mode": m, "size": size, "seed": s}, {}, "k") for m, size, s in grid]
    outcomes = [CaseOutcome({"tap_steps": size}, size <= holds[m][s]) for m, size, s in grid]
    result = Sweep(tmp_path, cases, outcomes, [Expectation("tap_steps", high=2)])
    assert result.limits == {"mode=</script><b>": None, "mode=local": 1, "mode=coordinated": 3}
    write_plot(result, "<b>mine")
    page = (tmp_path / "sweep.html").read_text("utf-8")
    assert "coordinated: 3, the highest tried" in page
    assert "</script><b>" not in page and "<b>mine" not in page and "<script src" not in page


def test_a_missed_expectation_gives_status_1_as_for_a_run(tmp_path, capsys):
    def status(durations):
        sets = ["control.loads=uncontrolled"]
        try:
            sweep_command.main(
                path, tmp_path / "out", [f"time.duration={durations}"], sets=sets, jobs=1
            )
        except typer.Exit as stop:
            return stop.exit_code
        return 0

    path = lab(tmp_path, "[expect]\nsteps = { max = 5 }\n")
    assert status("3min,9min") == 1
    assert "1 of the cases do not pass, such as time.duration=9min" in capsys.readouterr().err
    assert [row["passed"] for row in table(tmp_path / "out")] == ["True", "False"]
    assert status("3min") == 0
