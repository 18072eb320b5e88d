"""The `gridloop` command. Exit status: 0 done, 1 failed or missed an expectation, 2 bad input."""

import importlib
import os
import signal
import sys
from typing import Annotated

import typer

from gridloop_federates.processes.output import escape_what_cannot_be_printed
from gridloop_feeders.base.errors import InputError, RunError

COMMANDS = (
    *("demo", "run", "check", "init", "inspect", "console", "report", "compare", "export"),
    *("replay", "sweep", "opf", "federate", "backfill"),
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gridloop {version('gridloop')}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Run a distribution feeder and its controllers in a closed loop."""


for _name in COMMANDS:
    app.command(_name)(importlib.import_module(f"gridloop.cli.commands.{_name}").main)


def main() -> None:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # several threads make small solves much slower
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    escape_what_cannot_be_printed()
    try:
        app()
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
