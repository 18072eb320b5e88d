"""A power cut, imitated by a disk that keeps only what was synced."""

import errno
import os
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.scenario.bundle import write_bundle
from gridloop.scenario.project import load_setup
from gridloop_federates.loop.feeder_loop import FeederLoop
from gridloop_federates.record import syncing
from support.loop import lab, values
from support.servers import wait_until

QUICK = {"control.loads": "uncontrolled", "time.duration": "1h"}


class Disk:
    def __init__(self):
        self.contents, self.names, self.lock = {}, {}, threading.Lock()

    def fsync(self, descriptor):
        path = Path(f"/proc/self/fd/{descriptor}")
        with self.lock:
            if path.is_dir():
                entries = {entry.name: entry.inode() for entry in os.scandir(path)}
                self.names[path.stat().st_ino] = entries
            else:
                self.contents[path.stat().st_ino] = path.read_bytes()

    def after_a_cut(self, folder, copy):
        """A file that has a name but was never synced comes back empty."""

        def restore(inode, target):
            if inode not in self.names:
                target.write_bytes(self.contents.get(inode, b""))
                return
            target.mkdir()
            for name, inner in self.names[inode].items():
                restore(inner, target / name)

        with self.lock:
            restore(self.names[folder.parent.stat().st_ino][folder.name], copy)
        return gridloop.Run(copy)


@pytest.fixture
def feeder(tmp_path, monkeypatch):
    monkeypatch.setattr(syncing, "SYNC_S", 0.02)
    setup = load_setup(lab(tmp_path), QUICK)
    write_bundle(setup.case, tmp_path / "run" / "inputs")
    return lambda: FeederLoop(setup.feeder, tmp_path / "run")


def take(loop, steps):
    for _ in range(steps):
        loop.step(loop.incoming())
        loop.record.catch_up()


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="the disk is imitated through /proc")
def test_what_was_synced_opens_as_the_run_so_far_and_at_last_whole(tmp_path, feeder, monkeypatch):
    monkeypatch.setattr(os, "fsync", (disk := Disk()).fsync)
    folder = tmp_path / "run"
    with feeder() as loop:
        take(loop, 20)
        loop.note("mark", "Before the cut")
        take(loop, 10)

        def synced():
            inode = disk.names.get(folder.stat().st_ino, {}).get("progress-synced.json")
            return b'"steps": 30' in disk.contents.get(inode, b"")

        wait_until(synced)
        cut = disk.after_a_cut(folder, tmp_path / "cut")
        take(loop, 30)
    (cut.folder / "progress.json").write_bytes(b"")
    with (cut.folder / "events.jsonl").open("ab") as events:
        events.write(bytes(100) + b'"the end of a later line"}\n')
    with (cut.folder / "steps.arrows").open("ab") as steps:
        steps.write(bytes(100))
    whole = disk.after_a_cut(folder, tmp_path / "whole")
    assert whole.summary["status"] == "completed" and cut.summary["steps"] == 30
    np.testing.assert_array_equal(values(cut, "head"), values(whole, "head")[:30])
    assert "mark" in [event.kind for event in cut.events()]
    assert load_setup(cut.record.scenario_path).controller.layout.nodes == cut.record.layout.nodes


def test_progress_that_comes_after_its_steps_were_synced_is_synced_too(tmp_path, monkeypatch):
    monkeypatch.setattr(syncing, "SYNC_S", 0.02)
    progress, synced = tmp_path / "progress.json", tmp_path / "progress-synced.json"
    progress.write_text('{"steps": 0}')
    (tmp_path / "steps.arrows").write_text("thirty steps")
    with closing(syncing.Syncer(tmp_path)):
        wait_until(synced.exists)
        progress.write_text('{"steps": 30}')
        wait_until(lambda: synced.read_text() == '{"steps": 30}')


def test_no_step_waits_for_a_sync(tmp_path, feeder, monkeypatch):
    done = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda descriptor: done.wait(120))
    with feeder() as loop:
        take(loop, 60)
        wait_until(lambda: gridloop.Run(tmp_path / "run").summary["steps"] == 60)
        done.set()
    assert loop.summary["status"] == "completed"


def test_a_sync_that_fails_fails_the_run(feeder, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    with feeder() as loop:
        take(loop, 1)
    assert loop.summary["status"] == "failed" and "Input/output error" in loop.summary["error"]
