"""Drives a run by the load shapes that the OpenDSS model itself defines."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from gridloop_feeders.base.arrays import Indices
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.inputs.recording import MAX_VALUES
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.shapes import Shape


def shape_trace(
    shapes: Sequence[Shape], shape_of: Indices, kind: str, start: datetime, model: str
) -> Trace:
    """Return one repeating trace with a column for each shape in use; shape -1 is a constant 1."""
    used, column_of = np.unique(shape_of, return_inverse=True)
    real = [shapes[index] for index in used if index >= 0]
    period_s = max(shape.period_s for shape in real)
    if odd := [shape for shape in real if abs(period_s / shape.period_s % 1 - 0.5) < 0.499999]:
        period_s = float(np.lcm.reduce([max(round(shape.period_s), 1) for shape in real]))
    grids = {(shape.period_s, shape.time_s.tobytes()): shape for shape in real}.values()
    size = sum(len(shape.time_s) * period_s / shape.period_s for shape in grids) * len(used)
    if not 0 < size <= MAX_VALUES:
        what = f"its {kind} shapes, such as {(odd or real)[0].name}, differ too much in length."
        raise InputError(problem(model, None, what, "Give them one length, or use a trace."))
    repeated = [
        np.add.outer(np.arange(round(period_s / s.period_s)) * s.period_s, s.time_s) for s in grids
    ]
    time_s = np.unique(np.concatenate(repeated, axis=None))
    columns = [np.interp(time_s, s.time_s, s.values, period=s.period_s) for s in real]
    values = np.column_stack([np.ones(len(time_s))] * (len(used) - len(real)) + columns)
    origin = start.replace(hour=0, minute=0, second=0, microsecond=0)
    origin = origin.replace(month=1, day=1) if kind == "yearly" else origin
    elapsed_s = (start - origin).total_seconds()
    return Trace(time_s - elapsed_s, values, column_of if len(used) > 1 else None, period_s)
