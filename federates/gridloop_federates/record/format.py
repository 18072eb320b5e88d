"""The files of a record, format 1. docs/records.md describes them for other readers."""

from datetime import datetime

import msgspec
import pyarrow as pa

from gridloop_federates.messages.layout import Layout

FORMAT = 1

# What makes a run's numbers differ from those of the revision before.
REVISIONS = {
    2: "inverters now follow their curves by themselves, ride through and trip; curves and "
    "regulators settle within a long step; and the controllers ramp, and hold ratings",
}

MANIFEST = "manifest.json"
SUMMARY = "summary.json"
PROGRESS = "progress.json"  # the summary so far, until the run has ended
SYNCED_PROGRESS = "progress-synced.json"  # a copy that survives a power cut
STEPS = "steps.arrows"
LOOP = "loop.arrows"
INPUT_LOG = "tape.arrows"
EVENTS = "events.jsonl"
STAYS = "stays.jsonl"
INPUTS = "inputs"
TOTALS = "totals.arrows"  # of one feeder among several: every step, however the tables are thinned
CHECKSUMS = "checksums.json"


class Manifest(msgspec.Struct, frozen=True):
    format: int
    run: str
    version: str  # of gridloop
    created: datetime
    loads: str
    voltage: str
    perfect_forecast: bool
    notes: list[str]
    layout: Layout
    revision: int = 1  # of the simulation's behaviour; see `REVISIONS`


_NUMBERS = pa.list_(pa.float32())
STEP_SCALARS = ("head_kw", "head_kvar", "loss_kw", "load", "solar", "forecast_kw", "plan_kw")
STEP_VECTORS = (
    *("voltage_pu", "taps", "capacitors", "available_kw", "inverter_kw", "inverter_kvar"),
    *("battery_kw", "battery_kwh"),
)
STEPS_SCHEMA = pa.schema(
    [
        ("step", pa.int64()),
        ("converged", pa.bool_()),
        ("fallback", pa.bool_()),
        *((name, pa.float64()) for name in STEP_SCALARS),
        *((name, _NUMBERS) for name in STEP_VECTORS),
        ("charger", pa.list_(pa.int32())),
        ("charger_kw", _NUMBERS),
        ("loading_pu", _NUMBERS),  # not in a record whose layout has no `rated`
    ]
)
LOOP_SCHEMA = pa.schema(
    [
        ("step", pa.int64()),
        ("latency_ms", pa.float32()),
        ("lateness_ms", pa.float32()),
        ("missed", pa.bool_()),
    ]
)
TOTALS_SCHEMA = pa.schema([("head_kw", pa.float64()), ("net_load_kw", pa.float64())])
INPUT_LOG_SCHEMA = pa.schema([("frame", pa.large_binary())])
