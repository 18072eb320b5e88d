"""`gridloop init`: write a first scenario for a feeder."""

from pathlib import Path
from typing import Annotated

import typer


def main(
    model: Annotated[str, typer.Argument(help="OpenDSS master file, or a bundled name.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The scenario to write.")] = Path(
        "scenario.toml"
    ),
    coordinates: Annotated[
        Path | None, typer.Option(help="Bus coordinates, if the model loads none.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing scenario.")] = False,
) -> None:
    """Write a commented scenario for a feeder. It runs as it is."""
    from gridloop.scenario.starter import write_starter

    write_starter(model, out, coordinates, force)
    typer.echo(f"Wrote {out}. Its load, sun and cars are synthetic until you name your own files.")
    typer.echo(f"Run it with: gridloop run {out} -o runs/first")
