"""The console and the report in a real browser, against real runs and a real broker."""

import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

import gridloop
from gridloop.console.launch import TOKEN_VARIABLE, serve_console
from gridloop.reporting import write_report
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport.ports import free_block
from support.console import (
    TAG,
    TITLE,
    chromium,
    find,
    recorded,
    two_feeders,
    value,
    village,
    visit,
    written,
)
from support.servers import Mosquitto, wait_until
from support.sunspec import Device, field_yard, series_700, served

pytestmark = pytest.mark.xdist_group("browser")  # one browser and one live run serve them all


@pytest.fixture(scope="module")
def browser(program):
    with chromium(program) as launched:
        yield launched


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return recorded(tmp_path_factory.mktemp("village"))


@pytest.fixture(scope="module")
def record_url(run):
    with serve_console(None, None, record=run.folder) as url:
        yield url


@contextmanager
def running(scenario, out, broker, prefix):
    keys = ("time.step=1s", "time.speed=10", f"mqtt.url={broker.url}", f"mqtt.prefix={prefix}")
    command = [sys.executable, "-m", "gridloop", "run", scenario, "-o", out]
    with subprocess.Popen([*command, *(f"--set={key}" for key in keys)]) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)


@pytest.fixture(scope="module")
def broker(program, tmp_path_factory):
    with Mosquitto(program, tmp_path_factory.mktemp("broker")) as started:
        yield started


