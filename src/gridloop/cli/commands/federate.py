"""`gridloop federate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gridloop.cli import options


class Role(StrEnum):
    FEEDER = "feeder"
    CONTROLLER = "controller"
    SUBSTATION = "substation"


def main(
    role: Annotated[Role, typer.Argument(help="Which federate to be.")],
    scenario: options.Scenario,
    out: Annotated[
        Path | None,
        typer.Option(
            "-o", "--out", metavar="RUN", help="The feeder's record; a controller's spool."
        ),
    ] = None,
    broker: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="HELICS broker to join, or the substation's own."),
    ] = None,
    sets: options.Sets = None,
    feeder: options.Feeder = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run one federate: in an existing HELICS federation, or the substation's coordinator."""
    from gridloop.cli import printing
    from gridloop.running import federating
    from gridloop.scenario.read import parse_sets

    overrides = parse_sets(sets)
    if broker is not None:
        overrides["helics.substation" if role is Role.SUBSTATION else "helics.broker"] = broker
    if role is Role.SUBSTATION:
        federating.serve_substation(scenario, overrides, printing.tell)
        return
    project = federating.load_member(scenario, overrides, feeder)
    printing.announce(project)
    if role is Role.CONTROLLER:
        federating.serve_controller(project, out, printing.tell)
    else:
        printing.show_result(federating.serve_feeder(project, out, overwrite, printing.tell))
