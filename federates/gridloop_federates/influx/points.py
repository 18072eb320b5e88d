"""Steps as InfluxDB line protocol. docs/influxdb.md lists the measurements.

Values are rounded as the record rounds them before anything is derived from them, so a point is
the same whether it is sent during the run or from the record.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridloop_federates.influx.schedule import LogSchedule
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.messages.layout import Layout
from gridloop_federates.record.format import STEP_VECTORS
from gridloop_federates.record.reader import cars, matrix
from gridloop_federates.record.tables import epoch_us
from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.network import NO_SUPPLY_PU
from gridloop_feeders.model.signals import Measurement

BATCH_POINTS = 5000  # in one request, as InfluxDB advises
RECORD_COLUMNS = ("converged", "head_kw", "head_kvar", *STEP_VECTORS, "charger", "charger_kw")
# Servers disagree on a backslash in a tag, and nothing escapes a line break.
_UNWRITABLE = re.compile(r"[\\\x00-\x1f\x7f]|%(?=[0-9A-Fa-f]{2})")


def tag_value(name: str) -> str:
    """Write a user's name so that it stays one tag value, different from any other name's."""
    text = _UNWRITABLE.sub(lambda found: quote(found[0]), name)
    return re.sub("([ ,=])", r"\\\1", text) or "-"


@dataclass(frozen=True, eq=False)
class Steps:
    """Some steps of a run, a row for each."""

    step: Indices
    head_kw: Vector
    head_kvar: Vector
    vectors: Mapping[str, Matrix]
    car_row: Indices  # the plugged-in cars of every step, one step after another
    charger: Indices
    car_kw: Vector

    @classmethod
    def measured(cls, states: Sequence[Measurement]) -> "Steps":
        def column(name: str, kind: Any = None) -> Any:
            return np.array([getattr(state, name) for state in states], kind)

        return cls(
            step=column("step"),
            head_kw=column("head_kw"),
            head_kvar=column("head_kvar"),
            vectors={name: column(name, np.float32) for name in STEP_VECTORS},
            car_row=np.repeat(np.arange(len(states)), [len(state.cars) for state in states]),
            charger=np.concatenate([state.cars.charger for state in states]),
            car_kw=np.concatenate([state.car_kw for state in states], dtype=np.float32),
        )

    @classmethod
    def recorded(cls, batch: pa.RecordBatch) -> "Steps":
        """Take the steps that converged from a batch that has `RECORD_COLUMNS`."""
        batch = batch.filter(batch["converged"])
        step, kw, kvar = (batch[name].to_numpy() for name in ("step", "head_kw", "head_kvar"))
        return cls(
            step, kw, kvar, {name: matrix(batch, name) for name in STEP_VECTORS}, *cars(batch)
        )


class Points:
    def __init__(self, settings: InfluxSettings, layout: Layout, schedule: LogSchedule) -> None:
        self._layout, self._schedule = layout, schedule
        self._served = np.array(layout.served, dtype=np.intp)
        buses, self._bus_of = np.unique(np.array(layout.chargers.bus, int), return_inverse=True)
        self._bus_count = len(buses)
        tags = {
            "node": ("node", [layout.nodes[node] for node in layout.served]),
            "inverter": ("device", layout.inverters.ids),
            "battery": ("device", layout.batteries.ids),
            "charging": ("bus", [layout.buses[bus] for bus in buses]),
            "regulator": ("regulator", layout.regulators),
            "capacitor": ("capacitor", layout.capacitors),
        }
        self._series: dict[str, tuple[Indices, pa.Array]] = {}
        for name, (key, values) in tags.items():
            if values and name in settings.details:
                count = min(len(values), settings.max_tag_values)
                chosen = np.arange(count) * len(values) // count
                texts = [f"{name},{key}={tag_value(values[index])}" for index in chosen]
                self._series[name] = (chosen, pa.array(texts))

    def batches(self, steps: Steps, run: str) -> Iterator[tuple[int, bytes]]:
        """Yield the lines of the steps that the schedule wants, in batches, with their number."""
        if not len(steps.step):
            return
        tags = f",feeder={tag_value(self._layout.name)},run={tag_value(run)} "
        time_us = epoch_us(self._layout, steps.step)
        rows = np.flatnonzero(steps.step % self._schedule.feeder == 0)
        fields = {name: values[rows] for name, values in self._totals(steps).items()}
        parts = [_lines("feeder", tags, fields, time_us[rows])]
        rows = np.flatnonzero(steps.step % self._schedule.details == 0)
        details = self._details(steps, rows) if len(rows) else {}
        for name in self._series if details else ():
            chosen, series = self._series[name]
            fields = {field: values[:, chosen].ravel() for field, values in details[name].items()}
            series = series.take(np.tile(np.arange(len(chosen)), len(rows)))
            parts.append(_lines(series, tags, fields, np.repeat(time_us[rows], len(chosen))))
        lines = pa.concat_arrays(parts)
        for start in range(0, len(lines), BATCH_POINTS):
            batch = lines.slice(start, BATCH_POINTS)
            yield len(batch), "".join(batch.to_pylist()).encode()

    def _totals(self, steps: Steps) -> dict[str, Any]:
        def total(name: str) -> Vector:
            return np.asarray(steps.vectors[name].sum(axis=1, dtype=float), np.float32)

        pu, count = steps.vectors["voltage_pu"].take(self._served, axis=1), len(steps.step)
        low, high = self._layout.limits_pu
        unsupplied = pu < NO_SUPPLY_PU
        pu[unsupplied] = np.nan
        return {
            "step": steps.step,
            "head_kw": steps.head_kw,
            "head_kvar": steps.head_kvar,
            "voltage_min_pu": np.fmin.reduce(pu, axis=1, initial=np.inf),
            "voltage_max_pu": np.fmax.reduce(pu, axis=1, initial=-np.inf),
            "nodes_outside": ((pu < low) | (pu > high)).sum(axis=1),
            "nodes_unsupplied": unsupplied.sum(axis=1),
            **{n: total(n) for n in ("available_kw", "inverter_kw", "inverter_kvar", "battery_kw")},
            "charging_kw": np.bincount(steps.car_row, steps.car_kw, count).astype(np.float32),
            "cars": np.bincount(steps.car_row, minlength=count),
        }

    def _details(self, steps: Steps, rows: Indices) -> dict[str, dict[str, Any]]:
        v = {name: values[rows] for name, values in steps.vectors.items()}
        wanted = np.isin(steps.car_row, rows)
        cell = np.searchsorted(rows, steps.car_row[wanted]) * self._bus_count
        cell += self._bus_of[steps.charger[wanted]]

        def by_bus(weights: Vector | None) -> Any:
            sums = np.bincount(cell, weights, len(rows) * self._bus_count)
            return sums.reshape(len(rows), self._bus_count)

        return {
            "node": {"voltage_pu": v["voltage_pu"][:, self._served]},
            "inverter": {
                "kw": v["inverter_kw"],
                "kvar": v["inverter_kvar"],
                "available_kw": v["available_kw"],
            },
            "battery": {"kw": v["battery_kw"], "stored_kwh": v["battery_kwh"]},
            "charging": {
                "kw": by_bus(steps.car_kw[wanted]).astype(np.float32),
                "cars": by_bus(None),
            },
            "regulator": {"tap": v["taps"]},
            "capacitor": {"in_service": v["capacitors"]},
        }


def _lines(series: Any, tags: str, fields: Mapping[str, Any], time_us: Indices) -> pa.Array:
    """Leave out each value that is not finite, and each point that then has none.

    A field is an integer or a float by the type of its array, never by its value.
    """
    join, cells = pc.binary_join_element_wise, []
    for name, values in fields.items():
        text = pa.array(values + values.dtype.type(0), mask=~np.isfinite(values)).cast(pa.string())
        suffix = "i" if values.dtype.kind == "i" else ""
        cells.append(pc.fill_null(join(f",{name}=", text, suffix, ""), ""))
    text = pc.utf8_ltrim(join(*cells, ""), ",")
    lines = join(series, tags, text, " ", pa.array(time_us).cast(pa.string()), "\n", "")
    return lines.filter(pc.not_equal(text, ""))
