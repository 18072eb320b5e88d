"""`gridloop compare`."""

from pathlib import Path
from typing import Annotated

import typer

from gridloop.cli import options
from gridloop.cli.commands.report import Bound


def main(
    scenario: options.Scenario,
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", metavar="FOLDER", help="By default a new one under runs/."),
    ] = None,
    loads: Annotated[
        list[str] | None, typer.Option(metavar="MODE,...", help="Modes of control.loads to try.")
    ] = None,
    voltage: Annotated[
        list[str] | None, typer.Option(metavar="MODE,...", help="Modes of control.voltage to try.")
    ] = None,
    sets: options.Sets = None,
    bound: Bound = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Run control modes side by side: by default none, IEEE 1547, and the scenario's own."""
    import itertools
    import json

    from gridloop.cli import printing
    from gridloop.reporting import write_report
    from gridloop.running.execution import execute
    from gridloop.scenario.read import parse_sets
    from gridloop.studies.comparison import contenders
    from gridloop_feeders.base.errors import RunError

    field = contenders(scenario, _split(loads), _split(voltage), parse_sets(sets))
    folders = (Path("runs", f"compare-{number}") for number in itertools.count(1))
    out = out or next(folder for folder in folders if not folder.exists())
    printing.announce(field[-1].project)
    runs = {}
    for each in field:
        folder = out / each.folder
        with printing.progress_bar(each.label, folder, each.project.steps):
            run = execute(each.project, folder, printing.tell, direct=True, overwrite=overwrite)
        if run.summary["status"] == "stopped":
            raise KeyboardInterrupt
        runs[each.label] = run
    summaries = {label: run.summary for label, run in runs.items()}
    report = write_report([r.folder for r in runs.values()], out / "report.html", [*runs], bound)
    if as_json:
        print(json.dumps({"runs": summaries, "report": str(report)}, indent=2))
    else:
        printing.out.print(printing.summary_table(summaries), soft_wrap=False)
        for text in printing.caveats(run):
            printing.out.print(text)
        printing.out.print(f"The report is in {report}")
    if failed := [f"{label}: {s['error']}" for label, s in summaries.items() if s["error"]]:
        raise RunError("\n".join(failed))


def _split(words: list[str] | None) -> list[str]:
    return [mode.strip() for word in words or () for mode in word.split(",") if mode.strip()]
