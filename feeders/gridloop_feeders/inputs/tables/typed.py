"""Tables whose cells have types, and which another library has read."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import quoted
from gridloop_feeders.inputs.tables.header import SAMPLE_ROWS
from gridloop_feeders.inputs.tables.table import MAX_COLUMNS, Batch, Convention, InputTable
from gridloop_feeders.inputs.tables.text import Source, too_large
from gridloop_feeders.inputs.times.stamps import SECOND_US


@contextmanager
def library(path: Source, kind: str) -> Iterator[None]:
    """Word the failure of another library's reader; on a damaged file they raise anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except RecursionError:
        raise too_deep(path) from None
    except Exception as error:
        what = f"it cannot be read as {kind}: {quoted(error)}."
        raise InputError(problem(path, None, what, "Export it again, or as CSV.")) from None


def too_deep(path: Source) -> InputError:
    return InputError(problem(path, None, "it is nested too deeply.", "Export it as CSV."))


def as_text(value: Any) -> str:
    if isinstance(value, datetime) and value.tzinfo is None:
        value += timedelta(microseconds=500)  # a workbook keeps times as inexact fractions
        return value.isoformat(" ", "milliseconds").removesuffix(" 00:00:00.000")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else str(value).encode(errors="replace").decode().strip()


def _plain(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(column.dictionary_decode())
    if pa.types.is_timestamp(kind):
        return column.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return column
    if pa.types.is_nested(kind) or pa.types.is_binary(kind) or pa.types.is_duration(kind):
        return pa.array([as_text(value) for value in column.to_pylist()], pa.string())
    return column.cast(pa.string()).fill_null("")


def typed_table(
    path: Source, names: list[str], kind: str, read: Callable[[Any], Iterable[pa.RecordBatch]]
) -> InputTable:
    """Make a table from a source of Arrow batches of the columns asked for."""

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        row = 1
        with library(path, kind):
            for part in read(list(dict.fromkeys(names[column] for column in columns))):
                cells = {column: _plain(part.column(names[column])) for column in columns}
                rows = np.arange(row, row + len(part), dtype=np.int32)
                yield Batch(rows, cells, np.zeros(len(part), bool))
                row += len(part)

    if len(names) > MAX_COLUMNS:
        raise too_large(path, f"{MAX_COLUMNS:,} columns")
    with library(path, kind):
        top = next(iter(read(None)), None)
        columns = [] if top is None else top.slice(0, SAMPLE_ROWS).columns
        cells = [[as_text(value) for value in _plain(column).to_pylist()] for column in columns]
    shown = tuple("" if name.startswith("__index_level_") else name for name in names)
    sample = list(zip(*cells, strict=True))
    return InputTable(path, shown, ("",) * len(names), sample, batches, {"format": kind})


@dataclass(frozen=True, eq=False)
class Channel:
    """One series of a meter's file. Each reading is for the interval that starts at its time."""

    name: str
    unit: str
    start_s: Sequence[int]  # since 1970 in UTC
    values: Sequence[float]
    aliases: Sequence[str] = ()


def table_of_channels(
    path: Source, channels: Sequence[Channel], kind: str, zone: str
) -> InputTable:
    """Make a table with a column for each channel. Only the channels asked for give it rows."""
    if not channels:
        raise InputError(problem(path, None, "it has no interval readings.", "Export it again."))
    names = ["start", *(channel.name for channel in channels)]

    def read(columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        asked = [channel for channel in channels if channel.name in (columns or ())]
        asked = asked or list(channels[:1])
        starts = [np.asarray(channel.start_s, np.int64) for channel in asked]
        times = starts[0] if len(asked) == 1 else np.unique(np.concatenate(starts))
        cells = {"start": pa.array(times * SECOND_US, pa.timestamp("us", zone))}
        for channel, start_s in zip(asked, starts, strict=True):
            values = np.asarray(channel.values, float)
            if len(asked) > 1:
                values = np.full(len(times), np.nan)
                values[np.searchsorted(times, start_s)] = channel.values
            cells[channel.name] = pa.array(values)
        none = pa.nulls(len(times), pa.float64())
        yield pa.record_batch({name: cells.get(name, none) for name in columns or names})

    series = tuple(range(1, len(names)))
    return replace(
        typed_table(path, names, kind, read),
        units=("", *(channel.unit for channel in channels)),
        aliases=[(name, c) for c, channel in enumerate(channels, 1) for name in channel.aliases],
        convention=Convention(f"the {kind} format", "start", series),
        series=series,
    )
