"""`gridloop check`."""

from gridloop.cli import options


def main(scenario: options.Scenario, sets: options.Sets = None) -> None:
    """List every problem in a scenario and its files, without running."""
    from gridloop.cli.printing import out
    from gridloop.scenario.project import load_project
    from gridloop.scenario.read import parse_sets
    from gridloop_feeders.base.errors import InputError, RunError

    project = load_project(scenario, parse_sets(sets))
    for setup in project.setups:
        try:
            setup.feeder.plant.build().close()
        except RunError as error:
            raise InputError(f"{scenario}: {error}") from None
        layout = setup.feeder.manifest.layout
        steps = "no end" if layout.steps is None else f"{layout.steps:,} steps"
        out.print(
            f"{layout.name}: {len(layout.nodes):,} nodes ({len(layout.served):,} served), "
            f"{len(layout.inverters.ids):,} inverters, {len(layout.batteries.ids):,} batteries, "
            f"{len(layout.chargers.ids):,} charging sessions; {steps}."
        )
        for note in setup.case.notes:
            out.print(f"Note: {note}")
        if setup.connections.state_folder is not None:
            out.print(f"State: {setup.connections.state_folder}")
        if setup.certificate is not None:
            out.print(setup.certificate.describe())
    out.print(
        "It can run, but see the warning above." if project.warnings() else "No problems found."
    )
