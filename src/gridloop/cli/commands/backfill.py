"""`gridloop backfill`."""

from typing import Annotated

import typer

from gridloop.cli import options


def main(
    run: options.RunFolder,
    url: Annotated[
        str | None, typer.Option(help="The database, if not the run's own influxdb.url.")
    ] = None,
    sets: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change a key, such as influxdb.bucket=lab."
        ),
    ] = None,
) -> None:
    """Send a run's record to InfluxDB. Points that it already has are not doubled."""
    from gridloop.cli import printing
    from gridloop.results.run import Run
    from gridloop.scenario.check import read_scenario
    from gridloop.scenario.read import parse_sets
    from gridloop_federates.influx.backfill import backfill
    from gridloop_feeders.base.errors import InputError, problem

    overrides = parse_sets(sets) | ({"influxdb.url": url} if url else {})
    for key in (key for key in overrides if key.partition(".")[0] != "influxdb"):
        what, remedy = "the run is over, so this cannot change.", "Set only keys of [influxdb]."
        raise InputError(problem(f"--set {key}", None, what, remedy))
    for record in Run(run).records:
        scenario = read_scenario(record.scenario_path, overrides)
        settings = scenario.influxdb
        if settings.url is None:
            remedy = "Name one with --url, such as http://127.0.0.1:8086."
            raise InputError(problem(record.folder, None, "this run had no database.", remedy))
        with printing.err.status("Sending"):
            count = backfill(record, settings, scenario.time.speed)
        printing.out.print(
            f"{count:,} points of {record.folder} are in {settings.bucket!r} at {settings.url}, "
            f"tagged run={record.manifest.run}."
        )
