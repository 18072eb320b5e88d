"""`gridloop replay`."""

from typing import Annotated

import typer

from gridloop.cli import options


def main(
    run: options.RunFolder,
    out: options.Out,
    sets: options.Sets = None,
    speed: Annotated[str, typer.Option(help="max, or simulated seconds per second.")] = "max",
    overwrite: options.Overwrite = False,
) -> None:
    """Repeat a run from its record. With --set, ask what another controller would have done."""
    from gridloop.cli import printing
    from gridloop.results.run import Run
    from gridloop.running.replaying import replay_record
    from gridloop.scenario.read import parse_sets

    overrides = parse_sets([f"time.speed={speed}", *(sets or [])])
    with printing.progress_bar("Replaying", out, Run(run).summary["steps"]):
        result = replay_record(run, out, overrides, printing.tell, overwrite)
    printing.show_result(result)
