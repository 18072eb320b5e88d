"""Hosts unlike ours: a container that cannot write, and the ways of Windows, imitated."""

import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import gridloop
from gridloop_federates.processes.parent import Process
from gridloop_feeders.base import files
from support.loop import command, lab, sets

SHORT = {"time.duration": "5min", "control.loads": "uncontrolled"}


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").write_text("no folder can be made below a file, even by root")
    home = str(tmp_path / "file" / "home")
    nowhere = {"HOME": home, "XDG_CACHE_HOME": home}
    nowhere["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserWideCacheLocator"  # so not beside the package
    (tmp_path / "use.py").write_text(
        "import gridloop_controller.opf.neighbours, gridloop_feeders.powerflow.branchflow.kernels\n"
        "from gridloop_feeders.base.compiling import compiled\n"
        "@compiled('f8(f8)')\n"
        "def twice(x): return 2 * x\n"
        "print(twice(21), len(twice.signatures), twice.stats.cache_path)\n"
    )
    words = [sys.executable, tmp_path / "use.py"]
    done = subprocess.run(words, env=os.environ | nowhere, capture_output=True, text=True)
    assert done.stdout == "42.0 1 None\n", done.stderr


def test_latency_is_measured_where_the_monotonic_clock_is_coarse(tmp_path, monkeypatch):
    fine = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: fine() // 0.0156 * 0.0156)
    run = gridloop.run(lab(tmp_path), tmp_path / "run", SHORT, direct=True)
    assert min(run.table("loop")["latency_ms"].to_pylist()) > 0.002


def test_a_run_outlasts_readers_that_keep_its_files_from_being_replaced(tmp_path, monkeypatch):
    replace, tries = Path.replace, Counter()

    def as_on_windows(draft, path):
        tries[path.name] += 1
        if path.name == "progress.json" or tries[path.name] < 3:
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(files, "_PAUSES_S", (0, 0, 0))
    run = gridloop.run(lab(tmp_path), tmp_path / "run", SHORT, direct=True)
    assert run.passed and run.summary["status"] == "completed"
    assert tries["summary.json"] == 3 and tries["progress.json"] >= 4


def test_a_name_outside_the_code_page_of_the_output_is_escaped(tmp_path):
    words = ("run", lab(tmp_path), "--direct", "-o", tmp_path / "Łódź", *sets(SHORT))
    done = command(*words, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert done.returncode == 0 and "\\u0141ód\\u017a" in done.stdout, done.stderr


def test_a_child_leaves_nothing_on_standard_input_and_prints_any_name(tmp_path, monkeypatch):
    (tmp_path / "curious.py").write_text(
        "import os\n"
        "def work(parent):\n"
        "    print('\\u0141')\n"
        "    parent.tell('empty', os.path.samestat(os.fstat(0), os.stat(os.devnull)))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    child = Process("child", __import__("curious").work)
    try:
        assert child.take("empty", 60)
    finally:
        child.stop()
