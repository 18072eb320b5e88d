"""`gridloop report`."""

from pathlib import Path
from typing import Annotated

import typer

Bound = Annotated[
    bool | None,
    typer.Option(
        "--bound/--no-bound",
        help="Hold sampled steps against the convex bound. By default, on small feeders only.",
    ),
]


def main(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Folders of runs, the baseline first.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "-o", "--out", metavar="FILE", help="By default, report.html in the last run."
        ),
    ] = None,
    labels: Annotated[
        list[str] | None, typer.Option("--label", help="A name for each run, in their order.")
    ] = None,
    bound: Bound = None,
) -> None:
    """Write one self-contained HTML report on one or more runs."""
    from gridloop.reporting import write_report

    print(f"The report is in {write_report(runs, out or runs[-1] / 'report.html', labels, bound)}")
