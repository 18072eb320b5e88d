"""A small scenario with every kind of device, and a real browser to look at it with."""

import json
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import gridloop
from support.scenarios import FEEDER, write

TAG = "<img src=x onerror=alert(1)>"
TITLE = "</title></script><b>Village</b>"
CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
_REGULATED = FEEDER.replace(
    "New Line.main bus1=head",
    "New Transformer.reg buses=[head out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1\n"
    "New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60\n"
    "New Line.main bus1=out",
)
_SCENARIO = f"""\
name = "{TITLE}"
[feeder]
model = "feeder.dss"
voltage_limits_pu = [0.95, 1.015]
[time]
start = 2021-06-15T11:00:00+02:00
duration = "2h"
step = "60s"
[load.trace]
synthetic = "residential"
[solar]
inverters = "inverters.csv"
[solar.trace]
synthetic = "clear"
[ev]
sessions = "sessions.csv"
[control]
loads = "uncontrolled"
voltage = "off"
"""
# The second car asks for twice what its charger can give in its stay.
_SESSIONS = """\
id,at_load,arrival,departure,kwh,max_kw
easy,shop,2021-06-15T11:10:00+02:00,2021-06-15T12:50:00+02:00,5,10
<i>hasty</i>,barn,2021-06-15T11:30:00+02:00,2021-06-15T12:30:00+02:00,14,7
"""


def village(folder):
    write(folder, "feeder.dss", _REGULATED)
    write(folder, "inverters.csv", f"id,at_load,kw,kva\n{TAG},shop,200,220\nroof,home,8,9\n")
    write(folder, "sessions.csv", _SESSIONS)
    return write(folder, "scenario.toml", _SCENARIO)


def recorded(folder, overrides=None):
    return gridloop.run(village(folder), folder / "run", overrides, direct=True)


def two_feeders(folder):
    """Write the village twice over, as `east` and as `west`, which has twice the load."""
    path = village(folder)
    entries = '[[feeders]]\nname = "east"\n[[feeders]]\nname = "west"\nload.scale = 2\n'
    return write(folder, "two.toml", path.read_text() + entries)


@contextmanager
def chromium(program):
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), args=CHROMIUM_FLAGS
        )
        yield browser
        browser.close()


@contextmanager
def visit(browser, url):
    """Open a page, and fail if it throws, opens an alert, or asks anyone else for anything."""
    page, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
    own = (url.partition("#")[0], "data:", "blob:")
    page.set_default_timeout(60_000)
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
    page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
    try:
        page.goto(url)
        yield page
    finally:
        page.close()
    assert not faults


def find(page, name):
    page.fill("#search", name)
    page.press("#search", "Enter")


def value(page, key, within="#trends"):
    return page.locator(f'{within} [data-key="{key}"] b')


def written(number, digits=None):
    """Write a number as the page does."""
    digits = int(0.05 <= abs(number) < 99.95) if digits is None else digits
    return f"{number:z,.{digits}f}".replace("-", "−")


def ask(url, path, body=None, **headers):
    """Return the status and the content of the console's answer."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    named = {name.replace("_", "-"): text for name, text in headers.items()}
    try:
        request = Request(url.partition("#")[0] + path, data, named)
        response = build_opener(ProxyHandler({})).open(request, timeout=60)
    except HTTPError as refusal:
        response = refusal
    with response:
        is_json = response.headers.get_content_type() == "application/json"
        return response.status, json.load(response) if is_json else response.read()


def bearer(url):
    return f"Bearer {url.partition('#token=')[2]}"
