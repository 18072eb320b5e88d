"""Writes the report: one HTML file that needs nothing else."""

from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import msgspec

from gridloop.reporting import tables, verdict
from gridloop.reporting.bound import distance_from_bound, is_quick
from gridloop.reporting.digest import Digest
from gridloop.reporting.plots import colours, plots
from gridloop.reporting.wording import clock, counted, duration
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.files import move_into_place


def write_report(
    runs: Sequence[Path],
    out: Path,
    labels: Sequence[str] | None = None,
    bound: bool | None = None,
) -> Path:
    """Write a report on these runs, the first being the baseline, and return its path.

    `bound` says whether to solve for the convex bound at sampled steps. By default that is done
    where the feeder is small enough for it to be quick.
    """
    folders, out = [Path(run) for run in runs], Path(out)
    out = out / "report.html" if out.is_dir() else out
    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        what = "this file exists and is not a web page."
        raise InputError(problem(out, None, what, "Give a name that ends in .html."))
    digests = [Digest.read(*pair) for pair in zip(folders, _labels(folders, labels), strict=True)]
    page = _render(digests, is_quick(digests) if bound is None else bound)
    draft = out.with_name(f".{out.name}.tmp")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(page, "utf-8", errors="replace")
        move_into_place(draft, out)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        what = f"the report cannot be written here ({error.strerror})."
        raise InputError(problem(out, None, what, "Choose another place with -o.")) from None
    return out


def _labels(folders: list[Path], given: Sequence[str] | None) -> list[str]:
    if not folders or (given and len(given) != len(folders)):
        what = f"there are {counted(len(folders), 'run')} and {counted(len(given or ()), 'label')}."
        raise InputError(problem("report", None, what, "Give one label for each run, or none."))
    names = list(given or [folder.resolve().name for folder in folders])
    return [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]


def _render(runs: list[Digest], bound: bool) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    drawn = plots(runs)
    figures = msgspec.json.encode([plot.figure for plot in drawn]).decode()
    plotly = resources.files("plotly") / "package_data" / "plotly.min.js"
    return environment.get_template("report.html").render(
        title=" · ".join(dict.fromkeys(map(_title, runs))),
        scope=" | ".join(dict.fromkeys(map(_scope, runs))),
        caveats=verdict.caveats(runs),
        contrast=verdict.contrast(runs),
        runs=[_section(*pair, bound) for pair in zip(runs, colours(len(runs)), strict=True)],
        figures=tables.figures({run.label: run.summary for run in runs}),
        plots=drawn,
        plot_data=figures.replace("<", "\\u003c"),  # so that no name can close its element
        plotly=plotly.read_text("utf-8") if drawn else "",
        bound=bound,
    )


def _title(run: Digest) -> str:
    names = [feeder.name for feeder in run.feeders]
    return run.layout.name if names == [""] else f"Feeders {', '.join(names)}"


def _scope(run: Digest) -> str:
    layout, layouts = run.layout, [feeder.record.layout for feeder in run.feeders]
    sizes = {
        "node": sum(len(each.nodes) for each in layouts),
        "inverter": sum(len(each.inverters.ids) for each in layouts),
        "battery unit": sum(len(each.batteries.ids) for each in layouts),
        "charging session": sum(len(each.chargers.ids) for each in layouts),
    }
    offset = layout.start.strftime("%z")
    return (
        f"{duration(run.span_s)} from {clock(layout, 0)[:-3]} (UTC{offset[:3]}:{offset[3:5]}) "
        f"in steps of {duration(layout.step_s)} · "
        + ", ".join(counted(count, noun) for noun, count in sizes.items() if count)
    )


def _section(run: Digest, colour: str, bound: bool) -> dict[str, Any]:
    manifests = [feeder.record.manifest for feeder in run.feeders]
    modes = dict.fromkeys(f"loads: {m.loads} · voltage: {m.voltage}" for m in manifests)
    several = {feeder.name: feeder.summary for feeder in run.feeders if feeder.name}
    return {
        "label": run.label,
        "colour": colour,
        "modes": " | ".join(modes),
        "judgement": verdict.judge(run),
        "by_feeder": tables.figures(several, ranked=False) if several else None,
        "nodes": tables.worst_nodes(run),
        "loaded": tables.most_loaded(run),
        "has_cars": any(manifest.layout.chargers.ids for manifest in manifests),
        "cars": tables.cars_not_served(run),
        "events": tables.events(run),
        "bound": distance_from_bound(run) if bound else None,
        "manifest": manifests[0],
        "notes": [f.qualified(note) for f in run.feeders for note in f.record.manifest.notes],
    }
