"""The record of several feeders: a folder of ordinary records, and their totals."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gridloop.federates.record import format as fmt
from gridloop.federates.record.reader import Record
from gridloop.federates.record.tables import Table
from gridloop.federates.record.tally import Flatness
from gridloop.federates.record.writer import write_json

FEEDERS = "feeders.json"
_ADDED = (
    *("node_minutes_outside", "tap_steps", "loss_kwh", "solar_available_kwh", "inverter_kvarh"),
    *("solar_curtailed_kwh", "ev_requested_kwh", "ev_delivered_kwh", "ev_short_kwh", "cars_served"),
    *("cars_short", "cars_plugged_in", "missed_deadlines", "steps_not_converged", "fallback_steps"),
    *("alarms", "commands"),
)
_COMBINED = dict.fromkeys(_ADDED, sum) | {
    **dict.fromkeys(("steps", "voltage_min_pu"), min),
    **dict.fromkeys(("wall_s", "voltage_max_pu", "lateness_max_ms"), max),
}
_STATUSES = ("running", "failed", "stopped", "completed")


def write_members(folder: Path, names: Sequence[str]) -> None:
    write_json(folder / FEEDERS, {"format": fmt.FORMAT, "feeders": list(names)})


def members(folder: Path) -> list[str]:
    """Return the names of the feeders in a record; none for the record of a single feeder."""
    path = folder / FEEDERS
    return json.loads(path.read_bytes())["feeders"] if path.is_file() else []


def total_head(records: Sequence[Record]) -> pa.Table:
    """Return the power of all feeders together, at the steps that all of them recorded."""
    tables = [Table(record, "head").read() for record in records]
    times = [table["time"].cast(pa.int64()).to_numpy() for table in tables]
    common = times[0]
    for other in times[1:]:
        common = np.intersect1d(common, other)
    tables = [t.take(np.searchsorted(at, common)) for t, at in zip(tables, times, strict=True)]
    sums = {name: sum(table[name].to_numpy() for table in tables) for name in ("kw", "kvar")}
    return pa.table({"time": tables[0]["time"], **sums})


def total_summary(records: Sequence[Record]) -> dict[str, Any]:
    summaries = [record.summary for record in records]

    def known(values: list[Any]) -> list[Any]:
        return [value for value in values if value is not None]

    head = total_head(records)
    kw, times = head["kw"].to_numpy(), head["time"].cast(pa.int64()).to_numpy()
    flatness = Flatness((times[1] - times[0]) / 1e6 if len(times) > 1 else 1.0)
    flatness.add(kw := kw[np.isfinite(kw)])
    latencies = [summary.get("latency_ms", {}) for summary in summaries]
    return {
        "status": min((summary["status"] for summary in summaries), key=_STATUSES.index),
        "error": "\n".join(known([summary["error"] for summary in summaries])) or None,
        **{
            name: combine(known([summary.get(name) for summary in summaries]) or [0])
            for name, combine in _COMBINED.items()
        },
        "head_peak_kw": float(kw.max()) if len(kw) else None,
        "net_load_std_kw": flatness.std(),
        "latency_ms": {
            name: max(known([latency.get(name) for latency in latencies]), default=None)
            for name in ("p50", "p99", "max")
        },
    }
