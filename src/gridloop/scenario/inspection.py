"""What a feeder, a trace or a table of sessions holds, as plain facts for `gridloop inspect`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gridloop.scenario.trace_plot import check_plot_path, write_plot
from gridloop_feeders.base.errors import InputError
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.columns import only_column, open_trace
from gridloop_feeders.inputs.instants import Recording
from gridloop_feeders.inputs.meaning import Meaning, meaning_of
from gridloop_feeders.inputs.recording import read_recording
from gridloop_feeders.inputs.sessions import distinct_ids
from gridloop_feeders.inputs.settings import SessionFormat, TraceSettings
from gridloop_feeders.inputs.stays import read_stays
from gridloop_feeders.inputs.tables.time_columns import is_dated
from gridloop_feeders.inputs.tables.units import is_energy
from gridloop_feeders.inputs.times.stamps import HOUR_US, SECOND_US
from gridloop_feeders.inputs.times.zones import moment_at

LISTED_BAD_ROWS = 1000
LISTED_SERIES = 12


def inspect_feeder(model: str, coordinates: Path | None = None) -> dict[str, Any]:
    from gridloop_feeders.bundled import is_bundled, is_synthetic
    from gridloop_feeders.inputs.models import read_model
    from gridloop_feeders.opendss.equipment import model_devices
    from gridloop_feeders.opendss.extract import extract_network
    from gridloop_feeders.opendss.shapes import model_shapes

    script = read_model(model if is_bundled(model) else Path(model), coordinates)
    network, own, shapes = extract_network(script), model_devices(script), model_shapes(script)
    kinds = [element.kind for element in network.elements]
    voltage_pu = network.gauge.magnitude_pu(network.voltage_v)[network.live]
    return {
        "name": network.name,
        "synthetic": is_synthetic(model),
        "converged": True,
        "frequency_hz": float(network.frequency_hz),
        "buses": len(network.bus_names),
        "nodes": len(network.node_bus),
        "dead_nodes": int((~network.live).sum()) - len(network.neutrals),
        "buses_with_coordinates": int(np.isfinite(network.bus_xy[:, 0]).sum()),
        "loads": len(network.loads.names),
        "load_kw": float(network.loads.kw.sum()),
        "load_kvar": float(network.loads.kvar.sum()),
        "lines": kinds.count("line"),
        "transformers": kinds.count("transformer"),
        "regulators": len(network.regulators),
        "capacitors": len(network.capacitors),
        "inverters": len(own.inverters),
        "batteries": len(own.batteries),
        "load_shapes": shapes.stated["load"],
        "solar_shapes": shapes.stated["solar"],
        "voltage_min_pu": float(voltage_pu.min()),
        "voltage_max_pu": float(voltage_pu.max()),
        "notes": [*script.notes, *network.notes],
    }


def inspect_trace(
    path: Path, missing: Sequence[str] = (), plot: Path | None = None, **keys: Any
) -> dict[str, Any]:
    """Describe one column, and draw it in the page `plot`. `keys` are a scenario's for a trace."""
    if plot:
        check_plot_path(plot, path)
    settings = TraceSettings(missing=tuple(map(_code, missing)), **keys)
    table, time_columns, candidates = open_trace(path, settings)
    series = table.series[:LISTED_SERIES] if settings.column is None else ()
    if settings.column is None:
        column = series[0] if series else only_column(table, candidates, sunny=True)
    else:
        column = table.find(settings.column)
    recording = read_recording(table, settings, time_columns, [column])
    meaning = meaning_of(table, settings, recording, [column])
    facts = {
        **table.form,
        "columns": [table.label(index) for index in range(len(table.names))],
        "time_columns": [table.label(index) for index in time_columns],
        "column": table.label(column),
        **_meaning(recording, meaning),
        **_timing(recording),
        **_values(recording),
    }
    if recording.yearless:
        table.notes.append("it stands for any year: a run takes the same day of it, or `day`")
    if len(series) > 1:
        table.notes.append(f"it holds {len(table.series):,} series, so a run needs `column`")
    notes = list(dict.fromkeys(table.notes))
    if len(series) > 1:
        each = {c: read_recording(table, settings, time_columns, [c]) for c in series}
        facts["series"] = {
            table.label(c): {"unit": one.units[0].value, **_values(one)} for c, one in each.items()
        }
    if plot:
        write_plot(plot, f"{path.name}: {table.label(column)}", facts, recording, meaning)
        facts["plot"] = str(plot)
    return facts | {"notes": notes}


