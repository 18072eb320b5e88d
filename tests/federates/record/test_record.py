import csv
import io
import json
import shutil
import threading
from datetime import datetime

import numpy as np
import psutil
import pyarrow as pa
import pytest

import gridloop
from gridloop_federates.record import writer
from gridloop_federates.record.csv_export import write_csv
from gridloop_federates.record.summary import RunningSummary
from gridloop_federates.record.tables import LOGGED_TABLES, TABLES, RecordTable
from gridloop_feeders.plant.chargers import Stay
from support.loop import INVERTERS, assert_same_numbers, lab, values
from support.servers import wait_until

SAG = {"kind": "voltage_sag", "at": "20min", "duration": "20min", "source_pu": 0.96}
TIGHT = {"feeder.voltage_limits_pu": [0.99, 1.02], "time.step": "20s", "events": [SAG]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("record")
    return gridloop.run(lab(folder), folder / "run", TIGHT, direct=True)


def test_the_summary_is_what_the_tables_add_up_to(run):
    summary, hours, kw = run.summary, 20 / 3600, run.table("device_kw")
    pu = values(run, "voltage_pu")[:, run.record.layout.served]
    outside = ((pu < 0.99) | (pu > 1.02)).sum() / 3
    assert summary["node_minutes_outside"] == pytest.approx(outside, abs=1) and outside > 10
    assert (summary["voltage_min_pu"], summary["voltage_max_pu"]) == pytest.approx(
        (pu.min(), pu.max())
    )
    assert summary["tap_steps"] == np.abs(np.diff(values(run, "taps"), axis=0)).sum() > 8
    assert summary["head_peak_kw"] == values(run, "head")[:, 0].max()
    charged = sum(kw[name].to_numpy().sum(dtype=float) for name in ("van", "car")) * hours
    assert summary["ev_delivered_kwh"] == pytest.approx(charged) == summary["ev_requested_kwh"]
    assert summary["loss_kwh"] == pytest.approx(values(run, "plant")[:, 0].sum() * hours)
    assert summary["inverter_kvarh"] == pytest.approx(abs(values(run, "device_kvar")).sum() * hours)
    produced = -values(run, "device_kw")[:, :4].sum(dtype=float) * hours
    assert summary["solar_available_kwh"] - summary["solar_curtailed_kwh"] == pytest.approx(
        produced
    )
    net = values(run, "device_kw").sum(axis=1) + 852 * values(run, "inputs")[:, 0]
    assert summary["net_load_std_kw"] == pytest.approx(net.reshape(-1, 30).mean(axis=1).std())


def test_thinning_keeps_the_summary_exact(run, tmp_path):
    thin = gridloop.run(
        lab(tmp_path), tmp_path / "run", TIGHT | {"record.every": "5min"}, direct=True
    )
    np.testing.assert_array_equal(values(thin, "device_kw"), values(run, "device_kw")[::15])
    for figure in (
        "steps",
        "node_minutes_outside",
        "loss_kwh",
        "voltage_max_pu",
        "ev_delivered_kwh",
    ):
        assert thin.summary[figure] == run.summary[figure]


def test_the_size_of_the_blocks_changes_no_digit(run, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_BLOCK_VALUES", 1)
    assert_same_numbers(gridloop.run(lab(tmp_path), tmp_path / "run", TIGHT, direct=True), run)


def test_a_killed_runs_record_opens_up_to_its_last_whole_block(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_BLOCK_VALUES", 1)
    run = gridloop.run(lab(tmp_path), tmp_path / "run", direct=True)
    (run.folder / "summary.json").unlink()
    whole, expected = (run.folder / "steps.arrows").read_bytes(), values(run, "head")
    with pa.BufferReader(whole) as file:  # where each block ends, by Arrow's own reader
        ends = [(file.tell(), batch.num_rows) for batch in pa.ipc.open_stream(file)]
    assert len(ends) >= 45
    for size in [0, len(whole) - 4, *np.random.default_rng(0).integers(len(whole), size=20)]:
        (run.folder / "steps.arrows").write_bytes(whole[:size])
        rows = sum(count for end, count in ends if end <= size)
        np.testing.assert_array_equal(values(gridloop.Run(run.folder), "head"), expected[:rows])
    assert gridloop.Run(run.folder).summary["status"] == "failed"


@pytest.mark.parametrize("name", LOGGED_TABLES)
def test_a_table_that_was_not_kept_is_not_given_as_empty(run, name):
    with pytest.raises(gridloop.InputError, match="kept no tape"):
        run.table(name)


@pytest.mark.parametrize("name", [name for name in TABLES if name not in LOGGED_TABLES])
def test_csv_holds_the_table(run, name):
    write_csv(RecordTable(run.record, name), file := io.BytesIO())
    header, *rows = csv.reader(io.StringIO(file.getvalue().decode()))
    table = run.table(name)
    assert header == table.column_names and len(rows) == 540
    assert [datetime.fromisoformat(row[0]) for row in rows] == table["time"].to_pylist()
    cells = np.array([[cell or "nan" for cell in row[1:]] for row in rows], dtype=float)
    for number, column in enumerate(table.columns[1:]):
        np.testing.assert_allclose(cells[:, number], column.to_numpy(), rtol=1e-7, atol=1e-30)


def test_a_name_that_reads_as_a_formula_is_exported_as_text(tmp_path):
    path = lab(tmp_path)
    (tmp_path / "inverters.csv").write_text(INVERTERS.replace("roof", '"=SUM(1,2)"'))
    made = gridloop.run(path, tmp_path / "run", {"time.duration": "2min"}, direct=True)
    write_csv(RecordTable(made.record, "device_kw"), file := io.BytesIO())
    assert file.getvalue().startswith(b'time,"\'=SUM(1,2)",field')


def test_what_is_not_a_record_or_a_table_is_explained(run, tmp_path):
    with pytest.raises(gridloop.InputError, match="not a run record"):
        gridloop.Run(tmp_path)
    (tmp_path / "manifest.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(gridloop.InputError, match="Upgrade"):
        gridloop.Run(tmp_path)
    with pytest.raises(gridloop.InputError, match="Did you mean voltage_pu"):
        run.table("voltage")


def test_the_steps_that_come_during_the_last_write_are_kept(tmp_path, monkeypatch):
    flush, add, writing = writer.RecordWriter._flush, writer.RecordWriter.add, threading.Event()

    def slow_flush(self):
        flush(self)
        if threading.current_thread().name == "record":
            writing.set()
            wait_until(lambda: self._closing)

    def late_add(self, reading):
        self._wake.set()
        assert writing.wait(60)
        add(self, reading)

    monkeypatch.setattr(writer.RecordWriter, "_flush", slow_flush)
    monkeypatch.setattr(writer.RecordWriter, "add", late_add)
    made = gridloop.run(lab(tmp_path), tmp_path / "run", {"time.duration": "5min"}, direct=True)
    assert made.summary["steps"] == len(made.table("head")) == 5


def test_a_killed_run_is_not_taken_for_the_process_that_has_its_id_now(run, tmp_path):
    copy, me = shutil.copytree(run.folder, tmp_path / "copy"), psutil.Process()
    (copy / "summary.json").unlink()
    for earlier_s, status in ((0, "running"), (60, "failed")):
        process = {"pid": me.pid, "started": me.create_time() - earlier_s}
        (copy / "progress.json").write_text(json.dumps({"process": process, "steps": 9}))
        assert gridloop.Run(copy).summary["status"] == status


def test_the_worst_nodes_come_first(run):
    layout, worst = run.record.layout, run.summary["worst_nodes"]
    pu = values(run, "voltage_pu")[:, layout.served]
    minutes = ((pu < 0.99) | (pu > 1.02)).sum(axis=0) / 3
    expected = sorted(minutes[minutes > 0], reverse=True)[:10]
    assert [row["minutes_outside"] for row in worst] == pytest.approx(expected, abs=0.4)
    assert worst[0]["node"] == layout.nodes[layout.served[minutes.argmax()]]


def test_what_the_cars_lack_is_added_up(run):
    summary = RunningSummary(run.record.layout)
    for delivered_kwh, left_s in ((10, 9.0), (7, 9.0), (8, 9.0), (1, None)):
        summary.add_stay(Stay("car", 0, 9, 10, delivered_kwh, left_s))
    names = ("cars_served", "cars_short", "cars_plugged_in", "ev_short_kwh")
    assert [summary.figures()[name] for name in names] == [1, 2, 1, 5]
