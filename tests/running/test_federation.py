"""Our federates in a federation that HELICS's own tools make up."""

import json
import subprocess
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from gridloop.scenario.project import load_setup
from gridloop_federates.transport.ports import free_block
from support.loop import Running, lab, sets, values
from support.servers import Mosquitto


@pytest.fixture
def federation(tmp_path):
    """Start a HELICS tool; return the broker's address with it."""
    tools = next(Path(find_spec("helics").origin).parent.rglob("helics_broker")).parent
    port = free_block()
    with ExitStack() as stack:

        def start(tool, *words):
            joining = [f"--broker=127.0.0.1:{port}"]
            where = (
                [f"--port={port}", "--local_interface=127.0.0.1"] if tool == "broker" else joining
            )
            words = [tools / f"helics_{tool}", *words, *where]
            process = stack.enter_context(subprocess.Popen(words, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        yield start, f"127.0.0.1:{port}"


def recorded(path, key):
    points = json.loads(path.read_text())["points"]
    return {point["time"]: json.loads(point["value"]) for point in points if point["key"] == key}


def test_a_player_drives_the_source_and_a_recorder_reads_the_head(tmp_path, federation, program):
    start, address = federation
    lines = ["60 grid/source double 0.98", "300 grid/source 0.93", "420 grid/source -7"]
    (tmp_path / "sag.txt").write_text("\n".join(lines) + "\n")
    start("broker", "--federates=4")
    start("player", "sag.txt")
    (tmp_path / "wanted.txt").write_text("sub gridloop/head_kw\n")
    recorder = start("recorder", "wanted.txt", "--output=head.json")
    with Mosquitto(program, tmp_path) as broker:
        keys = {
            "mqtt.url": broker.url,
            "time.duration": "10min",
            "helics.source_key": "grid/source",
        }
        words = (lab(tmp_path), "--broker", address, *sets(keys))
        with (
            Running("federate", "feeder", *words, out=tmp_path / "run") as feeder,
            Running("federate", "controller", *words, out=tmp_path / "spool") as controller,
        ):
            assert (feeder.wait(), controller.wait()) == (0, 0), feeder.output + controller.output
    recorder.wait(60)
    run = feeder.run
    source = run.table("voltage_pu")["head.1"].to_numpy()
    np.testing.assert_allclose(source, [1] + [0.98] * 4 + [0.93] * 5, atol=0.002)
    head = list(recorded(tmp_path / "head.json", "gridloop/head_kw").values())
    np.testing.assert_allclose(head, values(run, "head")[:, 0], atol=1e-3)
    assert run.summary["fallback_steps"] == 0 and run.summary["refused_messages"] == {
        "malformed": 1
    }


def test_another_tool_can_be_the_plant(tmp_path, federation):
    start, address = federation
    path = lab(tmp_path)
    nodes = len(load_setup(path).controller.layout.nodes)
    car = [{"id": "van", "departure_s": 3600, "remaining_kwh": 9, "max_kw": 11}]
    points = [
        {"time": 60, "key": "gridloop/head_kw", "type": "double", "value": 100},
        {"time": 60, "key": "gridloop/sessions", "type": "string", "value": json.dumps(car)},
        *(
            {"time": t, "key": "gridloop/voltage_pu", "type": "vector", "value": str([pu] * nodes)}
            for t, pu in ((60, 1.0), (120, 1.05))
        ),
    ]
    (tmp_path / "plant.json").write_text(json.dumps({"points": points}))
    start("broker", "--federates=3")
    start("player", "plant.json")
    wanted = [f"sub gridloop/setpoint/{key}\n" for key in ("inverter_kvar", "charger_kw")]
    (tmp_path / "wanted.txt").write_text("".join(wanted))
    recorder = start("recorder", "wanted.txt", "--output=told.json")
    keys = {"helics.plant": "external", "control.loads": "uncontrolled"}
    words = ("federate", "controller", path, "--broker", address, *sets(keys))
    with Running(*words, out=tmp_path / "spool") as controller:
        assert controller.wait() == 0, controller.output
    recorder.wait(60)
    kvar = list(recorded(tmp_path / "told.json", "gridloop/setpoint/inverter_kvar").values())
    np.testing.assert_allclose(kvar, [[0] * 4, 0.22 * np.array([22, 440, 330, 11])], atol=0.01)
    assert recorded(tmp_path / "told.json", "gridloop/setpoint/charger_kw")[60] == {"van": 11}


def test_a_controller_on_its_own_names_the_feeder_that_died(tmp_path, federation, program):
    start, address = federation
    start("broker", "--federates=2")
    with Mosquitto(program, tmp_path) as broker:
        keys = {"mqtt.url": broker.url, "time.speed": 600, "time.stall_timeout": "3s"}
        words = (lab(tmp_path), "--broker", address, *sets(keys))
        with (
            Running("federate", "feeder", *words, out=tmp_path / "run") as feeder,
            Running("federate", "controller", *words, out=tmp_path / "spool") as controller,
        ):
            feeder.advance(5)
            feeder.kill_everything()
            assert controller.wait() == 1
            assert "feeder federate (gridloop_feeder) has been silent" in controller.output
