"""Whole runs, through real brokers."""

import socket
import subprocess
import sys
from xml.etree import ElementTree

import msgspec
import numpy as np
import psutil
import pytest

import gridloop
from support.loop import LIVE, Running, assert_same_numbers, command, lab, sets, values
from support.servers import Mosquitto, wait_until

FAULTS = """
[[events]]
kind = "link_loss"
at = "20min"
duration = "20min"
fraction = 0.5
[[events]]
kind = "link_outage"
at = "1h"
duration = "10min"
[[events]]
kind = "link_delay"
at = "90min"
duration = "10min"
delay = "2min"
[[events]]
kind = "meter_noise"
at = "2h"
noise_pu = 0.002
"""


def test_two_runs_at_once_and_a_direct_one_give_equal_numbers(tmp_path):
    path = lab(tmp_path, FAULTS)
    with (
        Running("run", path, out=tmp_path / "one") as one,
        Running("run", path, out=tmp_path / "two") as two,
    ):
        direct = gridloop.run(path, tmp_path / "direct", direct=True)
        assert (one.wait(), two.wait()) == (0, 0), one.output + two.output
        assert_same_numbers(one.run, two.run)
        assert_same_numbers(one.run, direct)
        assert one.run.events() == direct.events()
        assert "Tap steps" in one.output and "Run completed: 180 steps" in one.output
    fallback = np.flatnonzero(direct.table("plant")["fallback"].to_numpy())
    assert set(range(65, 71)) <= set(fallback) and direct.summary["cars_short"] == 0


def test_ctrl_c_leaves_a_readable_record_and_no_process_or_port(tmp_path):
    with Running(
        "run", lab(tmp_path), *sets(LIVE | {"time.duration": "3h"}), out=tmp_path / "r"
    ) as r:
        r.advance(5)
        sockets = [each for process in r.family() for each in process.net_connections()]
        listening = [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]
        assert len(listening) >= 4 and {address.ip for address in listening} == {"127.0.0.1"}
        assert r.interrupt() == 1
        assert not r.family() and "Traceback" not in r.output
    for address in listening:
        with socket.socket() as probe:
            assert probe.connect_ex(address) != 0
    assert r.run.summary["status"] == "stopped"
    assert (
        r.run.table("voltage_pu").num_rows == r.run.table("loop").num_rows == r.run.summary["steps"]
    )
    assert np.nanmin(values(r.run, "loop")[:, 0]) > 0


def test_killing_the_launcher_stops_its_children(tmp_path):
    with Running("run", lab(tmp_path), *sets(LIVE), out=tmp_path / "r") as r:
        r.advance(5)
        assert len(r.family()) >= 5
        r.process.kill()
        wait_until(lambda: not r.family())
    assert r.run.summary["status"] == "stopped"


def test_mosquitto_sub_sees_the_setpoints(tmp_path, program):
    with Mosquitto(program, tmp_path) as broker:
        words = ["-h", "127.0.0.1", "-p", str(broker.port), "-t", "gridloop/setpoints", "-C", "1"]
        with subprocess.Popen(
            [program("mosquitto_sub"), *words, "-N", "-W", "90"], stdout=-1
        ) as sub:
            keys = {"mqtt.url": broker.url, "time.step": "1s", "time.duration": "20s"}
            run = gridloop.run(lab(tmp_path), tmp_path / "r", keys)
            frame = msgspec.msgpack.decode(sub.stdout.read())
    assert (frame["version"], frame["run"]) == (1, run.record.manifest.run)
    applied = values(run, "device_kvar")[frame["step"] + 1, :4]
    assert applied.any()
    np.testing.assert_allclose(np.frombuffer(frame["inverter_kvar"], "<f8"), applied, rtol=1e-6)


def test_a_users_modules_do_not_shadow_ours(tmp_path):
    path = lab(tmp_path)
    for name in ("feeders", "federates", "helics"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('shadowed')")
    (tmp_path / "controller.py").write_text(
        "class Mine:\n    def __init__(self, grid): pass\n    def step(self, m): return 5, 1e9\n"
    )
    script = (
        "import controller, gridloop\n"
        f"gridloop.run({path.name!r}, 'r', {{'control.voltage': 'controller.py:Mine'}})"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=200)
    assert (values(gridloop.Run(tmp_path / "r"), "device_kvar")[1:, :4] == 5).all()


def test_a_missed_expectation_exits_1_and_shows_in_junit(tmp_path):
    extra = "[expect]\ncars_short = { max = 0 }\nhead_peak_kw = { max = 1 }\nlatency_ms.p50.min = 0"
    done = command("run", lab(tmp_path, extra), "-o", tmp_path / "r", "--direct")
    assert done.returncode == 1 and "FAIL  head_peak_kw is" in done.stdout
    cases = ElementTree.parse(tmp_path / "r/junit.xml").iter("testcase")
    failed = {case.get("name"): case.find("failure") is not None for case in cases}
    assert failed == {
        "status": False,
        "cars_short": False,
        "head_peak_kw": True,
        "latency_ms.p50": False,
    }


def test_check_lists_every_problem_and_exits_2(tmp_path):
    extra = '[external]\ndevices = ["feild"]\n[expect]\ntap_step = { max = 1 }\n'
    extra += '[[events]]\nkind = "switch"\nat = "1s"\nline = "cutot"\nclosed = false'
    done = command("check", lab(tmp_path, extra))
    assert done.returncode == 2 and "Traceback" not in done.stderr
    for hint in ("Did you mean 'field'?", "Did you mean tap_steps?", "Did you mean 'cutout'?"):
        assert hint in done.stderr


def test_no_folder_of_the_users_is_written_over(tmp_path):
    path, short = lab(tmp_path), {"time.duration": "2min"}
    with pytest.raises(gridloop.InputError, match="not empty"):
        gridloop.run(path, tmp_path, short, direct=True, overwrite=True)
    first = gridloop.run(path, tmp_path / "r", short, direct=True).record.manifest.run
    with pytest.raises(gridloop.InputError, match="--overwrite"):
        gridloop.run(path, tmp_path / "r", short, direct=True)
    again = gridloop.run(path, tmp_path / "r", short, direct=True, overwrite=True)
    assert again.record.manifest.run != first


def test_overrun_stop_fails_at_the_first_missed_deadline(tmp_path):
    overrides = {"time.speed": 1e9, "time.overrun": "stop", "control.loads": "uncontrolled"}
    with pytest.raises(gridloop.RunError, match="missed its deadline"):
        gridloop.run(lab(tmp_path), tmp_path / "r", overrides, direct=True)
    assert gridloop.Run(tmp_path / "r").summary["steps"] == 1
