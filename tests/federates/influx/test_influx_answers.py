"""Servers that do not simply take the points: proxies, quotas, size limits and retention."""

import gzip
import http.server
import threading
import time
from contextlib import closing, contextmanager
from email.utils import formatdate
from types import SimpleNamespace

import pytest
import typer

import gridloop
from gridloop.cli.commands import backfill as backfill_command
from gridloop_federates.influx import backfill as backfill_module
from gridloop_federates.influx.client import InfluxClient, Unavailable
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.influx.spool import Spool
from gridloop_federates.influx.worker import InfluxWorker
from support.loop import lab
from support.servers import InfluxDB

LINES = [f"m v={number} {number}\n".encode() for number in range(1000, 1100)]


@contextmanager
def serving(answer):
    """`answer` turns a request's lines into a status, or a status and headers. Yield a client."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            lines = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
            given = answer(lines.splitlines(keepends=True))
            status, headers = given if isinstance(given, tuple) else (given, {})
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(b"" if status == 204 else b"<html>Please log in</html>")

        def log_message(self, *words):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield InfluxSettings(f"http://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("lab"), {"control.loads": "uncontrolled"}
    return gridloop.run(lab(folder), folder / "run", keys, direct=True)


@pytest.mark.parametrize("api", ["v1", "v2"])
@pytest.mark.parametrize("answer", [200, 202, (302, {"Location": "/login"})])
def test_a_login_page_is_not_taken_for_a_write(tmp_path, answer, api):
    spool = Spool(tmp_path, 1e6)
    spool.put(1, LINES[0])
    with serving(lambda lines: answer) as settings, pytest.raises(Unavailable, match="proxy"):
        spool.send(InfluxClient(InfluxSettings(settings.url, api=api)))
    assert (spool.waiting, spool.sent, spool.lost) == (1, 0, 0)


def test_influxdb_gets_every_point_although_its_requests_must_be_small(program, tmp_path):
    database = InfluxDB(program, tmp_path)
    with (database.folder / "influxdb.conf").open("a") as config:
        config.write("max-body-size = 150\n")
    with database, closing(InfluxClient(InfluxSettings(database.url))) as client:
        client.write(b"".join(LINES))
        assert [row["v"] for row in database.query("SELECT v FROM m")] == list(range(1000, 1100))


def test_halving_is_remembered_and_loses_only_a_point_that_is_too_large_alone(tmp_path):
    taken, sizes = [], []

    def answer(lines):
        sizes.append(size := sum(map(len, lines)))
        return 413 if size > 300 else taken.extend(lines) or 204

    spool = Spool(tmp_path, 1e6)
    spool.put(101, b"".join([*LINES[:50], b"m v=1" + b"0" * 300 + b" 1\n", *LINES[50:]]))
    with serving(answer) as settings:
        spool.send(InfluxClient(settings))
    assert taken == LINES and (spool.sent, spool.lost) == (100, 1) and "413" in spool.loss
    assert sum(size > 300 for size in sizes) == 4


def test_a_batch_that_a_quota_cuts_short_is_taken_up_where_it_stopped():
    taken, quota = [], [1]

    def answer(lines):
        if len(lines) > 50:
            return 413
        return (quota.pop() and taken.extend(lines)) or 204 if quota else 429

    with serving(answer) as settings:
        client = InfluxClient(settings)
        with pytest.raises(Unavailable):
            client.write(b"".join(LINES))
        quota.append(1)
        client.write(b"".join(LINES))
    assert taken == LINES


@pytest.mark.parametrize(
    ("told", "least_s", "most_s"),
    [("7", 7, 7), ("date", 500, 600), ("soon", 0, 0), ("9" * 30, 3600, 3600)],
)
def test_retry_after_is_read_in_both_of_its_forms(told, least_s, most_s):
    told = formatdate(time.time() + 600, usegmt=True) if told == "date" else told
    with (
        serving(lambda lines: (503, {"Retry-After": told})) as settings,
        pytest.raises(Unavailable) as caught,
    ):
        InfluxClient(settings).write(LINES[0])
    assert least_s <= caught.value.retry_after_s <= most_s


def test_the_writer_waits_as_told_even_at_the_end_of_the_run(tmp_path):
    asked_at, second = [], threading.Event()

    def answer(lines):
        asked_at.append(time.perf_counter())
        return (429, {"Retry-After": "1"}) if len(asked_at) == 1 else second.set() or 204

    Spool(tmp_path, 1e6).put(1, LINES[0])
    parent = SimpleNamespace(tell=lambda *news: None, next_message=list)
    with serving(answer) as settings:
        InfluxWorker(settings, tmp_path, parent).serve(points=None)
        assert second.wait(60)
    assert asked_at[1] - asked_at[0] >= 1


def test_a_backfill_waits_as_often_and_as_long_as_it_is_told(run, monkeypatch):
    waits_s, news = [], []
    monkeypatch.setattr(backfill_module, "time", SimpleNamespace(sleep=waits_s.append))
    busy = (429, {"Retry-After": "30"})
    with serving(lambda lines: busy if len(waits_s) < 5 else 204) as settings:
        result = backfill_module.backfill(run.record, settings, "max", news.append)
    assert waits_s == [30] * 5 and "wait of 30 s" in news[0] and not result.refused


def test_a_backfill_goes_on_after_a_refusal_and_says_what_it_was(
    run, program, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(backfill_module, "BATCH_POINTS", 1)
    with InfluxDB(program, tmp_path) as database:
        with closing(InfluxClient(InfluxSettings(database.url))) as client:
            start_us = int(run.record.layout.start.timestamp() * 1e6)
            client.write(f'node voltage_pu="text" {start_us}\n'.encode())
        with pytest.raises(typer.Exit) as caught:
            backfill_command.main(run.folder, database.url)
        assert len(database.query("SELECT step FROM feeder")) == 180
        assert len(database.query("SELECT tap FROM regulator")) == 36
    said = capsys.readouterr()
    assert caught.value.exit_code == 1 and "are in" not in said.out
    assert "points were refused" in said.err and "field type conflict" in said.err
