"""The record as tables: `time`, then a column for each node or device."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pyarrow as pa

from gridloop_federates.messages.layout import Layout
from gridloop_federates.record import input_log
from gridloop_federates.record.reader import Record, cars, matrix
from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import nearest
from gridloop_feeders.plant.interface import Outside

_SCALAR_TABLES = {
    "head": {"kw": "head_kw", "kvar": "head_kvar"},
    "inputs": {"load": "load", "solar": "solar"},
    "plan": {"forecast_kw": "forecast_kw", "plan_kw": "plan_kw"},
    "plant": {"loss_kw": "loss_kw", "converged": "converged", "fallback": "fallback"},
}
_VECTOR_TABLES = ("voltage_pu", "taps", "capacitors", "available_kw", "battery_kwh", "loading_pu")
_LOOP_COLUMNS = ["latency_ms", "lateness_ms", "missed"]
# These come from the log of inputs, which a run in lockstep does not need and does not keep.
LOGGED_TABLES = ("setpoint_kw", "setpoint_kvar", "readings", "reading_age_s")
TABLES = (*_VECTOR_TABLES, "device_kw", "device_kvar", *_SCALAR_TABLES, "loop", *LOGGED_TABLES)


@dataclass(frozen=True)
class RecordTable:
    """One table of a record, read a piece at a time."""

    record: Record
    name: str

    def __post_init__(self) -> None:
        if self.name not in TABLES:
            close = nearest(self.name, TABLES)
            remedy = f"Did you mean {close}? " if close else ""
            remedy += f"The tables are {', '.join(TABLES)}."
            what = f"there is no table {self.name!r}."
            raise InputError(problem(self.record.folder, None, what, remedy))
        if self.name in LOGGED_TABLES and next(self.record.input_log(), None) is None:
            what = f"this run kept no tape, which the table {self.name} comes from."
            remedy = "Only a paced run or one with equipment keeps it, with record.replay = true."
            raise InputError(problem(self.record.folder, None, what, remedy))

    @property
    def columns(self) -> list[str]:
        layout = self.record.layout
        devices = layout.inverters.ids + layout.batteries.ids + layout.chargers.ids
        return {
            "voltage_pu": layout.nodes,
            "loading_pu": layout.rated,
            "taps": layout.regulators,
            "capacitors": layout.capacitors,
            "available_kw": layout.inverters.ids,
            "battery_kwh": layout.batteries.ids,
            "device_kw": devices,
            "device_kvar": devices,
            "setpoint_kw": devices,
            "setpoint_kvar": layout.inverters.ids,
            "readings": layout.points,
            "reading_age_s": layout.points,
            "loop": _LOOP_COLUMNS,
        }.get(self.name, list(_SCALAR_TABLES.get(self.name, ())))

    def pieces(self) -> Iterator[tuple[Indices, Matrix]]:
        """Yield steps and their rows of values."""
        name, record = self.name, self.record
        if name == "loop" or name in _SCALAR_TABLES:
            sources = _LOOP_COLUMNS if name == "loop" else list(_SCALAR_TABLES[name].values())
            for batch in record.loop_batches() if name == "loop" else record.batches(sources):
                columns = [batch[source].to_numpy(zero_copy_only=False) for source in sources]
                yield batch["step"].to_numpy(), np.column_stack(columns)
        elif name in LOGGED_TABLES:
            for step, outside in map(input_log.unpack, record.input_log()):
                yield np.array([step]), _logged(step, outside, record.layout, name)[None]
        elif name == "loading_pu" and not self.columns:
            for batch in record.batches(["step"]):
                yield batch["step"].to_numpy(), np.zeros((batch.num_rows, 0))
        elif name in _VECTOR_TABLES:
            for batch in record.batches([name]):
                values = matrix(batch, name)
                yield batch["step"].to_numpy(), values.astype(int) if name == "taps" else values
        else:
            sources = ["inverter_kw", "inverter_kvar", "battery_kw", "charger", "charger_kw"]
            for batch in record.batches(sources):
                yield batch["step"].to_numpy(), _devices(batch, record.layout, name)

    def read(self) -> pa.Table:
        columns, layout = self.columns, self.record.layout
        pieces = list(self.pieces()) or [(np.zeros(0, int), np.zeros((0, len(columns))))]
        steps = np.concatenate([steps for steps, _ in pieces])
        values = np.concatenate([values.T for _, values in pieces], axis=1)
        time = pa.array(
            epoch_us(layout, steps), pa.timestamp("us", layout.zone or _offset(layout.start))
        )
        return pa.table([time, *values], names=["time", *columns])


def epoch_us(layout: Layout, steps: Indices) -> Indices:
    """Return the time of each step in microseconds since 1970."""
    start_us = round(layout.start.timestamp() * 1e6)
    return start_us + np.rint(steps * (layout.step_s * 1e6)).astype(np.int64)


def _offset(start: datetime) -> str:
    offset = start.strftime("%z")
    return f"{offset[:3]}:{offset[3:5]}"


def _devices(batch: pa.RecordBatch, layout: Layout, name: str) -> Matrix:
    inverters = len(layout.inverters.ids)
    first_charger = inverters + len(layout.batteries.ids)
    values = np.zeros((batch.num_rows, first_charger + len(layout.chargers.ids)), np.float32)
    if name == "device_kvar":
        values[:, :inverters] = matrix(batch, "inverter_kvar")
    else:
        values[:, :inverters] = matrix(batch, "inverter_kw")
        values[:, inverters:first_charger] = matrix(batch, "battery_kw")
        rows, charger, kw = cars(batch)
        values[rows, first_charger + charger] = kw
    return values + np.float32(0)  # turns -0.0 into 0.0


def _logged(step: int, outside: Outside, layout: Layout, name: str) -> Vector:
    """An inverter's `setpoint_kw` is its limit, so negative. With no valid setpoint it is NaN."""
    if name.startswith("reading"):
        metered = np.zeros((0, 2)) if outside.metered is None else outside.metered
        return metered[:, int(name == "reading_age_s")]
    told, time_s = outside.setpoints, step * layout.step_s
    if told is None or told.fallback or time_s > told.expires_s:
        others = len(layout.batteries.ids) + len(layout.chargers.ids)
        return np.full(len(layout.inverters.ids) + others * (name == "setpoint_kw"), np.nan)
    if name == "setpoint_kvar":
        return told.inverter_kvar
    told, charger_kw = told.at(time_s), np.full(len(layout.chargers.ids), np.nan)
    charger_kw[told.charger] = told.charger_kw
    return np.concatenate((-told.inverter_max_kw, told.battery_kw, charger_kw)) + 0.0
