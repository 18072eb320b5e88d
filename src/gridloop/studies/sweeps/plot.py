"""The plot of a sweep: one page that needs nothing else, with a panel for each figure."""

import html
import math
from statistics import fmean
from typing import Any

import plotly.io
from plotly.subplots import make_subplots

from gridloop.reporting.plots import colours
from gridloop.studies.sweeps.results import PLOT, Row, Sweep

_COLUMNS = 2
_PANEL_PX = 290
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none';
  script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:">
<title>{title} · gridloop sweep</title>
<body style="max-width: 1100px; margin: 32px auto; padding: 0 20px; font: 15px/1.5 sans-serif">
<h1>{title}</h1>
<p>{findings}</p>
{plot}
<p style="color: #5b6570">{counts} Where seeds or days vary, a point is their mean and a bar their
range. A cross marks a miss of [expect], whose bounds are dashed.</p>
</body>
</html>
"""


def write_plot(sweep: Sweep, title: str) -> None:
    rows = math.ceil(len(sweep.figures) / _COLUMNS)
    columns = min(len(sweep.figures), _COLUMNS)
    plot = make_subplots(rows, columns, subplot_titles=sweep.figures, vertical_spacing=0.4 / rows)
    for index, figure in enumerate(sweep.figures):
        panel = {"row": index // columns + 1, "col": index % columns + 1}
        for (name, points), colour in zip(
            sweep.series.items(), colours(len(sweep.series)), strict=True
        ):
            legend = {"name": _text(name), "showlegend": bool(name) and index == 0}
            plot.add_scatter(**_line(points, figure, colour), **legend, legendgroup=name, **panel)
        for expected in (e for e in sweep.expectations if e.figure == figure):
            for bound in filter(math.isfinite, (expected.low, expected.high)):
                plot.add_hline(
                    bound, line={"dash": "dash", "width": 1, "color": "#c8480a"}, **panel
                )
    named = isinstance(sweep.rows[0][sweep.axis], str)
    plot.update_xaxes(title_text=_text(sweep.axis), type="category" if named else "linear")
    plot.update_yaxes(exponentformat="none", separatethousands=True)
    plot.update_layout(
        template="plotly_white",
        height=_PANEL_PX * rows + 120,
        legend={"orientation": "h", "yref": "container", "y": 1, "yanchor": "top"},
        margin={"l": 50, "r": 10, "t": 70},
    )
    done = sum(row["status"] == "completed" for row in sweep.rows)
    config = {"displaylogo": False, "modeBarButtons": [["zoom2d", "resetScale2d", "toImage"]]}
    page = _PAGE.format(
        title=html.escape(title),
        findings="<br>".join(map(html.escape, sweep.findings())),
        plot=plotly.io.to_html(plot, config, full_html=False, div_id="plot"),
        counts=f"{done:,} of {len(sweep.rows):,} cases completed; {len(sweep.failed):,} failed.",
    )
    (sweep.folder / PLOT).write_text(page, "utf-8", errors="replace")


def _text(name: str) -> str:
    return html.escape(name, quote=False)  # Plotly reads some tags in its text


def _line(points: dict[Any, list[Row]], figure: str, colour: str) -> dict[str, Any]:
    samples = [[row[figure] for row in rows if row[figure] is not None] for rows in points.values()]
    means = [fmean(values) if values else None for values in samples]
    spans = [(max(v) - fmean(v), fmean(v) - min(v)) if v else (0, 0) for v in samples]
    missed = [any(row["passed"] is False for row in rows) for rows in points.values()]
    named = any(isinstance(value, str) for value in points)
    return {
        "x": [_text(value) if named else value for value in points],
        "y": means,
        "error_y": {
            "array": [above for above, _ in spans],
            "arrayminus": [below for _, below in spans],
            "visible": any(len(values) > 1 for values in samples),
            "thickness": 1,
        },
        "mode": "markers" if named else "lines+markers",
        "line": {"color": colour, "width": 1.6},
        "marker": {"color": colour, "size": 8, "symbol": ["x" if m else "circle" for m in missed]},
        "hoverlabel": {"namelength": -1},
    }
