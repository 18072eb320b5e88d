"""What commands show in the terminal. Users' names are printed as text, never as markup."""

import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from gridloop.expectations import figure_of
from gridloop.federates.record import format as fmt
from gridloop.launcher import ConsoleOptions
from gridloop.prepare import Project
from gridloop.results import Run

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

# Label, figure, format, and the figure that must be above zero for the row to be shown.
_ROWS = (
    ("Node-minutes outside the limits", "node_minutes_outside", ",.1f", None),
    ("Lowest voltage, pu", "voltage_min_pu", ".4f", None),
    ("Highest voltage, pu", "voltage_max_pu", ".4f", None),
    ("Tap steps", "tap_steps", ",.0f", None),
    ("Peak at the head, kW", "head_peak_kw", ",.0f", None),
    ("Net load's standard deviation, kW", "net_load_std_kw", ",.0f", "net_load_std_kw"),
    ("Losses, kWh", "loss_kwh", ",.1f", None),
    ("Solar available, kWh", "solar_available_kwh", ",.1f", "solar_available_kwh"),
    ("Solar curtailed, kWh", "solar_curtailed_kwh", "z,.1f", "solar_available_kwh"),
    ("Cars asked for, kWh", "ev_requested_kwh", ",.1f", "ev_requested_kwh"),
    ("Cars got, kWh", "ev_delivered_kwh", ",.1f", "ev_requested_kwh"),
    ("Cars that left short", "cars_short", ",.0f", "ev_requested_kwh"),
    ("Cars still charging at the end", "cars_plugged_in", ",.0f", "cars_plugged_in"),
    ("Steps that did not converge", "steps_not_converged", ",.0f", "steps_not_converged"),
    ("Steps in fallback", "fallback_steps", ",.0f", "fallback_steps"),
    ("Missed deadlines", "missed_deadlines", ",.0f", None),
    ("Latency, 99th percentile, ms", "latency_ms.p99", ",.2f", None),
)


def tell(text: str) -> None:
    err.print(text)


def announce(project: Project) -> None:
    """Say what was assumed in reading the inputs, and warn of a loop that may be unstable."""
    for note in dict.fromkeys(note for setup in project.setups for note in setup.case.notes):
        tell(f"Note: {note}")
    for warning in project.warnings():
        tell(f"Warning: {warning}")


def summary_table(summaries: Mapping[str, Mapping[str, Any]]) -> Table:
    """Return the main figures of one or more runs, a column for each."""
    table = Table(box=box.SIMPLE_HEAD, show_header=len(summaries) > 1, show_edge=False)
    table.add_column("")
    for label in summaries:
        table.add_column(Text(label), justify="right")
    for label, figure, form, needs in _ROWS:
        if needs is None or any(summary.get(needs) for summary in summaries.values()):
            values = [figure_of(summary, figure) for summary in summaries.values()]
            table.add_row(label, *("-" if v is None else format(v, form) for v in values))
    return table


def show_result(run: Run, columns: Mapping[str, Mapping[str, Any]] | None = None) -> None:
    """Print how a run went, and exit with status 1 unless it passed."""
    summary = run.summary
    each = {name: feeder.summary for name, feeder in run.feeders.items()}
    if summary["steps"]:
        out.print(summary_table(columns or each | {"all together": summary}), soft_wrap=False)
    for text in caveats(run):
        out.print(text)
    for verdict in (v for v in run.verdicts if not v.figure.endswith("status")):
        out.print(f"{'pass' if verdict.passed else 'FAIL'}  {verdict.text}")
    took = f"{summary['steps']:,} steps in {summary.get('wall_s', 0):,.1f} s"
    out.print(f"Run {summary['status']}: {took}. Its record is in {run.folder}")
    if summary["error"]:
        tell(summary["error"])
    if not run.passed:
        raise typer.Exit(1)


def caveats(run: Run) -> Iterator[str]:
    if synthetic := sorted({name for record in run.records for name in record.layout.synthetic}):
        yield f"Synthetic inputs: {', '.join(synthetic)}."
    if any(record.manifest.perfect_forecast for record in run.records):
        yield "The controller was given a perfect forecast."
    if refused := run.summary.get("refused_messages"):
        counts = (f"{count} {reason.replace('_', ' ')}" for reason, count in refused.items())
        yield f"Messages refused: {', '.join(counts)}."


@contextmanager
def console_options(
    wanted: bool, port: int | None, listen: str, record: Path
) -> Iterator[ConsoleOptions | None]:
    """In a terminal, keep the console open on the record after the block, until Ctrl-C."""
    with ExitStack() as keep:
        yield ConsoleOptions(port, listen, record, keep) if wanted else None
        if wanted and out.is_terminal and Run(record).summary["status"] == "completed":
            tell("The console now shows the record. Press Ctrl-C to close it.")
            with suppress(KeyboardInterrupt):
                threading.Event().wait()


@contextmanager
def progress_bar(label: str, folder: Path, steps: int | None) -> Iterator[None]:
    """Show how far the run that writes to this folder has come."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    bar = Progress(
        *(*columns, TimeRemainingColumn()),
        console=err,
        transient=True,
        auto_refresh=False,
        disable=not err.is_terminal,
    )
    task, done = bar.add_task(label, total=steps), threading.Event()

    def follow() -> None:
        while not done.wait(0.25):
            with suppress(OSError, ValueError):
                files = [*folder.glob(fmt.PROGRESS), *folder.glob(f"*/{fmt.PROGRESS}")]
                bar.update(task, completed=min(json.loads(f.read_bytes())["steps"] for f in files))
            bar.refresh()

    with bar:
        if err.is_terminal:
            threading.Thread(target=follow, name="progress", daemon=True).start()
        try:
            yield
        finally:
            done.set()
