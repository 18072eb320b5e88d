"""The whole program is killed, and started again."""

import json
from datetime import datetime, timedelta

import pytest

import gridloop
from gridloop.running.execution import execute
from gridloop.scenario.project import load_project, load_setup
from gridloop_federates.transport.ports import free_block
from support.loop import Running, assert_same_numbers, lab, sets, tap
from support.ocpp import Charger
from support.scenarios import refusal
from support.servers import wait_until

NOW = {"time.start": "now", "time.speed": 1, "time.step": "100ms", "time.duration": "20min"}
KEPT = NOW | {"state.keep": True}


def site(folder):
    """The lab, with one real charger in place of its cars."""
    path = lab(folder)
    (folder / "chargers.csv").write_text("id,at_load,max_kw\nbay,mill,150\n")
    text = path.read_text().replace('sessions = "sessions.csv"', 'chargers = "chargers.csv"')
    path.write_text(text.replace('loads = "flatten"', 'loads = "static"'))
    return path


def kept(state, name):
    file = state / f"{name}.json"
    return json.loads(file.read_bytes()) if file.exists() else {}


def test_a_session_the_forecasts_and_the_orders_outlive_a_kill(tmp_path):
    path, state = site(tmp_path), tmp_path / "lab.state"
    words = ("run", path, *sets(KEPT | {"state.keep": "true"}))
    car = {"session": "s1", "energy_kwh": 40, "stay_s": 7200, "max_kw": 120}

    with Running(*words, out=tmp_path / "first") as first:
        first.advance(3)
        with tap(first.mqtt_port()) as charger:  # with no login, as the scenario has a device
            run = json.loads(charger.next("/layout"))["run"]
            charger.send("gridloop/device/bay/session", car)
            while kept(state, "sessions").get("bay", {}).get("remaining_kwh", 40) > 39.95:
                step = json.loads(charger.latest("bay/terminal"))["step"]
                charger.send("gridloop/device/bay/report", {"run": run, "step": step, "kw": 100})
            for order in (
                {"action": "mode", "loads": "uncontrolled"},
                {"action": "override", "device": "bay", "kw": 17, "duration_s": 3600},
                {"action": "override", "device": "store", "kw": -20, "duration_s": 3600},
            ):
                assert charger.order(run, **order)["accepted"]
        wait_until(
            lambda: len(kept(state, "orders").get("orders", ())) == 3 and kept(state, "forecasts")
        )
        assert "another run keeps" in refusal(gridloop.run, path, tmp_path / "rival", KEPT)
    before = kept(state, "sessions")["bay"]

    with Running(*words, out=tmp_path / "second") as second:
        second.advance(3)
        with tap(second.mqtt_port()) as charger:
            assert json.loads(charger.next("bay/setpoint"))["kw"] == 17
            charger.send("gridloop/device/bay/session", car | {"stay_s": 7100})
            wait_until(lambda: second.progress()["refused_messages"] == {"repeated": 1})
        second.advance(3)
        second.interrupt()
    run = second.run
    (stay,) = run.record.stays()
    assert stay.requested_kwh == before["remaining_kwh"] < 40
    departure = run.record.layout.start + timedelta(seconds=stay.departure_s)
    assert abs(departure - datetime.fromisoformat(before["departure"])).total_seconds() < 1e-3
    assert run.table("device_kw")["store"][-1].as_py() == -20
    for words in ("Load control set to uncontrolled, by an order", "The forecasts go on from"):
        assert words in second.output and any(words in event.text for event in run.events())
    assert (run.folder / "learned.json").exists()

    # Neither a replay nor a simulation sees the state, or changes it.
    files = {file: file.read_bytes() for file in state.iterdir()}
    again = gridloop.replay(run.folder, tmp_path / "again")
    assert again.table("device_kw").equals(run.table("device_kw"))
    other = gridloop.replay(run.folder, tmp_path / "what-if", {"control.voltage": "off"})
    assert other.table("device_kw")["store"] == run.table("device_kw")["store"]
    plain, keys = lab(tmp_path), {"time.duration": "10min", "state.folder": str(state)}
    one = gridloop.run(plain, tmp_path / "one", keys, direct=True)
    other = gridloop.run(plain, tmp_path / "other", keys | {"state.keep": False}, direct=True)
    assert_same_numbers(one, other)
    assert files == {file: file.read_bytes() for file in state.iterdir()}


