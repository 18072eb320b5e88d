"""A paced run with an outage, an operator and an external charger, taken again from its record."""

import json
import shutil
import threading

import numpy as np
import pytest

import gridloop
from gridloop_federates.loop.direct import DirectLoop
from support.loop import LIVE, Running, assert_same_numbers, command, lab, sets, tap, values
from support.servers import Mosquitto, wait_until

pytestmark = pytest.mark.xdist_group("replay")
OUTAGE = '[[events]]\nkind = "link_outage"\nat = "5s"\nduration = "10s"\n'


def be_a_charger(port, silent):
    """Draw nine tenths of each setpoint."""
    with tap(port, "gridloop/device/bay%201%25/#") as device:
        while not silent.is_set():
            told = json.loads(device.next("/setpoint"))
            report = {"run": told["run"], "step": told["step"], "kw": 0.9 * told.get("kw", 0)}
            device.send("gridloop/device/bay%201%25/report", report)


@pytest.fixture(scope="module")
def original(tmp_path_factory, program):
    folder, silent = tmp_path_factory.mktemp("replay"), threading.Event()
    path = lab(folder / "inputs", OUTAGE)
    (folder / "inputs/bays.csv").write_text("id,at_load,max_kw\nbay 1%,shop,11\n")
    more = {"ev.chargers": folder / "inputs/bays.csv", "external.timeout": "1s"}
    with Mosquitto(program, folder) as broker, tap(broker.port) as operator:
        overrides = LIVE | more | {"mqtt.url": broker.url, "control.loads": "uncontrolled"}
        threading.Thread(target=be_a_charger, args=(broker.port, silent), daemon=True).start()
        with Running("run", path, *sets(overrides), out=folder / "run") as r:
            r.advance(20)
            session = {"session": "a", "energy_kwh": 20, "stay_s": 36_000}
            operator.send("gridloop/device/bay%201%25/session", session)
            hold = {"action": "override", "device": "field", "kw": -30, "duration_s": 20}
            assert operator.order(r.run.record.manifest.run, **hold)["accepted"]
            r.wait_for_event("override_ended")
            r.advance(10)
            silent.set()
            wait_until(lambda: any("bay 1% is silent" in event.text for event in r.run.events()))
            r.advance(5)
            assert r.interrupt() == 0
    shutil.rmtree(folder / "inputs")
    return r.run


def test_the_plant_uses_what_the_charger_reports_until_it_falls_silent(original):
    kw = original.table("device_kw")["bay 1%"].to_numpy()
    assert (kw[0], kw.max(), kw[-1]) == (0, pytest.approx(9.9), 0)
    assert original.summary["ev_requested_kwh"] == 60 + 20


def test_it_replays_to_the_same_voltages_without_its_input_files(original, tmp_path):
    assert original.summary["fallback_steps"] >= 5
    assert (original.table("device_kw")["field"].to_numpy() == -30).any()
    assert command("replay", original.folder, "-o", tmp_path / "again").returncode == 0
    again = gridloop.Run(tmp_path / "again")
    twice = gridloop.replay(again.folder, tmp_path / "twice", {"time.speed": 500})
    for run in (again, twice):
        np.testing.assert_array_equal(values(run, "voltage_pu"), values(original, "voltage_pu"))
        assert [e for e in run.events() if e.kind == "command"] == [
            e for e in original.events() if e.kind == "command"
        ]


def test_another_controller_meets_the_same_outage_operator_and_device(original, tmp_path):
    other = gridloop.replay(original.folder, tmp_path / "other", {"control.voltage": "off"})
    assert other.table("plant")["fallback"] == original.table("plant")["fallback"]
    assert other.table("device_kw")["bay 1%"] == original.table("device_kw")["bay 1%"]
    held = [run.table("device_kw")["field"].to_numpy() == -30 for run in (other, original)]
    np.testing.assert_array_equal(*held)
    assert other.summary["inverter_kvarh"] < original.summary["inverter_kvarh"] / 2


def test_a_taped_run_cannot_be_given_another_step(original, tmp_path):
    with pytest.raises(gridloop.InputError, match=r"Leave time\.start and time\.step"):
        gridloop.replay(original.folder, tmp_path / "other", {"time.step": "2s"})


def test_a_lockstep_run_needs_no_tape(tmp_path):
    run = gridloop.run(lab(tmp_path, OUTAGE), tmp_path / "run", direct=True)
    assert not (run.folder / "tape.arrows").exists()
    assert_same_numbers(gridloop.replay(run.folder, tmp_path / "again"), run)


def test_another_controller_misses_the_same_steps_and_keeps_the_mode_it_is_given(
    tmp_path, monkeypatch
):
    """No scenario says that these answers were lost: only the record's log of inputs does."""
    order = {"action": "mode", "loads": "uncontrolled", "voltage": "off"}

    def deliver(self, measurement):
        self.feeder.logging_inputs = True
        if measurement.step == 2:
            self.feeder.note("command", "", command=order)
        if not 5 <= measurement.step < 15:
            self.answer(measurement)

    with monkeypatch.context() as patch:
        patch.setattr(DirectLoop, "deliver", deliver)
        run = gridloop.run(lab(tmp_path), tmp_path / "run", {"time.duration": "20min"}, direct=True)
    other = gridloop.replay(run.folder, tmp_path / "other", {"control.loads": "static"})
    assert other.summary["fallback_steps"] == run.summary["fallback_steps"] > 0
    given = [event.data["command"] for event in other.events() if event.kind == "command"]
    assert given == [order | {"loads": None}]
