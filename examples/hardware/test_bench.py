"""A hardware test: run the scenario once, then ask of its record what the devices did.

pytest examples/hardware                                      stand-ins, as fast as they go
BENCH_MQTT_URL=mqtt://127.0.0.1:1883 pytest examples/hardware    your devices, in real time
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import gridloop

HERE = Path(__file__).parent
RATING_KVA = 1650
# Steps of scenario.toml, each from when the devices have had time to settle.
BEFORE, SAG, OUTAGE, AFTER = slice(30, 45), slice(60, 75), slice(135, 150), slice(165, 180)


def start_stand_ins(stack, folder):
    """Start a broker, the example inverter and the example charger. Return the broker's URL."""

    def start(*words, **options):
        process = stack.enter_context(subprocess.Popen(words, start_new_session=True, **options))
        stack.callback(os.killpg, process.pid, signal.SIGKILL)
        return process

    broker = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not (broker and shutil.which("mosquitto_sub") and shutil.which("jq")):
        pytest.skip("the stand-ins need mosquitto, its clients and jq")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    config = folder / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type error\n")
    start(broker, "-c", config)
    where, url = ("-h", "127.0.0.1", "-p", str(port)), f"mqtt://127.0.0.1:{port}"
    for _ in range(200):
        if subprocess.run(["mosquitto_pub", *where, "--quiet", "-t", "up", "-n"]).returncode == 0:
            break
        time.sleep(0.05)
    start("bash", HERE / "charger.sh", *where)
    inverter = start(sys.executable, HERE / "inverter.py", "--url", url, stdout=subprocess.PIPE)
    assert b"ready" in inverter.stdout.readline()
    return url


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    with ExitStack() as stack:
        if url := os.environ.get("BENCH_MQTT_URL"):
            overrides = {"mqtt.url": url}
        else:
            overrides = {"mqtt.url": start_stand_ins(stack, folder), "time.speed": "max"}
        return gridloop.run(HERE / "scenario.toml", folder / "run", overrides)


def column(run, table, name):
    return run.table(table)[name].to_numpy()


def test_the_scenarios_expectations_hold(run):
    assert run.passed, [verdict.text for verdict in run.verdicts if not verdict.passed]
    assert run.summary["refused_messages"] == {}


def test_the_inverter_supports_the_voltage_through_the_sag(run):
    kvar = column(run, "device_kvar", "solar-farm")
    assert kvar[BEFORE].min() > 0 > kvar[SAG].max()  # absorbing is positive
    assert column(run, "device_kw", "solar-farm")[SAG].max() < -1000


def test_without_setpoints_the_inverter_follows_its_own_curve(run):
    pu = column(run, "voltage_pu", "farm.1")
    curve = RATING_KVA * np.interp(pu, [0.92, 0.98, 1.02, 1.08], [-0.44, 0, 0, 0.44])
    off_curve = np.abs(column(run, "device_kvar", "solar-farm") - curve) / RATING_KVA
    assert off_curve[OUTAGE].max() < 0.01
    assert off_curve[AFTER].min() > 0.02  # the controller is back in charge


def test_the_car_gets_its_energy_within_the_chargers_rating(run):
    kw = column(run, "device_kw", "depot-1")
    assert kw.sum() / 3600 == pytest.approx(0.5, rel=0.02)
    assert 0 <= kw.min() <= kw.max() <= 22
