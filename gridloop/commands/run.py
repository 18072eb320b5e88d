"""`gridloop run`."""

from gridloop.commands import options


def main(
    scenario: options.Scenario,
    out: options.Out,
    sets: options.Sets = None,
    direct: options.Direct = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a scenario and write its record."""
    from gridloop.execution import execute
    from gridloop.prepare import load_setup
    from gridloop.scenario.file import parse_sets

    setup = load_setup(scenario, parse_sets(sets or []))
    print(execute(setup, out, direct=direct, overwrite=overwrite).summary)
