"""`gridloop run`."""

from gridloop.cli import options


def main(
    scenario: options.Scenario,
    out: options.Out,
    sets: options.Sets = None,
    direct: options.Direct = False,
    console: options.WithConsole = False,
    port: options.Port = None,
    listen: options.Listen = "127.0.0.1",
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    feeder: options.Feeder = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a scenario and write its record."""
    from gridloop.cli import printing
    from gridloop.running.execution import execute
    from gridloop.scenario.project import load_project
    from gridloop.scenario.read import parse_sets

    project = load_project(scenario, parse_sets(sets), [feeder] if feeder else None)
    printing.announce(project)
    with printing.console_options(console, port, listen, out, tls_cert, tls_key) as served:
        with printing.progress_bar("Running", out, project.steps):
            run = execute(
                project,
                out,
                printing.tell,
                direct=direct,
                overwrite=overwrite,
                console=served,
                reach_equipment=True,
            )
        printing.show_result(run)
