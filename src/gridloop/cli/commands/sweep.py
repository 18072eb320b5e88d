"""`gridloop sweep`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridloop.cli import options

if TYPE_CHECKING:
    from rich.table import Table

    from gridloop.studies.sweeps.results import Sweep

_VARY = "Values of a key: control.voltage=off,local or solar.penetration=0..2:0.25."
_MOST_ROWS = 200  # in the terminal; the CSV has them all
_MOST_ERRORS = 10


def _count(text: str) -> typer.models.OptionInfo:
    return typer.Option(min=1, max=100_000, metavar="N", help=text)


def main(
    scenario: options.Scenario,
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="DIR", help="Folder; give it again to resume.")
    ],
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUES", help=_VARY)] = None,
    seeds: Annotated[int | None, _count("Run each case with the seeds 1 to N.")] = None,
    days: Annotated[int | None, _count("Run each case on N successive days.")] = None,
    sets: options.Sets = None,
    jobs: Annotated[int | None, _count("Local cores to use; by default all.")] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Dask scheduler to run the cases on.")
    ] = None,
    timeout: Annotated[
        str | None, typer.Option(metavar="TIME", help="Fail a case that takes longer, as in 10min.")
    ] = None,
    figure: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A summary figure to print and plot.")
    ] = None,
    keep_records: Annotated[
        bool, typer.Option("--keep-records", help="Keep each case's whole record.")
    ] = False,
) -> None:
    """Run a grid of settings, seeds or days, and give one table and plot."""
    from gridloop.cli import printing
    from gridloop.scenario.read import parse_sets
    from gridloop.studies.sweeps.grid import parse_axes, successive_days
    from gridloop.studies.sweeps.run import sweep
    from gridloop_feeders.base.errors import InputError, RunError, problem
    from gridloop_feeders.base.sections import Duration

    logging.getLogger("distributed.client").disabled = True  # it logs a lost link as a traceback
    overrides, words = parse_sets(sets), list(vary or ())
    if days:
        words.append(f"time.start={','.join(successive_days(scenario, overrides, days))}")
        overrides.pop("time.start", None)
    if seeds:
        words.append(f"seed=1..{seeds}")
    try:
        timeout_s = None if timeout is None else float(Duration.parse(timeout))
    except ValueError as error:
        raise InputError(problem("--timeout", None, f"{error}.", "Give its unit.")) from None
    try:
        with _progress() as progress:
            result = sweep(
                scenario,
                out,
                parse_axes(words),
                overrides,
                jobs=jobs,
                cluster=cluster,
                keep_records=keep_records,
                timeout_s=timeout_s,
                figures=figure or (),
                progress=progress,
                tell=printing.tell,
            )
    except KeyboardInterrupt:
        raise RunError("The sweep was stopped. Run the same command again to go on.") from None
    _show(result)
    if not result.passed:
        raise typer.Exit(1)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """Show a bar in a terminal, and otherwise a line for each hundredth of the cases."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    from gridloop.cli.printing import err

    columns = ("Cases", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("", total=None)

        def show(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if not err.is_terminal and done * 100 // total > max(done - 1, 0) * 100 // total:
                err.print(f"{done:,} of {total:,} cases")

        yield show


def _table(result: "Sweep", width: int) -> "Table":
    """Return the varied values, and as many of the figures as fit in this width."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    rows, words = result.rows[:_MOST_ROWS], {True: "pass", False: "miss"}
    columns = {key.replace(".", ".\n"): [str(row[key]) for row in rows] for key in result.keys}
    columns["result"] = [words.get(row["passed"], str(row["status"])) for row in rows]
    for name in result.figures:
        columns[name.replace("_", "\n")] = [_number(name, row[name]) for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
    for index, (heading, cells) in enumerate(columns.items()):
        width -= max(map(len, (*heading.split(), *cells))) + 2
        if width >= 0 or index <= len(result.keys) + 1 or result.chosen_figures:
            table.add_column(Text(heading), justify="right", overflow="fold")
    for line in zip(*columns.values(), strict=True):
        table.add_row(*map(Text, line[: len(table.columns)]))
    return table


def _show(result: "Sweep") -> None:
    from gridloop.cli.printing import out, tell
    from gridloop.studies.sweeps.results import PLOT, TABLE, label

    out.print(_table(result, out.width), soft_wrap=False)
    if len(result.rows) > _MOST_ROWS:
        out.print(f"... and {len(result.rows) - _MOST_ROWS:,} more cases.")
    for line in result.findings():
        out.print(line)
    if warned := [row["warning"] for row in result.rows if row["warning"]]:
        tell(f"Warning in {len(warned):,} of the cases, such as: {warned[-1]}")
    for row in result.failed[:_MOST_ERRORS]:
        tell(f"Failed, {label(row, result.keys)}: {row['error']}")
    if missed := result.missed:
        tell(f"{len(missed):,} of the cases do not pass, such as {label(missed[0], result.keys)}.")
    out.print(
        f"{len(result.rows) - len(result.failed):,} completed, {len(result.failed):,} failed. "
        f"The table is {result.folder / TABLE} and the plot {result.folder / PLOT}"
    )


def _number(figure: str, value: float | None) -> str:
    if value is None:
        return "-"
    return format(value, "," if isinstance(value, int) else ".4f" if "_pu" in figure else "z,.1f")
