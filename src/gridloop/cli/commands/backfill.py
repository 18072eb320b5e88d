"""`gridloop backfill`."""

from typing import Annotated

import typer

from gridloop.cli import options

_MOST_REASONS = 10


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
    whole = True
    for record in Run(run).records:
        scenario = read_scenario(record.scenario_path, overrides)
        settings = scenario.influxdb
        if settings.url is None:
            remedy = "Name one with --url, such as http://127.0.0.1:8086."
            raise InputError(problem(record.folder, None, "this run had no database.", remedy))
        with printing.err.status("Sending"):
            result = backfill(record, settings, scenario.time.speed, printing.tell)
        verb = "were sent to" if result.refused else "are in"
        printing.out.print(
            f"{result.points:,} points of {record.folder} {verb} {settings.bucket!r} at "
            f"{settings.url}, tagged run={record.manifest.run}."
        )
        if result.refused:
            whole = False
            printing.tell(f"Up to {result.refused.total():,} points were refused:")
            for reason, count in result.refused.most_common(_MOST_REASONS):
                printing.tell(f"  {count:,}: {reason}")
            if (others := len(result.refused) - _MOST_REASONS) > 0:
                printing.tell(f"  ... and {others:,} more reasons.")
    if not whole:
        raise typer.Exit(1)
