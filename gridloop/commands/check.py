"""`gridloop check`."""

from gridloop.commands import options


def main(scenario: options.Scenario, sets: options.Sets = None) -> None:
    """List every problem in a scenario and its files, without running."""
    from gridloop.commands.printing import out
    from gridloop.feeders.errors import InputError, RunError
    from gridloop.feeders.plant import Plant
    from gridloop.prepare import load_project
    from gridloop.scenario.file import parse_sets

    project = load_project(scenario, parse_sets(sets))
    for setup in project.setups:
        try:
            Plant(setup.station.plant).close()
        except RunError as error:
            raise InputError(f"{scenario}: {error}") from None
        layout = setup.station.manifest.layout
        steps = "no end" if layout.steps is None else f"{layout.steps:,} steps"
        out.print(
            f"{layout.name}: {len(layout.nodes):,} nodes ({len(layout.served):,} served), "
            f"{len(layout.inverters.ids):,} inverters, {len(layout.batteries.ids):,} batteries, "
            f"{len(layout.chargers.ids):,} charging sessions; {steps}."
        )
        for note in setup.case.notes:
            out.print(f"Note: {note}")
        if setup.certificate is not None:
            out.print(setup.certificate.describe())
    out.print(
        "It can run, but see the warning above." if project.warnings() else "No problems found."
    )
