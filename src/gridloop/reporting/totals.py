"""The feeder as a whole at each step: what the report and the console plot."""

import numpy as np
import pyarrow as pa

from gridloop_federates.messages.layout import Layout
from gridloop_federates.record.reader import Record, cars, matrix
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.network import NO_SUPPLY_PU

TOTALS = (
    *("lowest_pu", "highest_pu", "head_kw", "head_kvar", "forecast_kw", "plan_kw"),
    *("available_kw", "solar_kw", "curtailed_kw", "inverter_kvar", "charging_kw", "battery_kw"),
    *("loading_pu", "unsupplied"),
)


def times_s(batch: pa.RecordBatch, layout: Layout) -> Vector:
    return batch["step"].to_numpy() * layout.step_s


def served_pu(batch: pa.RecordBatch, layout: Layout) -> Matrix:
    """Return the served nodes' voltages. One without supply has none, rather than a low one."""
    pu = _served_pu(batch, layout)
    return np.where(pu < NO_SUPPLY_PU, np.nan, pu)


def loading_pu(batch: pa.RecordBatch) -> Matrix:
    """Return a column for each of `Layout.rated`; none for a record that kept no loading."""
    if "loading_pu" not in batch.schema.names:
        return np.zeros((batch.num_rows, 0), np.float32)
    return matrix(batch, "loading_pu")


def _served_pu(batch: pa.RecordBatch, layout: Layout) -> Matrix:
    return matrix(batch, "voltage_pu").take(np.array(layout.served, dtype=np.intp), axis=1)


def totals(batch: pa.RecordBatch, layout: Layout) -> Matrix:
    """Return a column for each of `TOTALS`. Solar is given as production, so it is positive."""

    def added(column: str) -> Vector:
        return np.nansum(matrix(batch, column), axis=1, dtype=float)

    pu, (rows, _, car_kw) = served_pu(batch, layout), cars(batch)
    available_kw, solar_kw = added("available_kw"), 0.0 - added("inverter_kw")
    return np.column_stack(
        [
            np.fmin.reduce(pu, axis=1, initial=np.nan),
            np.fmax.reduce(pu, axis=1, initial=np.nan),
            *(batch[name].to_numpy() for name in TOTALS[2:6]),
            *(available_kw, solar_kw, np.maximum(available_kw - solar_kw, 0)),
            added("inverter_kvar"),
            np.bincount(rows, np.nan_to_num(car_kw), batch.num_rows),
            added("battery_kw"),
            np.fmax.reduce(loading_pu(batch), axis=1, initial=np.nan),
            (_served_pu(batch, layout) < NO_SUPPLY_PU).sum(axis=1),
        ]
    )


def interval_s(record: Record) -> float:
    """Return the time between recorded steps, which is more than a step in a thinned record."""
    steps: list[int] = []
    for batch in record.batches(["step"]):
        steps += batch["step"][:2].to_pylist()
        if len(steps) > 1:
            return (steps[1] - steps[0]) * record.layout.step_s
    return record.layout.step_s
