"""Runs that log to real databases."""

import gzip
from urllib.parse import unquote

import numpy as np
import pytest

import gridloop
from gridloop.cli.commands import backfill
from gridloop_federates.influx.progress import SPOOL
from support.loop import LIVE, Running, lab, sets
from support.scenarios import refusal
from support.servers import InfluxDB, VictoriaMetrics, wait_until

EVERYTHING = {"influxdb.details_every": "1min"}
# Measurement, its tag, field, and the table of the record that holds the same values.
RECORDED = [
    ("node", "node", "voltage_pu", "voltage_pu"),
    ("inverter", "device", "kw", "device_kw"),
    ("inverter", "device", "kvar", "device_kvar"),
    ("inverter", "device", "available_kw", "available_kw"),
    ("battery", "device", "kw", "device_kw"),
    ("battery", "device", "stored_kwh", "battery_kwh"),
    ("regulator", "regulator", "tap", "taps"),
]


def assert_holds_the_record(run, read):
    """`read(measurement, field, tag)` gives each tag value's times, in ms, and values."""
    layout, head = run.record.layout, run.table("head")
    times = (head["time"].cast("int64").to_numpy() // 1000).tolist()

    def check(found, wanted):
        assert found.keys() == wanted.keys()
        for name, (found_times, values) in found.items():
            assert found_times == times
            np.testing.assert_allclose(values, wanted[name], rtol=2e-7, atol=1e-9)

    served = [layout.nodes[node] for node in layout.served]
    names = {"node": served, "inverter": layout.inverters.ids, "battery": ["store"]}
    for measurement, tag, field, table in RECORDED:
        columns = run.table(table)
        wanted = {name: columns[name] for name in names.get(measurement, ["reg"])}
        check(read(measurement, field, tag), wanted)
    kw, pu = run.table("device_kw"), np.array([run.table("voltage_pu")[node] for node in served])
    check(read("charging", "kw", "bus"), {"mid": kw["van"], "home": kw["car"]})
    totals = {
        "head_kw": head["kw"],
        "head_kvar": head["kvar"],
        "voltage_max_pu": pu.max(axis=0),
        "nodes_outside": ((pu < 0.95) | (pu > 1.05)).sum(axis=0),
        "charging_kw": np.add(kw["van"], kw["car"]),
    }
    for field, values in totals.items():
        check(read("feeder", field, "run"), {run.record.manifest.run: values})


def reader(database):
    def read(measurement, field, tag):
        found = {}
        for row in database.query(f'SELECT "{field}" FROM "{measurement}" GROUP BY *'):
            times, values = found.setdefault(unquote(row[tag]), ([], []))
            times.append(row["time"] // 1000)
            values.append(row[field])
        return found

    return read


def test_influxdb_has_the_records_values_and_a_backfill_changes_none(program, tmp_path):
    with InfluxDB(program, tmp_path) as database:
        keys = {"influxdb.url": database.url, **EVERYTHING}
        run = gridloop.run(lab(tmp_path), tmp_path / "run", keys)
        assert_holds_the_record(run, reader(database))
        assert not (run.folder / SPOOL).exists()
        live = database.query("SELECT * FROM /.*/")
        backfill.main(run.folder)
        backfill.main(run.folder, sets=["influxdb.bucket=copy"])
        assert database.query("SELECT * FROM /.*/") == live
        assert database.query("SELECT * FROM /.*/", "copy") == live


def test_the_v2_api_gets_the_records_values(program, tmp_path):
    def read(measurement, field, tag):
        series = database.export(f"{measurement}_{field}")
        return {each["metric"][tag]: (each["timestamps"], each["values"]) for each in series}

    with VictoriaMetrics(program, tmp_path) as database:
        keys = {"influxdb.url": database.url, "influxdb.api": "v2", **EVERYTHING}
        run = gridloop.run(lab(tmp_path), tmp_path / "run", keys, direct=True)
        wait_until(lambda: any(len(t) == 180 for t, _ in read("feeder", "step", "run").values()))
        assert_holds_the_record(run, read)


def test_a_backfill_says_what_it_needs(program, tmp_path, monkeypatch):
    run = gridloop.run(lab(tmp_path), tmp_path / "run", {"record.every": "1h"}, direct=True)
    assert "--url" in refusal(backfill.main, run.folder)
    assert "[influxdb]" in refusal(backfill.main, run.folder, sets=["time.step=1s"])
    monkeypatch.setenv("GRIDLOOP_INFLUXDB_USERNAME", "me")
    monkeypatch.setenv("GRIDLOOP_INFLUXDB_PASSWORD", "mistaken")
    with InfluxDB(program, tmp_path, admin=("me", "hunter2")) as database:
        with pytest.raises(gridloop.RunError, match=r"401.*GRIDLOOP_INFLUXDB_USERNAME") as caught:
            backfill.main(run.folder, database.url)
        assert "mistaken" not in str(caught.value)
        monkeypatch.setenv("GRIDLOOP_INFLUXDB_PASSWORD", "hunter2")
        backfill.main(run.folder, database.url)
        assert [row["step"] for row in database.query("SELECT step FROM feeder")] == [0, 60, 120]


def test_after_outages_the_database_has_every_point_once(program, tmp_path):
    def steps():
        if database.query("SHOW DATABASES"):
            return [row["step"] for row in database.query("SELECT step FROM feeder")]
        return []

    def spooled():
        texts = [gzip.decompress(file.read_bytes()) for file in (out / SPOOL).glob("*.gz")]
        return {int(part.partition(b"i")[0]) for t in texts for part in t.split(b" step=")[1:]}

    def outage():
        database.kill()
        running.advance(20)
        return max(wait_until(spooled))

    out = tmp_path / "run"
    with InfluxDB(program, tmp_path) as database:
        keys = {"influxdb.url": database.url, **LIVE, "time.stall_timeout": "60s"}
        with Running("run", lab(tmp_path), *sets(keys), out=out) as running:
            wait_until(steps, "the first points", 120)
            last = outage()
            database.start()
            wait_until(lambda: max(steps(), default=0) > last + 10)
            found = steps()
            assert found == list(range(len(found)))

            outage()
            for role in ("InfluxDB writer", "controller"):
                running.child(role).kill()
            orphans = spooled()
            running.wait_for_event("controller_restarted")
            database.start()
            wait_until(lambda: orphans < set(steps()) and max(steps()) > max(orphans) + 1)
            assert running.interrupt() == 0, running.output
        assert f"gridloop backfill {out}" in running.output
        backfill.main(out)
        head = running.run.table("head")["kw"].to_pylist()
        assert [row["head_kw"] for row in database.query("SELECT head_kw FROM feeder")] == head