@pytest.fixture(scope="module")
def live(broker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    mqtt = MqttSettings(broker.url, "live")
    with (
        running(village(folder), folder / "run", broker, mqtt.prefix),
        serve_console(mqtt, None) as url,
    ):
        wait_until((folder / "run" / "steps.arrows").exists, "the first step", 120)
        yield SimpleNamespace(url=url, mqtt=mqtt, run=gridloop.Run(folder / "run"))


@pytest.fixture
def page(browser, live):
    with visit(browser, live.url) as opened:
        expect(opened.locator("#status")).to_have_text("Live")
        yield opened


def row(run, table, step):
    return run.table(table).slice(step, 1).to_pylist()[0]


def shown_step(page):
    return int(page.inner_text("#step").split()[1].replace(",", ""))


def assert_page_equals_record(page, run, step):
    layout, voltage, kw = (
        run.record.layout,
        *(row(run, t, step) for t in ("voltage_pu", "device_kw")),
    )
    served = [voltage[layout.nodes[node]] for node in layout.served]
    for key, text in {
        "lowest_pu": written(min(served), 3),
        "highest_pu": written(max(served), 3),
        "head_kw": written(row(run, "head", step)["kw"]),
        "head_kvar": written(row(run, "head", step)["kvar"]),
        "solar_kw": written(-kw[TAG] - kw["roof"]),
        "charging_kw": written(kw["easy"] + kw["<i>hasty</i>"]),
    }.items():
        assert value(page, key).inner_text().lstrip("▲▼ ") == text, key
    assert page.inner_text("#taps b").replace("−", "-") == f"{row(run, 'taps', step)['reg']:+d}"
    assert page.inner_text("#clock") == voltage["time"].strftime("%Y-%m-%d %H:%M:%S")
    find(page, "farm")
    expect(value(page, "farm.3", "#inspector")).to_contain_text(written(voltage["farm.3"], 3))
    find(page, "roof")
    expect(value(page, "inverter_kw", "#inspector")).to_have_text(written(kw["roof"]))


def commands(run, action):
    given = [event for event in run.events() if event.kind == "command"]
    return [event for event in given if event.data["command"]["action"] == action]


def recorded_until(run, step):
    wait_until(lambda: run.table("head").num_rows > step, f"step {step} in the record")


def test_the_slider_shows_the_records_values(browser, run, record_url):
    with visit(browser, record_url) as page:
        for step, at_risk in ((15, "none of 1"), (45, "1 of 2"), (119, "none plugged in")):
            page.fill("#slider", str(step))
            expect(page.locator("#step")).to_have_text(f"step {step} of 120")
            assert_page_equals_record(page, run, step)
            expect(page.locator("#risk-count")).to_have_text(at_risk)
        expect(page.locator("#synthetic")).to_be_visible()
        for tag in ("#safe", "#field", "#shadow"):
            expect(page.locator(tag)).to_be_hidden()


def test_a_field_run_in_shadow_is_marked(browser, tmp_path):
    with served(Device(series_700())) as server:
        scenario = field_yard(tmp_path, equipment=[{"device": "roof", "url": server.url}])
        run = gridloop.run(scenario, tmp_path / "out", {"time.duration": "300ms"}, direct=True)
    with serve_console(None, None, record=run.folder) as url, visit(browser, url) as page:
        expect(page.locator("#field")).to_be_visible()
        expect(page.locator("#shadow")).to_be_visible()


def test_names_like_html_stay_text(browser, record_url):
    with visit(browser, record_url) as page:
        page.fill("#slider", "45")
        expect(page.locator("#risks button")).to_have_text("<i>hasty</i>")
        page.fill("#search", "<img")
        expect(page.locator("#matches li")).to_contain_text(TAG)
        page.click("#matches li")
        expect(page.locator("#subject")).to_have_text(TAG)
        page.click("#related button")
        expect(page.locator("#related")).to_contain_text(TAG)
        assert page.inner_text("h1") == TITLE
        assert page.locator('img[src="x"], h1 b, #risks i').count() == 0


def test_a_click_on_the_map_opens_that_buss_history(browser, record_url):
    with visit(browser, record_url) as page:
        expect(page.locator("#map-note")).to_contain_text("not to scale")
        box = page.locator("#map").bounding_box()
        for y in range(0, int(box["height"]), 20):  # the far end is at the right margin
            page.mouse.move(box["x"] + box["width"] - 26, box["y"] + y)
            if page.is_visible("#tip"):
                break
        bus = page.inner_text("#tip").splitlines()[0].removeprefix("Bus ")
        with page.expect_response(re.compile("kind=bus")) as history:
            page.mouse.down()
            page.mouse.up()
        assert page.inner_text("#subject") == f"Bus {bus}"
        assert bus in ("farm", "house", "mill")
        assert all(name.startswith(f"{bus}.") for name in history.value.json()["names"])
        assert len(history.value.json()["time_s"]) == 120


@pytest.mark.parametrize("size", [(1366, 768), (1920, 1080)])
def test_it_fits_on_one_screen(page, size):
    page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
    find(page, "roof")
    expect(page.locator("#override")).to_be_in_viewport(ratio=1)
    clipped = """elements => elements.filter(e =>
        e.scrollWidth > e.clientWidth + 1 || e.scrollHeight > e.clientHeight + 1
    ).map(e => e.outerHTML)"""
    assert page.eval_on_selector_all("html, section, header, footer, .column", clipped) == []


def test_a_paused_run_shows_the_records_values(page, live):
    page.click("#pause")
    expect(page.locator("#status")).to_have_text("Paused")
    wait_until(lambda: live.run.table("head").num_rows - 1 == shown_step(page), "the last step")
    assert_page_equals_record(page, live.run, step := shown_step(page))
    page.click("#pause")
    wait_until(lambda: shown_step(page) > step, "the run to resume")
    assert commands(live.run, "pause")[-1].data["given"]


def test_an_override_holds_the_device_and_then_expires(page, live):
    find(page, TAG)
    page.fill("[name=kw]", "-9999")
    page.click("#override button")
    expect(page.locator("#outcome")).to_contain_text("Refused: This inverter takes -220 to 0 kW")
    page.fill("[name=kw]", "-12.5")
    page.fill("[name=minutes]", "0.5")
    page.click("#override button")
    expect(page.locator("#outcome")).to_contain_text(f"{TAG} held at -12.5 kW for 30 s")
    expect(value(page, "inverter_kw", "#inspector")).to_have_text("−12.5")
    expect(page.locator("#log")).to_contain_text(f"The override of {TAG} has expired")
    expect(page.locator("#override-panel")).to_be_hidden()
    given = commands(live.run, "override")[-1].step
    recorded_until(live.run, given + 40)
    kw = live.run.table("device_kw")[TAG].to_numpy()
    held = np.flatnonzero(np.isclose(kw, -12.5, atol=0.01))
    assert given < held[0] and held[-1] <= given + 36  # a setpoint is valid for five steps
    assert max(kw[given], kw[given + 40]) < -100


def test_the_safe_state_button_sends_devices_to_their_fallback(page, live):
    page.click("#safe")
    expect(page.locator("#banner")).to_contain_text("Safe state")
    expect(page.locator("#health")).to_contain_text("in fallback")
    # With control off an inverter gives no vars; on its own curve, above 1.02 pu, it absorbs some.
    expect(value(page, "inverter_kvar")).not_to_have_text("0")
    recorded_until(live.run, step := shown_step(page))
    assert row(live.run, "plant", step)["fallback"]
    assert row(live.run, "device_kvar", step)[TAG] > 0
    page.click("#safe")
    expect(page.locator("#health")).to_contain_text("on setpoints")
    wait_until(lambda: len(commands(live.run, "safe_state")) == 2, "both commands in the record")


def test_alarms_modes_limits_and_speed_are_commanded(page, live):
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator("#alarms")).to_contain_text("acknowledged")
    page.select_option("#speed", "1")
    expect(page.locator("#outcome")).to_contain_text("Speed set to 1")
    page.select_option("#speed", "10")
    page.click("#control")
    page.select_option("[name=loads]", "static")
    page.click("#modes button")
    expect(page.locator("#loads-mode")).to_have_text("static")
    page.fill("[name=high]", "0.9")
    page.click("#limits button")
    expect(page.locator("#control-outcome")).to_contain_text("Refused: The upper limit")
    page.fill("[name=high]", "1.08")
    page.click("#limits button")
    expect(page.locator("#key-high")).to_have_text("1.08 pu")
    expect(page.locator("#alarms li")).to_have_count(0)
    for action in ("acknowledge", "speed", "mode", "limits"):
        wait_until(lambda action=action: commands(live.run, action), f"{action} in the record")


