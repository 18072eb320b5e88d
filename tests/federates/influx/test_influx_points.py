"""Points, their spool and their log, without a run."""

import http.server
import random
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from urllib.parse import unquote

import msgspec
import numpy as np
import pytest

from gridloop.scenario.project import load_setup
from gridloop_federates.influx import client as client_module
from gridloop_federates.influx import feed as log_module
from gridloop_federates.influx.client import InfluxClient, Unavailable
from gridloop_federates.influx.feed import InfluxLog
from gridloop_federates.influx.points import Points, Steps
from gridloop_federates.influx.progress import SPOOL
from gridloop_federates.influx.schedule import LogSchedule
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.influx.spool import Spool
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import SimulatedPlant
from support.loop import lab
from support.scenarios import refusal
from support.servers import InfluxDB, VictoriaMetrics, wait_until

EACH_STEP = LogSchedule(1, 1)


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return load_setup(lab(tmp_path_factory.mktemp("lab")))


@pytest.fixture(scope="module")
def state(setup):
    with closing(SimulatedPlant(setup.feeder.plant)) as plant:
        return plant.step(0, Outside(None)).state


@pytest.fixture
def layout(setup):
    return setup.controller.layout


@pytest.fixture
def database(program, tmp_path):
    with InfluxDB(program, tmp_path) as server:
        yield server


def send(url, layout, state, **settings):
    settings = InfluxSettings(url, **settings)
    with closing(InfluxClient(settings)) as client:
        for _, lines in Points(settings, layout, EACH_STEP).batches(Steps.measured([state]), "r"):
            client.write(lines)


