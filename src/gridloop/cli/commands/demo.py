"""`gridloop demo`."""

from pathlib import Path
from typing import Annotated

import typer

from gridloop.cli import options

_WATCHED_S = 240  # wall time that the demo takes when it is watched in the console
_NO_CONTROL = (
    *("control.loads=uncontrolled", "control.voltage=off", "time.speed=max"),
    *("influxdb=", "external=", "expect="),
)


def main(
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", metavar="RUN", help="By default a new folder under runs/."),
    ] = None,
    sets: options.Sets = None,
    console: options.WithConsole = False,
    port: options.Port = None,
    listen: options.Listen = "127.0.0.1",
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run the bundled scenario through the whole loop, and print it beside no control."""
    import itertools

    from gridloop.cli import printing
    from gridloop.reporting import write_report
    from gridloop.running.execution import execute
    from gridloop.scenario.check import read_scenario
    from gridloop.scenario.project import load_project
    from gridloop.scenario.read import parse_sets

    scenario, overrides = Path(__file__).parents[2] / "demo.toml", parse_sets(sets)
    if console:
        day_s = read_scenario(scenario).time.duration
        overrides.setdefault("time.speed", day_s / _WATCHED_S)
    folders = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    out = out or next(folder for folder in folders if not folder.exists())
    project = load_project(scenario, overrides)
    printing.announce(project)
    with printing.console_options(console, port, listen, out, tls_cert, tls_key) as served:
        with printing.progress_bar("Through HELICS and MQTT", out, project.steps):
            run = execute(project, out, printing.tell, overwrite=overwrite, console=served)
        if run.summary["status"] != "completed":
            printing.show_result(run)
            return
        idle = load_project(scenario, overrides | parse_sets(_NO_CONTROL))
        with printing.progress_bar("With no control", out / "no-control", idle.steps):
            baseline = execute(idle, out / "no-control", printing.tell, direct=True)
        labels = ["no control", f"{run.record.manifest.loads} + {run.record.manifest.voltage}"]
        report = write_report([baseline.folder, out], out / "report.html", labels, bound=False)
        printing.show_result(run, dict(zip(labels, (baseline.summary, run.summary), strict=True)))
        printing.out.print(f"The report is in {report}")