def _meaning(recording: Recording, meaning: Meaning) -> dict[str, Any]:
    """Say what a value stands for, its zone and its unit, each with where it was learnt."""
    step = Duration(recording.step_us / SECOND_US) if recording.step_us else "interval"
    stamp, unit = meaning.stamp, recording.units[0]
    energy = is_energy(unit.value)
    if meaning.cumulative.value:
        interval, source = "the running total at its time", meaning.cumulative.source
    elif stamp.value != "instant":
        kind = "energy" if energy else "mean"
        interval, source = f"the {kind} of the {step} that {stamp.value}s at its time", stamp.source
    elif meaning.held.value:
        interval, source = "the state from its time until the next", meaning.held.source
    else:
        interval = f"the energy of the {step} around" if energy else "the reading at"
        interval, source = f"{interval} its time", stamp.source
    return {
        "unit": unit.value,
        "unit_from": unit.source,
        "zone": recording.zone.value,
        "zone_from": recording.zone.source,
        "interval": interval,
        "interval_from": source,
        "stamp": stamp.value,
        "cumulative": meaning.cumulative.value,
        "interpolate": "hold" if meaning.held.value else "linear",
    }


def _values(recording: Recording) -> dict[str, Any]:
    values = recording.values[:, 0]
    valid = values[~np.isnan(values)]
    return {
        "samples": len(values),
        "missing": len(values) - len(valid),
        "mean": float(valid.mean()) if len(valid) else None,
        "min": float(valid.min()) if len(valid) else None,
        "max": float(valid.max()) if len(valid) else None,
    }


def _code(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _timing(recording: Recording) -> dict[str, Any]:
    times, step_us = recording.time_us, recording.step_us
    dated = times is not None and is_dated(recording.time_columns)
    steps = np.diff(times) if times is not None and step_us else np.zeros(0)
    jumps = steps[steps > 1.5 * (step_us or 0)]
    return {
        "start": recording.moment(0).isoformat() if dated else None,
        "end": recording.moment(-1).isoformat() if dated else None,
        "step_s": step_us and step_us / SECOND_US,
        "absent_rows": int(np.sum(np.rint(jumps / (step_us or 1)) - 1)),
    }


def inspect_sessions(path: Path, **keys: Any) -> dict[str, Any]:
    """Describe the rows that can be used, and list the others. `keys` are those of [ev]."""
    stays = read_stays(path, SessionFormat(**keys))
    rows = stays.rows
    for field in ("max_kw", "min_kw", "draw_kw"):
        rows.numbers(field, np.nan)
    distinct_ids(stays)
    good = np.flatnonzero(rows.good)
    if len(rows) > 2 and not len(good):
        raise InputError(*rows.problems())

    def shown(times: np.ndarray, pick: Any) -> str | None:
        if not len(good) or not stays.dated:
            return None
        index = good[pick(times[good])]
        offset = None if stays.offset_min is None else stays.offset_min[index]
        return moment_at(times[index], offset).isoformat()

    stay_h = (stays.departure_us - stays.arrival_us)[good] / HOUR_US
    return {
        **rows.table.form,
        "used": {field: rows.table.label(column) for field, column in rows.columns.items()},
        "sessions": len(good),
        "rejected": len(rows.faults),
        "energy_kwh": float(stays.energy_kwh[good].sum()),
        "start": shown(stays.arrival_us, np.argmin),
        "end": shown(stays.departure_us, np.argmax),
        "mean_stay_h": float(stay_h.mean()) if len(good) else None,
        "bad_rows": [text.replace("\n", " ") for text in rows.problems(LISTED_BAD_ROWS)],
        "notes": rows.table.notes,
    }
