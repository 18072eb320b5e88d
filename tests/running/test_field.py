"""Whole runs with equipment: field mode, shadow, meters on MQTT, and what `check` refuses."""

import time

import pytest
from pytest import approx

import gridloop
from gridloop.reporting import write_report
from gridloop.results.caveats import caveats
from gridloop.scenario.project import load_project
from support.loop import Running, tap
from support.scenarios import refusal
from support.servers import Mosquitto, wait_until
from support.sunspec import Device, field_yard, series_100, series_700, served, yard

BRIEF = {"time.duration": "1s"}
URL = "sunspec://127.0.0.1:5020/1"


def report_of(run):
    return write_report([run.folder], run.folder / "report.html", bound=False).read_text("utf-8")


def test_field_mode_starts_in_shadow_which_writes_nothing_and_says_so(tmp_path):
    with served(device := Device(series_100())) as server:
        entry = {"device": "roof", "url": server.url}
        scenario = field_yard(tmp_path, equipment=[entry], control={"voltage": "ieee1547"})
        run = gridloop.run(scenario, tmp_path / "out", BRIEF, direct=True)
    assert device.written == [] and run.summary["equipment_writes"] == 0
    assert run.table("device_kw")["roof"][-1].as_py() == -8
    assert run.table("setpoint_kvar").num_rows == 10
    for text in ("".join(caveats(run)), report_of(run)):
        assert "A field run" in text and "A shadow run: nothing was sent" in text


def test_a_run_that_never_heard_its_device_does_not_read_as_a_good_one(tmp_path):
    with served() as server:
        scenario = field_yard(tmp_path, equipment=[{"device": "roof", "url": server.url}])
        run = gridloop.run(scenario, tmp_path / "out", BRIEF, direct=True)
    assert 'never gave a reading: "roof"' in "".join(caveats(run))
    assert "1 device never gave a reading" in (report := report_of(run))
    assert "Within limits" not in report


def test_after_kill_9_nothing_renews_an_order_and_its_timer_is_its_lifetime(tmp_path):
    with served(device := Device(series_700())) as server:
        scenario = yard(
            tmp_path,
            time={"step": "250ms", "duration": "forever"},
            control={"voltage": "ieee1547", "setpoint_lifetime": "2s"},
            equipment=[{"device": "roof", "url": server.url, "settling_time": "1h"}],
        )
        with Running("run", scenario, "--direct", out=tmp_path / "out") as running:
            wait_until(lambda: len(device.writes_of("VarSet")) > 1 and device[704, "VarSetEna"])
            running.family()
            running.process.kill()  # alone: its Modbus process must not go on renewing the order
            wait_until(lambda: not running.family())
    assert {seconds for _, seconds in device.writes_of("VarSetRvrtTms")} == {2}
    assert device[704, "VarSetEnaRvrt"] == 0


def test_meters_on_the_users_own_topics_are_scaled_aged_and_named(tmp_path, program):
    meters = [
        {"topic": "site/house", "field": "phases.0.v", "node": "house.1", "quantity": "voltage"}
        | {"unit": "V", "time_field": "at", "max_age": "1h"},
        {"topic": "site/main", "node": "head", "quantity": "kw", "unit": "W", "scale": -1},
        {"topic": "site/old", "field": "v", "node": "yard.1", "quantity": "voltage"}
        | {"unit": "V", "time_field": "at"},
        {"topic": "site/kilo", "node": "yard.2", "quantity": "voltage", "unit": "kV"},
    ]
    with Mosquitto(program, tmp_path) as broker, tap(broker.port, "site/none") as site:
        scenario = field_yard(tmp_path, field={"meters": meters}, mqtt={"url": broker.url})
        site.send("site/house", {"phases": [{"v": 244.8}], "at": time.time()}, retain=True)
        site.send("site/old", {"v": 240, "at": time.time() - 600}, retain=True)
        forever = ("--set", "time.duration=forever")
        with Running("run", scenario, *forever, out=tmp_path / "out") as running:

            def alarmed():
                site.send("site/main", "-7500"), site.send("site/kilo", "240")
                running.advance(1)
                texts = " ".join(e.text for e in running.run.events() if e.kind == "alarm")
                return "no reading on site/old" in texts and "240 on site/kilo, which" in texts

            wait_until(alarmed)
            running.advance(2)
            assert running.interrupt() == 0, running.output
    last = running.run.table("voltage_pu").to_pylist()[-1]
    assert last["house.1"] == approx(1.02, abs=1e-3)
    assert not last["yard.1"] > 0 and not last["yard.2"] > 0
    assert running.run.table("head")["kw"][-1].as_py() == 7.5


def roof(**keys):
    return {"equipment": [{"device": "roof", "url": URL} | keys]}


def topic(**keys):
    meter = {"topic": "a", "node": "house", "quantity": "voltage", "unit": "V"} | keys
    return {"feeder": {"plant": "field"}, "field": {"meters": [meter]}}


@pytest.mark.parametrize(
    ("sections", "remedy"),
    [
        (roof(url="sunspec://127.0.0.1:5020/300"), "The unit is a number from 0 to 255"),
        (roof(url="sunspec://127.0.0.1:port/1"), "A port is a number from 1 to 65535"),
        (roof(url="sunspek://127.0.0.1:5020/1"), "sunspec://"),
        (roof(url="ocpp://bay-1/1"), "sunspec://"),
        (roof(url="sunspec+rtu:///dev/ttyUSB0/1?parity=X"), "parity=N, E or O"),
        (roof(url="modbus://127.0.0.1/1"), "Give registers.kw ="),
        (roof(registers={"kw": {"address": 1, "unit": "V"}}), 'needs unit = "W" or "kW"'),
        (roof(device="rooof"), "Did you mean"),
        (roof() | {"control": {"voltage": "model"}}, 'Choose a mode such as "ieee1547"'),
        (roof() | {"emulate": roof()["equipment"]}, "Name a simulated inverter"),
        ({"equipment": [{"device": d, "url": URL} for d in ("roof", "barn")]}, "port of its own"),
        ({"feeder": {"plant": "field"}}, "Add [[equipment]] or [[field.meters]]"),
        (topic(unit="W"), 'needs unit = "V" or "kV"'),
        (topic(node="hous"), "Did you mean"),
    ],
)
def test_check_refuses_with_the_remedy(tmp_path, sections, remedy):
    text = refusal(load_project, yard(tmp_path, **sections))
    assert "scenario.toml" in text and remedy in text
