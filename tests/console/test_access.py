import socket

import pytest
from starlette.datastructures import Headers

from gridloop.console.access import Access
from gridloop.console.launch import TOKEN_VARIABLE, serve_console
from gridloop.console.sources import find_source
from support.console import ask, bearer, recorded, village
from support.scenarios import refusal


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    run = recorded(tmp_path_factory.mktemp("village"), {"time.duration": "10min"})
    with serve_console(None, None, record=run.folder) as served:
        yield served


def test_the_server_guards_and_checks_every_request(url):
    assert url.startswith("http://127.0.0.1:")
    status, now = ask(url, "api/now")
    assert (status, now["operator"]) == (200, False)
    pause = {"run": now["feeders"][0]["run"], "command": {"action": "pause"}}
    token = {"Authorization": bearer(url)}
    for expected, path, body, headers in (
        (401, "api/command", pause, {}),
        (401, "api/command", pause, {"Authorization": "Bearer wrong-é"}),
        (403, "api/command", pause, token | {"Origin": "http://other.example"}),
        (403, "api/now", None, {"Sec_Fetch_Site": "cross-site"}),
        (403, "api/now", None, {"Host": "other.example"}),
        (403, "", None, {"Host": "127.0.0.1.other.example"}),
        (409, "api/command", pause, token),  # a record takes no commands
        (400, "api/command", b"{", token),
        (400, "api/command", pause | {"command": {"action": "speed", "speed": -1}}, token),
        (413, "api/command", b" " * 10_000, token),
        (400, "api/now?step=-1", None, {}),
        (404, "api/scene?feeder=absent", None, {}),
        (404, "api/series?kind=inverter&index=2", None, {}),
        (404, "%2e%2e/app.py", None, {}),
        (200, "api/now?step=99999999", None, {}),
        (200, "api/series?start_s=500&end_s=0", None, {}),
        (200, "api/series?kind=regulator", None, {}),
    ):
        assert ask(url, path, body, **headers)[0] == expected, (path, headers)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"host": "192.0.2.7:8000"}, 401),
        ({"host": "127.0.0.1:8000"}, 401),
        ({"host": "192.0.2.7:8000", "authorization": "Bearer secret"}, None),
        ({"host": f"{socket.gethostname()}:8000", "authorization": "Bearer secret"}, None),
        ({"host": "other.example", "authorization": "Bearer secret"}, 403),
        ({"host": "[", "authorization": "Bearer secret"}, 403),
    ],
)
def test_beyond_loopback_viewing_needs_the_token(headers, status):
    refused = Access("0.0.0.0", "secret").refusal("GET", "/api/now", Headers(headers))
    assert (refused and refused[0]) == status


def test_what_cannot_be_served_is_refused(tmp_path, monkeypatch):
    def start(port):
        with serve_console(None, port, record=tmp_path):
            pass

    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port" in refusal(start, taken.getsockname()[1])
    assert "not a run record" in refusal(start, None)
    monkeypatch.setenv(TOKEN_VARIABLE, "short")
    assert "at least 16" in refusal(start, None)


def test_a_source_is_a_folder_a_broker_or_a_scenario(tmp_path):
    assert find_source(str(tmp_path), None) == (None, tmp_path)
    mqtt, _ = find_source("mqtt://127.0.0.1:1884", "site/a")
    assert (mqtt.url, mqtt.prefix) == ("mqtt://127.0.0.1:1884", "site/a")
    scenario = village(tmp_path)
    assert "--console" in refusal(find_source, str(scenario), None)
    table = '[mqtt]\nurl = "mqtt://127.0.0.1:1885"\nprefix = "own"\n[[feeders]]\nname = "a"\n'
    scenario.write_text(scenario.read_text() + table)
    assert find_source(str(scenario), None)[0].prefix == "own"
    assert "no such file" in refusal(find_source, str(tmp_path / "absent"), None)
    assert "hunter2" not in refusal(find_source, "mqtt://me:hunter2@127.0.0.1", None)