def test_a_command_with_no_token_is_refused(browser, live):
    bare, _, token = live.url.partition("#token=")
    with visit(browser, bare) as page:
        expect(page.locator("#status")).to_have_text("Live")
        before = len(commands(live.run, "safe_state"))
        page.click("#safe")
        expect(page.locator("#outcome")).to_have_text("Refused: This needs the console's token.")
        recorded_until(live.run, shown_step(page) + 5)
        assert len(commands(live.run, "safe_state")) == before
        page.fill("[name=token]", token)
        page.press("[name=token]", "Enter")
        expect(page.locator("#unlock")).to_be_hidden()
    files = [path for path in live.run.folder.rglob("*.*") if path.suffix != ".tmp"]
    assert not any(token.encode() in path.read_bytes() for path in files)


def test_a_lost_broker_is_shown_and_recovers(page, broker):
    broker.kill()
    try:
        expect(page.locator("#banner")).to_contain_text("The MQTT broker is unreachable")
        expect(page.locator("body")).to_contain_class("stale")
        step = shown_step(page)
    finally:
        broker.start()
    expect(page.locator("#status")).to_have_text("Live")
    wait_until(lambda: shown_step(page) > step, "new steps")


def test_a_lost_server_is_shown_and_recovers(browser, live, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, token := "a-token-for-this-test")
    port = free_block()
    with serve_console(live.mqtt, port) as url:
        assert token not in url
        page = browser.new_page()
        page.goto(f"{url}#token={token}")
        expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator("#status")).to_have_text("Disconnected")
    expect(page.locator("body")).to_contain_class("stale")
    expect(page.locator("#safe")).to_be_disabled()
    step = shown_step(page)
    with serve_console(live.mqtt, port):
        expect(page.locator("#status")).to_have_text("Live")
        expect(page.locator("#unlock")).to_be_hidden()
        assert shown_step(page) > step
    page.close()


def test_several_feeders_live_and_then_as_a_record(browser, broker, tmp_path):
    out = tmp_path / "run"
    with (
        running(two_feeders(tmp_path), out, broker, "two") as process,
        serve_console(MqttSettings(broker.url, "two"), None, record=out) as url,
        visit(browser, url) as page,
    ):
        tiles = page.locator("#strip button")
        expect(tiles).to_contain_text(
            [re.compile(rf"{name}.*\d kW") for name in ("Total", "east", "west")], timeout=120_000
        )
        page.click("#safe")
        expect(tiles.filter(has_text="safe state")).to_have_count(2)
        process.send_signal(signal.SIGINT)
        expect(page.locator("#status")).to_have_text("Record")
        process.wait()
        page.fill("#slider", "0")
        tiles.filter(has_text="west").click()
        kw = [row(feeder, "head", 0)["kw"] for feeder in gridloop.Run(out).feeders.values()]
        expect(tiles).to_contain_text([f"{written(each, 0)} kW" for each in (sum(kw), *kw)])
        expect(value(page, "head_kw")).to_have_text(written(kw[1]))


def test_the_report_draws_offline_and_keeps_names_as_text(browser, run, tmp_path):
    labels = [f"</script>{TAG}", '<a href="x">link</a>']
    report = write_report([run.folder, run.folder], tmp_path / "report.html", labels, bound=False)
    with visit(browser, report.as_uri()) as page:
        expect(page.locator(".plot").nth(1).locator(".legendtext")).to_have_text(labels)
        assert page.inner_text("h1") == TITLE
        assert page.locator('img, a[href="x"], svg a, #cars i').count() == 0
        drawn = page.evaluate("document.querySelectorAll('.plot')[1].data[0].y")
        np.testing.assert_allclose(drawn, run.table("head")["kw"], atol=1e-3)