def test_only_a_run_on_the_wall_clock_has_a_state(tmp_path):
    path, there = site(tmp_path), {"state.folder": str(tmp_path / "there")}

    def folder(keys):
        return load_setup(path, keys).connections.state_folder

    assert folder(KEPT) == tmp_path / "lab.state" and folder(NOW | there) == tmp_path / "there"
    assert folder(NOW) is None and folder(NOW | there | {"state.keep": False}) is None
    for change in ({"time.speed": "max"}, {"time.speed": 2}, {"time.start": "2025-06-03T12:00Z"}):
        assert folder(NOW | there | change) is None
        assert 'time.start = "now"' in refusal(folder, KEPT | change)
    assert "not a folder to write in" in refusal(folder, KEPT | {"state.folder": str(path / "a")})
    study = load_project(path, KEPT)
    assert "each run of a study" in refusal(execute, study, tmp_path / "run", print)
    two = lab(tmp_path, '[[feeders]]\nname = "east"\n[[feeders]]\nname = "west"\n')
    setups = load_project(two, KEPT).setups
    assert [setup.connections.state_folder.name for setup in setups] == ["east", "west"]
    assert not (tmp_path / "lab.state").exists()


FIELD = """
[feeder]
model = "lab.dss"
plant = "field"
[time]
start = "now"
step = "100ms"
duration = "forever"
[ev]
chargers = "chargers.csv"
[control]
loads = "uncontrolled"
voltage = "off"
shadow = false
[ocpp]
listen = "127.0.0.1:{port}"
energy_kwh = 30
[[equipment]]
device = "bay"
url = "ocpp://bay-1/1"
"""


def test_a_field_run_takes_up_a_charging_session_after_a_kill(tmp_path, node, monkeypatch):
    """The charger is npm's `ocpp-rpc`. The scenario says nothing of a state."""
    monkeypatch.setenv("GRIDLOOP_MQTT_USERNAME", "operator")
    monkeypatch.setenv("GRIDLOOP_MQTT_PASSWORD", "of-this-test")
    path, port, state = site(tmp_path), free_block(), tmp_path / "lab.state"
    path.write_text(FIELD.format(port=port))
    charger, url = Charger(node, "1.6", units="W"), f"ws://127.0.0.1:{port}"

    with Running("run", path, out=tmp_path / "first") as first:
        first.advance(1)
        charger.connect(url).wait_for("TriggerMessage")
        charger.meter(kw=0, kwh=100)
        charger.plug_in()
        wait_until(lambda: charger.limit() == 150_000)
        with tap(first.mqtt_port(), login=("operator", "of-this-test")) as operator:
            hold = {"action": "override", "device": "bay", "kw": 17, "duration_s": 3600}
            assert operator.order(first.run.record.manifest.run, **hold)["accepted"]
        wait_until(lambda: kept(state, "orders") and kept(state, "ocpp").get("sessions"))
    before = kept(state, "ocpp")["sessions"]["bay"]

    charger.held.clear()
    charger.accepted.clear()
    with Running("run", path, "--direct", out=tmp_path / "second") as second:
        second.advance(1)
        charger.connect(url, boot=False).meter(kw=17, kwh=104)  # 4 kWh went in meanwhile
        wait_until(lambda: charger.limit() == 17_000)  # which it takes only for its transaction
        second.advance(3)
        assert second.interrupt() == 0, second.output
    assert max(profile["periods"][0][1] for profile in charger.accepted) == 17_000
    assert "The session at bay, with 30.0 kWh to go, goes on" in second.output
    after = kept(state, "ocpp")["sessions"]["bay"]
    assert after["remaining_kwh"] == pytest.approx(26, abs=0.3)
    departures = [datetime.fromisoformat(each["departure"]) for each in (before, after)]
    assert abs(departures[0] - departures[1]) < timedelta(seconds=0.01)
    assert second.run.summary["node_minutes_outside"] is None  # no voltage was ever read
    assert after["transaction"] == charger.transaction