@contextmanager
def answering(status, body=b"", headers=(), release=None):
    """A server that gives one answer to every write, once it is released."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            requests.append((self.path, self.headers["Authorization"]))
            if release is not None:
                release.wait(60)
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            with suppress(OSError):  # the client may have given up
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *words):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


def test_any_name_stays_one_tag_on_both_servers(layout, state, database, program, tmp_path):
    chance, pieces = random.Random(1), [*" ,=\\\"'\n\r\t#%é日a0", "%5C", " kw=9 1\nfeeder"]
    names = sorted({"".join(chance.choices(pieces, k=chance.randint(1, 5))) for _ in range(400)})
    layout = msgspec.structs.replace(layout, name='a, b="c"\\', regulators=names)
    state = replace(state, taps=np.arange(len(names), dtype=float))
    send(database.url, layout, state, bucket='my "lab"')
    rows = database.query("SELECT * FROM regulator", 'my "lab"')
    with VictoriaMetrics(program, tmp_path) as other:
        send(other.url, layout, state)
        series = wait_until(lambda: other.export("regulator_tap"))
    for found in (rows, [each["metric"] | {"tap": each["values"][0]} for each in series]):
        assert {unquote(row["regulator"]): row["tap"] for row in found} == {
            name: index for index, name in enumerate(names)
        }
        assert {unquote(row["feeder"]) for row in found} == {layout.name}


def test_values_that_are_not_finite_are_left_out(layout, state, database):
    pu = np.full(len(layout.nodes), np.nan)
    pu[layout.served[0]] = 1.25
    kvar = np.array([np.inf, 1e-9, 0, 0])
    send(database.url, layout, replace(state, head_kw=np.nan, voltage_pu=pu, inverter_kvar=kvar))
    (feeder,) = database.query("SELECT * FROM feeder")
    assert not {"head_kw", "inverter_kvar"} & set(feeder)
    assert (feeder["voltage_min_pu"], feeder["nodes_outside"]) == (1.25, 1)
    assert [row["voltage_pu"] for row in database.query("SELECT * FROM node")] == [1.25]
    found = {row["device"]: row["kvar"] for row in database.query("SELECT * FROM inverter")}
    assert found == {"roof": None, "field": 1e-9, "barn": 0, "sign": 0}


def test_the_settings_bound_the_series(layout, state, database):
    send(database.url, layout, state, details=("node", "battery"), max_tag_values=3)
    series = [row["key"].partition(",")[0] for row in database.query("SHOW SERIES")]
    assert sorted(series) == ["battery", "feeder", "node", "node", "node"]


def test_details_are_spaced_to_what_a_server_keeps_up_with(layout):
    fine = msgspec.structs.replace(layout, step_s=0.02)
    large = msgspec.structs.replace(fine, served=list(range(50_000)))
    usual = InfluxSettings()
    assert LogSchedule.of(usual, fine, 1) == LogSchedule(1, 50)
    assert LogSchedule.of(usual, large, 1) == LogSchedule(1, 250)
    assert LogSchedule.of(usual, layout, "max") == LogSchedule(1, 5)
    chosen = InfluxSettings(every=Duration(1), details_every=Duration(0))
    assert LogSchedule.of(chosen, fine, 1) == LogSchedule(50, 1)


def test_a_full_spool_keeps_the_newest_and_its_heir_skips_damage(database, tmp_path):
    folder = tmp_path / SPOOL
    spool = Spool(folder, 5 * 4096)
    for number in range(20):
        spool.put(1, f"m v={number} {number}\n".encode())
    files = sorted(folder.iterdir())
    assert (len(files), spool.waiting, spool.lost) == (5, 5, 15)
    files[1].write_bytes(files[1].read_bytes()[:-3])
    heir = Spool(folder, 1e6)
    with closing(InfluxClient(InfluxSettings(database.url))) as client:
        heir.send(client)
        assert [row["v"] for row in database.query("SELECT * FROM m")] == [15, 17, 18, 19]
        assert (heir.waiting, heir.lost, list(folder.iterdir())) == (0, 1, [])
        heir.put(1, b'm v="text" 30\n')
        heir.send(client)  # a point that can never be taken must not block those behind it
    assert (heir.waiting, heir.lost) == (0, 2) and "field type conflict" in heir.loss


def test_a_spool_that_cannot_be_written_counts_its_loss(tmp_path):
    (tmp_path / SPOOL).write_text("in the way")
    spool = Spool(tmp_path / SPOOL, 1e6)
    spool.put(7, b"m v=1 1\n")
    assert (spool.waiting, spool.lost) == (0, 7) and "cannot be written" in spool.loss


@pytest.mark.parametrize("token", ["hunter2", "hunter2\nx: y"])
def test_no_error_quotes_the_token(token, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_INFLUXDB_TOKEN", token)
    with answering(401, b'{"message": "hunter2 is unknown"}') as (url, requests):
        client = InfluxClient(InfluxSettings(url + "/db/", org="a&b"))
        with pytest.raises(Unavailable, match="check GRIDLOOP_INFLUXDB_TOKEN") as caught:
            client.write(b"m v=1\n")
    assert "hunter2" not in str(caught.value)
    wanted = ("/db/api/v2/write?org=a%26b&bucket=gridloop&precision=us", "Token hunter2")
    assert requests == ([] if "\n" in token else [wanted])


def test_a_missing_bucket_is_not_taken_for_a_missing_api():
    version = [("X-Influxdb-Version", "v2.7.1")]
    with (
        answering(404, b'{"message": "bucket not found"}', version) as (url, requests),
        pytest.raises(Unavailable, match="bucket not found"),
    ):
        InfluxClient(InfluxSettings(url)).write(b"m v=1\n")
    assert len(requests) == 1


@pytest.mark.parametrize("url", ["http://me:hunter2@db:8086", "http://db/?p=hunter2", "me:hunter2"])
def test_a_url_with_a_secret_is_refused_unquoted(url, tmp_path):
    text = refusal(load_setup, lab(tmp_path), {"influxdb.url": url})
    assert "influxdb" in text and "hunter2" not in text


def test_a_server_that_never_answers_times_out(monkeypatch):
    monkeypatch.setattr(client_module, "TIMEOUT_S", 0.1)
    release = threading.Event()
    with answering(204, release=release) as (url, _):
        with pytest.raises(Unavailable, match="no answer"):
            InfluxClient(InfluxSettings(url)).write(b"m v=1\n")
        release.set()


def test_a_hung_server_holds_up_no_step_and_no_exit(layout, state, tmp_path, monkeypatch):
    monkeypatch.setattr(log_module, "_BACKLOG_BYTES", 20_000)
    release = threading.Event()
    with answering(204, release=release) as (url, requests):
        log = InfluxLog(InfluxSettings(url, details=()), layout, "r", tmp_path)
        for step in range(1000):  # the writer has not even started
            log.add(replace(state, step=step))
        assert "steps skipped" in log.state
        wait_until(lambda: requests)
        advice = log.close()
        release.set()
    spooled = Spool(tmp_path / SPOOL, 1e6).waiting
    assert 0 < spooled < 1000
    for words in (f"{spooled} spooled points", "some steps", "gridloop backfill"):
        assert words in advice
