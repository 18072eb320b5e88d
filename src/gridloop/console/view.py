"""What the page is told as time passes, in the same form for a live loop and for a record."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Protocol

import msgspec
import numpy as np
import pyarrow as pa

from gridloop.reporting.totals import TOTALS, loading_pu, times_s, totals
from gridloop.reporting.trend import Bins, Trend
from gridloop_controller.operator.alarms import Raised
from gridloop_federates.messages.layout import Layout
from gridloop_federates.record.reader import cars, matrix
from gridloop_feeders.base.arrays import Matrix

Kind = Literal["bus", "inverter", "battery", "charger", "regulator"]
LOG_LINES = 60
_SENT = ("voltage_pu", "taps", "available_kw", "inverter_kw", "inverter_kvar", "battery_kw")


class Held(msgspec.Struct, frozen=True):
    device: str
    kw: float | None
    kvar: float | None
    until_s: float


class Situation(msgspec.Struct, frozen=True, kw_only=True):
    """The controller and the loop at one moment."""

    loads: str
    voltage: str
    limits_pu: tuple[float, float]
    safe_state: bool
    fallback: bool
    converged: bool
    overrides: list[Held]
    alarms: list[Raised]
    at_risk: list[tuple[int, float]]  # charger, and when its car is to leave
    log: list[tuple[float, str]]  # newest first
    figures: dict[str, float]
    latency_ms: float | None
    summary: dict[str, Any]
    links: dict[str, str] = {}  # "ok", or what is wrong
    outlook: tuple[list[float], list[float], list[float]] | None = None


class Standing(msgspec.Struct, frozen=True, kw_only=True):
    """Whether a feeder's figures can be trusted now."""

    status: str  # "waiting", "running", or how the run ended
    stale: str | None = None  # why the figures are old
    age_s: float = 0.0
    paused: bool = False
    speed: float | str | None = None
    last_step: int = 0


class FeederView(Protocol):
    @property
    def run(self) -> str: ...

    @property
    def layout(self) -> Layout: ...

    def standing(self) -> Standing: ...

    def moment(self, step: int | None) -> tuple[pa.RecordBatch, Situation] | None:
        """Return a row of the steps table and what goes with it; with no `step`, the newest."""

    def trend(self) -> Trend:
        """Return the series of `overview` over the run."""

    def history(self, kind: Kind, index: int) -> Trend: ...


class ViewSource(Protocol):
    @property
    def live(self) -> bool: ...

    def feeders(self) -> Mapping[str, FeederView]: ...


def overview_names(layout: Layout) -> list[str]:
    return [*TOTALS, *(f"tap {index}" for index in range(len(layout.regulators)))]


def overview(row: pa.RecordBatch, layout: Layout) -> Matrix:
    return np.hstack([totals(row, layout), matrix(row, "taps")])


def tile(row: pa.RecordBatch, situation: Situation, layout: Layout) -> dict[str, Any]:
    """Return the few figures that stand for a feeder beside the others."""
    return {
        "totals": dict(zip(TOTALS, totals(row, layout)[0].tolist(), strict=True)),
        "limits_pu": situation.limits_pu,
        "alarms": len(situation.alarms),
        "safe_state": situation.safe_state,
    }


def frame(row: pa.RecordBatch, situation: Situation, layout: Layout) -> dict[str, Any]:
    """Return one moment in full. Its arrays are 32-bit floats, as in the record."""
    _, charger, kw = cars(row)
    charger_kw = np.full(len(layout.chargers.ids), np.nan)
    charger_kw[charger] = kw
    loading = np.nan_to_num(loading_pu(row)[0])
    arrays = {name: matrix(row, name) for name in (*_SENT, "battery_kwh")}
    return {
        "step": row["step"][0].as_py(),
        "time_s": float(times_s(row, layout)[0]),
        "cars": len(charger),
        "most_loaded": layout.rated[int(loading.argmax())] if loading.any() else None,
        "arrays": {k: _packed(v) for k, v in (arrays | {"charger_kw": charger_kw}).items()},
        **msgspec.structs.asdict(situation),
    }


def series(names: list[str], bins: Bins) -> dict[str, Any]:
    parts = {"low": bins.low, "high": bins.high, "mean": bins.mean}
    packed = {name: _packed(values.T) for name, values in parts.items()}
    return {"names": names, "time_s": bins.time_s.tolist(), **packed}


def history_columns(kind: Kind) -> list[str]:
    return {
        "bus": ["voltage_pu"],
        "regulator": ["taps"],
        "inverter": ["inverter_kw", "inverter_kvar", "available_kw"],
        "battery": ["battery_kw", "battery_kwh"],
        "charger": ["charger", "charger_kw"],
    }[kind]


def history(batches: Iterable[pa.RecordBatch], layout: Layout, kind: Kind, index: int) -> Trend:
    """Gather the series of one bus or device."""
    columns = history_columns(kind)
    nodes = np.flatnonzero(np.array(layout.node_bus) == index)
    names = {"bus": [layout.nodes[node] for node in nodes], "charger": columns[1:]}
    trend = Trend(names.get(kind, columns), layout.step_s)
    for batch in batches:
        if kind == "bus":
            values = matrix(batch, "voltage_pu")[:, nodes]
        elif kind == "charger":
            rows, charger, kw = cars(batch)
            values = np.full((batch.num_rows, 1), np.nan)
            values[rows[charger == index], 0] = kw[charger == index]
        else:
            values = np.column_stack([matrix(batch, name)[:, index] for name in columns])
        trend.add(times_s(batch, layout), values)
    return trend


def count_of(layout: Layout, kind: Kind) -> int:
    devices = {
        "inverter": layout.inverters,
        "battery": layout.batteries,
        "charger": layout.chargers,
    }
    if kind in devices:
        return len(devices[kind].ids)
    return len(layout.buses if kind == "bus" else layout.regulators)


def _packed(values: Matrix) -> bytes:
    return np.asarray(values, "<f4").tobytes()
