"""`gridloop export`."""

from typing import Annotated

import typer

from gridloop.cli import options

_TABLES = (
    "voltage_pu, device_kw, device_kvar, taps, head, inputs, available_kw, battery_kwh, "
    "capacitors, loading_pu, plan, plant, loop, setpoint_kw, setpoint_kvar, readings or "
    "reading_age_s."
)


def main(
    run: options.RunFolder, table: Annotated[str, typer.Argument(metavar="TABLE", help=_TABLES)]
) -> None:
    """Print a table of a run as CSV: time, then a column for each node or device."""
    import sys

    from gridloop.results.run import Run
    from gridloop_federates.record.csv_export import write_csv
    from gridloop_federates.record.tables import RecordTable

    write_csv(RecordTable(Run(run).record, table), sys.stdout.buffer)
