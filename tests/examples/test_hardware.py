"""The example devices, through real Mosquitto."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from support.loop import tap
from support.servers import Mosquitto, wait_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "hardware"
START = datetime.fromisoformat("2025-06-03T12:00:00-07:00")


class Bench:
    """Plays the feeder and the controller to one device."""

    def __init__(self, client, device):
        self._client, self._topic, self._step = client, f"gridloop/device/{device}", 0

    def command(self, steps, back=0, retain=False, **content):
        message = self._message(self._step - back) | {"valid_for_s": 600, "fallback": False}
        message["expires"] = (START + timedelta(seconds=self._step + steps - 0.5)).isoformat()
        self._client.send(f"{self._topic}/setpoint", message | content, retain)

    def garble(self):
        for payload in ("{", "[]", '{"expires": 1}'):
            self._client.send(f"{self._topic}/setpoint", payload)

    def run(self, steps):
        """Return the last report."""
        for _ in range(steps):
            terminal = {"step_s": 1, "voltage_pu": 1.05, "available_kw": 1000}
            self._client.send(f"{self._topic}/terminal", self._message(self._step) | terminal)
            report = json.loads(self._client.next("/report"))
            assert (report["run"], report["step"]) == ("r1", self._step)
            self._step += 1
        return report

    def _message(self, step):
        return {"run": "r1", "step": step, "time": (START + timedelta(seconds=step)).isoformat()}


@contextmanager
def device_on(broker, words):
    with subprocess.Popen(words, start_new_session=True) as process:
        try:
            wait_until(lambda: "/terminal" in broker.log.read_text(), "its subscription")
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def broker(program, tmp_path):
    with Mosquitto(program, tmp_path, "allow_anonymous true\nlog_type subscribe") as server:
        yield server


def test_the_inverter_obeys_only_a_current_setpoint(broker):
    own_curve = {"kw": pytest.approx(-1000, abs=1), "kvar": pytest.approx(0.22 * 1650, abs=5)}
    told = {"kw": pytest.approx(-600, abs=1), "kvar": pytest.approx(-200, abs=1)}
    # Any import of gridloop would fail.
    alone = "import runpy, sys; sys.modules['gridloop'] = None; del sys.argv[0]; "
    alone += "runpy.run_path(sys.argv[0], run_name='__main__')"
    words = [sys.executable, "-c", alone, EXAMPLE / "inverter.py", "--url", broker.url]

    def power(steps):
        return {name: value for name, value in bench.run(steps).items() if name in told}

    with tap(broker.port) as client:
        bench = Bench(client, "solar-farm")
        bench.command(1000, retain=True, kvar=-700, max_kw=0)
        with device_on(broker, words):
            assert power(12) == own_curve
            bench.command(10, kvar=-200, max_kw=600)
            bench.command(10, back=1, kvar=500, max_kw=0)
            bench.garble()
            assert power(10) == told
            assert power(15) == own_curve
            bench.command(1000, kvar=-200, max_kw=600, valid_for_s=0)  # expired by the wall clock
            assert power(5) == own_curve


def test_the_shell_charger_obeys_only_a_current_setpoint(broker, program):
    program("jq"), program("mosquitto_sub")
    words = ["bash", EXAMPLE / "charger.sh", "-h", "127.0.0.1", "-p", str(broker.port)]
    with tap(broker.port) as client:
        bench = Bench(client, "depot-1")
        bench.command(1000, retain=True, kw=1)
        with device_on(broker, words):
            assert bench.run(1)["kw"] == pytest.approx(1800 / 170, abs=0.01)
            bench.command(2, kw=3.5)
            bench.command(2, back=1, kw=7)
            bench.garble()
            assert bench.run(2)["kw"] == 3.5
            assert bench.run(1)["kw"] == pytest.approx((1800 - 1800 / 170 - 7) / 167, abs=0.01)
            bench.command(5, kw=100)
            assert bench.run(1)["kw"] == 22


def test_the_example_test_closes_the_loop_with_both(program, tmp_path):
    program("mosquitto"), program("mosquitto_sub"), program("jq")
    words = [sys.executable, "-m", "pytest", EXAMPLE, f"--basetemp={tmp_path / 'bench'}"]
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("BENCH_", "PYTEST_"))}
    done = subprocess.run(
        [*words, "-p", "no:cacheprovider"], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0 and "4 passed" in done.stdout, done.stdout + done.stderr
