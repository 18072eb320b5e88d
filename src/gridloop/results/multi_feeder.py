"""The record of several feeders: a folder of ordinary records, and their totals."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gridloop_federates.record import format as fmt
from gridloop_federates.record.figures import FIGURES, figure_of
from gridloop_federates.record.reader import Record
from gridloop_federates.record.summary import Flatness
from gridloop_federates.record.tables import RecordTable
from gridloop_federates.record.writer import write_json
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.base.errors import InputError

FEEDERS = "feeders.json"
_STATUSES = ("running", "failed", "stopped", "completed")


def write_members(folder: Path, names: Sequence[str]) -> None:
    write_json(folder / FEEDERS, {"format": fmt.FORMAT, "feeders": list(names)})


def members(folder: Path) -> list[str]:
    """Return the names of the feeders in a record; none for the record of a single feeder."""
    path = folder / FEEDERS
    return json.loads(path.read_bytes())["feeders"] if path.is_file() else []


def total_head(records: Sequence[Record]) -> pa.Table:
    """Return the power of all feeders together, at the steps that all of them recorded."""
    tables = [RecordTable(record, "head").read() for record in records]
    times = [table["time"].cast(pa.int64()).to_numpy() for table in tables]
    common = times[0]
    for other in times[1:]:
        common = np.intersect1d(common, other)
    tables = [t.take(np.searchsorted(at, common)) for t, at in zip(tables, times, strict=True)]
    sums = {name: sum(table[name].to_numpy() for table in tables) for name in ("kw", "kvar")}
    return pa.table({"time": tables[0]["time"], **sums})


def worst_status(records: Sequence[Record]) -> str:
    return min((record.summary["status"] for record in records), key=_STATUSES.index)


def total_summary(records: Sequence[Record]) -> dict[str, Any]:
    summaries = [record.summary for record in records]
    errors = [summary["error"] for summary in summaries if summary["error"]]
    total: dict[str, Any] = {
        "status": worst_status(records),
        "error": "\n".join(errors) or None,
    }
    for figure in FIGURES.values():
        known = [v for summary in summaries if (v := figure_of(summary, figure.name)) is not None]
        group, _, name = figure.name.rpartition(".")
        value = figure.combine(known) if known and figure.combine else None
        (total.setdefault(group, {}) if group else total)[name] = value
    with suppress(InputError):  # of a damaged record, which the status has said
        total |= _coincident(records)
    return total


def _coincident(records: Sequence[Record]) -> dict[str, float | None]:
    """Return the figures that depend on what the feeders drew at the same moments."""
    if not all((record.folder / fmt.TOTALS).exists() for record in records):
        return {"head_peak_kw": _peak_kw(total_head(records)["kw"].to_numpy())}
    series = [
        np.hstack([np.zeros((2, 0)), *(np.array(b.columns) for b in record.stream(fmt.TOTALS))])
        for record in records
    ]
    steps = min(each.shape[1] for each in series)
    head_kw, net_load_kw = np.sum([each[:, :steps] for each in series], axis=0)
    flatness = Flatness(records[0].layout.step_s)
    flatness.add(net_load_kw)
    return {"head_peak_kw": _peak_kw(head_kw), "net_load_std_kw": flatness.std()}


def _peak_kw(head_kw: Vector) -> float | None:
    solved_kw = head_kw[np.isfinite(head_kw)]
    return float(solved_kw.max()) if len(solved_kw) else None
