"""The plots of a report, as Plotly figures in plain data."""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from gridloop.reporting.digest import Digest
from gridloop.reporting.wording import duration
from gridloop_feeders.base.arrays import Vector

# After Okabe and Ito, for colour-blind readers. Vermilion is kept for the limits.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#332288", "#000000")
_GREY = "#8a929c"  # of a baseline
_LIMIT = "#c8480a"


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    figure: dict[str, Any]


def colours(count: int) -> list[str]:
    """Return a colour for each run. The first of several is the baseline, and grey."""
    others = [_COLOURS[index % len(_COLOURS)] for index in range(max(count - 1, 1))]
    return others if count == 1 else [_GREY, *reversed(others)]


class _Lines:
    def __init__(self, run: Digest, colour: str) -> None:
        self.run, self.colour = run, colour
        self.time_s, self.curves = run.curves()

    def has(self, name: str) -> bool:
        return bool((np.abs(self.curves[name]) > 1e-3).any())

    def trace(self, name: str, label: str | None = None, **line: Any) -> dict[str, Any]:
        return self.line(self.time_s, self.curves[name], label or self.run.label, **line)

    def line(self, time_s: Vector, values: Vector, label: str, **line: Any) -> dict[str, Any]:
        start = self.run.layout.start
        wall = start.timestamp() + (start.utcoffset() or timedelta()).total_seconds()
        width = 2.8 if self.colour == _GREY else 1.4  # a baseline shows under an equal line
        since_1970_ms = np.rint((wall + time_s) * 1e3).astype("datetime64[ms]")
        return {
            "x": np.datetime_as_string(since_1970_ms).tolist(),
            "y": values.round(4).tolist(),
            "name": html.escape(label, quote=False),  # Plotly reads some tags in its text
            "mode": "lines" if len(values) > 1 else "markers",
            "line": {"color": self.colour, "width": width, **line},
        }


def plots(runs: Sequence[Digest]) -> list[Plot]:
    every = [_Lines(run, colour) for run, colour in zip(runs, colours(len(runs)), strict=True)]
    every = [lines for lines in every if len(lines.time_s)]
    if not every:
        return []
    return [_envelope(every), _head(every), *_loading(every), *_devices(every), *_latency(every)]


def _figure(traces: list[dict[str, Any]], unit: str, **layout: Any) -> dict[str, Any]:
    axis = {"title": {"text": unit}, "hoverformat": ",.2~f"}
    return {"data": traces, "layout": {"yaxis": axis, "showlegend": len(traces) > 1, **layout}}


def _averaged(every: list[_Lines]) -> str:
    run = every[0].run
    if run.width_s <= run.feeders[0].interval_s:
        return ""
    return f" Each point is the mean of {duration(run.width_s)}."


def _envelope(every: list[_Lines]) -> Plot:
    traces, notes = [], []
    shapes: list[dict[str, Any]] = []
    layout: dict[str, Any] = {}
    for index, lines in enumerate(every):
        axis, top = f"y{index + 1 if index else ''}", 1 - index / len(every)
        fill = {"fill": "tonexty", "fillcolor": lines.colour + "33"}
        traces.append(lines.trace("lowest_pu", "lowest", width=1) | {"yaxis": axis})
        traces.append(lines.trace("highest_pu", "highest", width=1) | {"yaxis": axis} | fill)
        layout[f"yaxis{axis[1:]}"] = {
            "domain": [max(top - (0.86 if every[1:] else 1) / len(every), 0), top],
            "title": {"text": "pu"},
            "hoverformat": ".4f",
            "tickformat": ".2f",
            **({"matches": "y"} if index else {}),
        }
        limits = {pu for feeder in lines.run.feeders for pu in feeder.record.layout.limits_pu}
        across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "yref": axis}
        style = {"color": _LIMIT, "width": 1, "dash": "5px,4px"}
        shapes += [across | {"y0": pu, "y1": pu, "line": style} for pu in sorted(limits)]
        corner = {"xref": "paper", "yref": "paper", "x": 0, "y": top, "yanchor": "bottom"}
        label = html.escape(lines.run.label, quote=False)
        notes.append(corner | {"text": f"<b>{label}</b>", "showarrow": False, "xanchor": "left"})
    reached: list[Any] = [y for trace in traces for y in trace["y"] if np.isfinite(y)]
    reached += [shape["y0"] for shape in shapes]
    layout["yaxis"]["range"] = [min(reached) - 0.006, max(reached) + 0.006]
    layout |= {"xaxis": {"anchor": axis}, "height": max(300, 70 + 170 * len(every))}
    layout |= {"shapes": shapes, "annotations": notes if every[1:] else [], "showlegend": False}
    caption = "The lowest and the highest of the supplied nodes. Dashed lines are the limits."
    return Plot("Voltage", caption, {"data": traces, "layout": layout})


def _head(every: list[_Lines]) -> Plot:
    caption = "Power drawn from the grid; below zero, the feeder exports." + _averaged(every)
    if len(every) > 1:
        return Plot("Head power", caption, _figure([s.trace("head_kw") for s in every], "kW"))
    lines = every[0]
    traces = [lines.trace("head_kw", "measured")]
    if lines.has("plan_kw"):
        traces.append(
            lines.trace("forecast_kw", "forecast load less solar", color=_GREY, dash="dot")
        )
        traces.append(lines.trace("plan_kw", "plan", color="#20262e", dash="5px,3px"))
    return Plot("Head power", caption, _figure(traces, "kW"))


def _loading(every: list[_Lines]) -> Iterator[Plot]:
    if any(lines.has("loading_pu") for lines in every):
        rating = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": 1, "y1": 1}
        shapes = [rating | {"line": {"color": _LIMIT, "width": 1, "dash": "5px,4px"}}]
        figure = _figure([s.trace("loading_pu") for s in every], "pu", height=240, shapes=shapes)
        caption = "The most loaded line or transformer. The dashed line is its normal rating."
        yield Plot("Loading", caption, figure)


def _devices(every: list[_Lines]) -> Iterator[Plot]:
    if len(every) == 1 and (lines := every[0]).has("available_kw"):
        available = lines.trace("available_kw", "available", color=_GREY)
        figure = _figure([available, lines.trace("solar_kw", "produced")], "kW")
        yield Plot("Solar", "All inverters together." + _averaged(every), figure)
    for name, title, unit, caption in (
        ("curtailed_kw", "Curtailment", "kW", "Solar power that was available but not produced."),
        ("inverter_kvar", "Inverter vars", "kvar", "Net of all inverters; absorbing is positive."),
        ("charging_kw", "Charging", "kW", "All cars together."),
        ("battery_kw", "Batteries", "kW", "All batteries together; charging is positive."),
        ("unsupplied", "Without supply", "nodes", "Served nodes that an outage has cut off."),
        ("tap_steps", "Tap steps", "steps", "Running total over all regulators."),
    ):
        if any(lines.has(name) for lines in every):
            yield Plot(title, caption, _figure([s.trace(name) for s in every], unit, height=240))


def _latency(every: list[_Lines]) -> Iterator[Plot]:
    """Plot the loop's latency, which matters only where the run was late."""
    if any(lines.run.summary.get("missed_deadlines") for lines in every):
        traces = []
        for lines in every:
            for feeder in lines.run.feeders:
                bins = feeder.latency.window(0, np.inf, 1000)
                traces.append(
                    lines.line(bins.time_s, bins.high[:, 0], feeder.qualified(lines.run.label))
                )
        caption = "The longest time from the start of a step until its setpoints were back."
        yield Plot("Latency", caption, _figure(traces, "ms", height=240))
