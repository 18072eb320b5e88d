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

from gridloop.console.tls import checked_certificate
from gridloop.results.caveats import caveats
from gridloop.results.run import Run
from gridloop.running.launcher import ConsoleOptions
from gridloop.scenario.project import Project
from gridloop_federates.record import format as fmt
from gridloop_federates.record.figures import figure_of, tabled_figures
from gridloop_feeders.base.errors import InputError

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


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
    for figure in tabled_figures(summaries.values()):
        values = [figure_of(summary, figure.name) for summary in summaries.values()]
        cells = ("-" if value is None else f"{value:z,.{figure.decimals}f}" for value in values)
        table.add_row(figure.label, *cells)
    return table


def show_result(run: Run, columns: Mapping[str, Mapping[str, Any]] | None = None) -> None:
    """Print how a run went, and exit with status 1 unless it passed."""
    summary = run.summary
    each = {name: feeder.summary for name, feeder in run.feeders.items()}
    if summary["steps"]:
        out.print(summary_table(columns or each | {"all together": summary}), soft_wrap=False)
    for text in caveats(run):
        out.print(text)
    for verdict in run.bounds:
        out.print(f"{'pass' if verdict.passed else 'FAIL'}  {verdict.text}")
    took = f"{summary['steps']:,} steps in {summary.get('wall_s', 0):,.1f} s"
    out.print(f"Run {summary['status']}: {took}. Its record is in {run.folder}")
    if summary["error"]:
        tell(summary["error"])
    for fault in run.faults:
        tell(f"The run does not pass. {fault.text}")
    if not run.passed:
        raise typer.Exit(1)


@contextmanager
def console_options(
    wanted: bool,
    port: int | None,
    listen: str,
    record: Path,
    tls_cert: Path | None = None,
    tls_key: Path | None = None,
) -> Iterator[ConsoleOptions | None]:
    """In a terminal, keep the console open on the record after the block, until Ctrl-C."""
    if (tls_cert or tls_key) and not wanted:
        raise InputError("--tls-cert and --tls-key are for the console.\nAdd --console.")
    certificate = checked_certificate(tls_cert, tls_key)
    with ExitStack() as keep:
        yield ConsoleOptions(port, listen, record, keep, certificate) if wanted else None
        if wanted and out.is_terminal and Run(record).summary["status"] == "completed":
            tell("The console now shows the record. Press Ctrl-C to close it.")
            with suppress(KeyboardInterrupt):
                threading.Event().wait()


@contextmanager
def progress_bar(label: str, folder: Path, steps: int | None) -> Iterator[None]:
    """Show how far the run that writes to this folder has come."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    bar = Progress(
        *columns,
        TimeRemainingColumn(),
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
