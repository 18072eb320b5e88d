"""Draws a recording as it was understood, in a page that needs no network."""

import html
from pathlib import Path
from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.inputs.energy import energy_to_power, shifts_us
from gridloop_feeders.inputs.instants import Recording
from gridloop_feeders.inputs.meaning import Meaning
from gridloop_feeders.inputs.tables.time_columns import is_dated
from gridloop_feeders.inputs.tables.units import is_energy
from gridloop_feeders.inputs.times.stamps import DAY_US, HOUR_US, MINUTE_US

_MOST_POINTS = 20_000  # beyond this, the least and greatest of each stretch are drawn
_FINEST_SLOT_US = 5 * MINUTE_US  # of the mean day
_LINE = {"color": "#1f5fa8", "width": 1.3}


def check_plot_path(out: Path, source: Path) -> None:
    """Refuse a name that is not a page's, or that is the recording's own."""
    if out.suffix.lower() not in (".html", ".htm"):
        remedy = "End its name in .html. The page's camera button saves a PNG."
        raise InputError(problem(out, None, "the plot is a web page.", remedy))
    if out.exists() and source.exists() and out.samefile(source):
        raise InputError(problem(out, None, "this is the recording.", "Choose another name."))


def write_plot(
    out: Path, title: str, facts: dict[str, Any], recording: Recording, meaning: Meaning
) -> None:
    """Draw the first column as a run would follow it, and its mean day. Changes its values."""
    from plotly.subplots import make_subplots

    time_us, values, unit = _as_followed(recording, meaning, facts["unit"])
    dated = recording.time_us is not None and is_dated(recording.time_columns)
    whole = "The recording, as power" if unit != (facts["unit"] or "") else "The recording"
    titles = [whole, "Its mean day"] if dated else [whole]
    plot = make_subplots(rows=len(titles), cols=1, subplot_titles=titles, vertical_spacing=0.16)
    step_us = recording.step_us or 1
    shown_us, shown = _outline(time_us, values, np.inf if meaning.held.value else 1.5 * step_us)
    hours = shown_us if recording.time_us is None else shown_us / HOUR_US
    times = shown_us.astype("datetime64[us]").astype("datetime64[ms]") if dated else hours
    line = _LINE | {"shape": "hv" if meaning.held.value else "linear"}
    mode = "lines+markers" if len(shown) < 200 else "lines"
    plot.add_scatter(x=times, y=shown, mode=mode, line=line, row=1, col=1)
    if dated:
        hour, mean = _mean_day(time_us, values, step_us, meaning.held.value)
        plot.add_scatter(x=hour, y=mean, mode="lines", line=line, row=2, col=1)
        plot.update_xaxes(title_text="Hour of the day", range=[0, 24], dtick=3, row=2, col=1)
    else:
        plot.update_xaxes(title_text="Row" if recording.time_us is None else "Hours")
    said = [
        f"A value is {facts['interval']} {_source(facts, 'interval')}.",
        *(f"{key.title()}: {facts[key] or '-'} {_source(facts, key)}." for key in ("zone", "unit")),
    ]
    heading = [html.escape(text, quote=False) for text in (title, *said)]  # Plotly reads tags
    plot.update_yaxes(title_text=unit, exponentformat="none")
    plot.update_layout(
        title={"text": heading[0], "subtitle": {"text": "<br>".join(heading[1:])}, "y": 0.96},
        template="plotly_white",
        showlegend=False,
        margin={"t": 150},
    )
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(plot.to_html(config={"displaylogo": False}), "utf-8", errors="replace")
    except OSError as error:
        what = f"it cannot be written: {error.strerror}."
        raise InputError(problem(out, None, what, "Choose another place.")) from None


def _source(facts: dict[str, Any], key: str) -> str:
    return f"(from {source})" if (source := facts[f"{key}_from"]) else "(the file does not say)"


def _as_followed(
    recording: Recording, meaning: Meaning, unit: str | None
) -> tuple[Indices, Vector, str]:
    """Return clock times and values, with energy as power, and the unit of those."""
    values, time_us, step_us = recording.values[:, 0], recording.time_us, recording.step_us
    if time_us is None or step_us is None:
        return np.arange(len(values)) + 1 if time_us is None else time_us, values, unit or ""
    stamp, total = meaning.stamp.value, meaning.cumulative.value
    power = energy_to_power(recording.values, [is_energy(unit)], time_us, step_us, stamp, total)
    time_us = time_us + shifts_us(power, meaning.held.value)
    if recording.offset_min is not None:
        time_us += recording.offset_min * np.int64(MINUTE_US)
    return time_us, values, unit.replace("Wh", "W") if unit else "rise per hour" if total else ""


def _outline(time_us: Indices, values: Vector, gap_us: float) -> tuple[Indices, Vector]:
    """Thin a long recording without losing its peaks, and break the line at each gap."""
    after = np.flatnonzero(np.diff(time_us) > gap_us)[:_MOST_POINTS]
    kept = np.arange(min(len(values), _MOST_POINTS))
    if len(values) > _MOST_POINTS:
        edges = np.linspace(0, len(values), _MOST_POINTS // 2 + 1).astype(int)
        parts = zip(edges, np.split(values, edges[1:-1]), strict=False)
        picks = [(first + part.argmin(), first + part.argmax()) for first, part in parts]
        kept = np.union1d(np.ravel(picks), [*after, *(after + 1)]).astype(int)
    places = np.searchsorted(kept, after, "right")
    return np.insert(time_us[kept], places, time_us[after]), np.insert(values[kept], places, np.nan)


def _mean_day(time_us: Indices, values: Vector, step_us: int, held: bool) -> tuple[Vector, Vector]:
    """Return hours of the day, and the mean of the values at each."""
    if held and len(values) < _MOST_POINTS:  # a state counts for as long as it lasts
        step_us = max(_FINEST_SLOT_US, int(np.ptp(time_us)) // (100 * _MOST_POINTS) + 1)
        grid = np.arange(time_us.min(), time_us.max() + 1, step_us)
        time_us, values = grid, values[np.searchsorted(time_us, grid, "right") - 1]
    known = ~np.isnan(values)
    of_day_us = time_us[known] % DAY_US
    slot = of_day_us // max(step_us, _FINEST_SLOT_US)
    counts = np.bincount(slot)
    hours, means = (np.bincount(slot, each)[counts > 0] for each in (of_day_us, values[known]))
    return hours / counts[counts > 0] / HOUR_US, means / counts[counts > 0]
