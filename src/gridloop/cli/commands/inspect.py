"""`gridloop inspect`: say how a file was understood, or what a device is."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from gridloop_feeders.base.errors import InputError, problem


class Kind(StrEnum):
    FEEDER = "feeder"
    TRACE = "trace"
    SESSIONS = "sessions"
    DEVICE = "device"


def _text(about: str, metavar: str) -> Any:
    return typer.Option(help=about, metavar=metavar, show_default=False)


def main(
    kind: Annotated[Kind, typer.Argument(help="What to look at.")],
    file: Annotated[str, typer.Argument(help="A file, a bundled feeder or a device's URL.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
    column: Annotated[str | None, _text("A trace's column, by name or number.", "NAME")] = None,
    time_column: Annotated[
        list[str] | None, _text("A column of its time; repeatable.", "NAME")
    ] = None,
    where: Annotated[
        list[str] | None, _text("Read only the rows with this cell; repeatable.", "NAME=CELL")
    ] = None,
    unit: Annotated[str | None, _text("Its unit, if the file does not give it.", "UNIT")] = None,
    stamp: Annotated[
        str | None, _text("What its times mark: instant, start or end.", "WHAT")
    ] = None,
    cumulative: Annotated[
        bool | None,
        typer.Option(
            "--cumulative/--not-cumulative", help="Is it a running total?", show_default=False
        ),
    ] = None,
    interpolate: Annotated[str | None, _text("Between samples: linear or hold.", "HOW")] = None,
    plot: Annotated[Path | None, _text("Draw the trace in this web page.", "FILE.html")] = None,
    arrival: Annotated[str | None, _text("The sessions' column of arrivals.", "NAME")] = None,
    departure: Annotated[str | None, _text("Their column of departures.", "NAME")] = None,
    energy: Annotated[str | None, _text("Their column of energy.", "NAME")] = None,
    dayfirst: Annotated[
        bool | None,
        typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.", show_default=False),
    ] = None,
    timezone: Annotated[str | None, _text("Zone of times without an offset.", "ZONE")] = None,
    time_format: Annotated[str | None, _text("strptime pattern of the times.", "PATTERN")] = None,
    missing: Annotated[list[str] | None, _text("A missing-value code; repeatable.", "CODE")] = None,
    decimal: Annotated[str | None, _text("Decimal mark.", "MARK")] = None,
    separator: Annotated[str | None, _text("Character between columns.", "CHARACTER")] = None,
    encoding: Annotated[str | None, _text("Text encoding.", "NAME")] = None,
    sheet: Annotated[str | None, _text("Sheet of a workbook.", "NAME")] = None,
    member: Annotated[str | None, _text("File inside a zip archive.", "NAME")] = None,
    coordinates: Annotated[Path | None, _text("A feeder's bus coordinates.", "FILE")] = None,
    timeout: Annotated[float | None, _text("How long to wait for a device.", "SECONDS")] = None,
    listen: Annotated[str | None, _text("Where a charge point connects.", "HOST:PORT")] = None,
    cert_file: Annotated[Path | None, _text("Our certificate, to serve it TLS.", "FILE")] = None,
    key_file: Annotated[Path | None, _text("The certificate's key.", "FILE")] = None,
) -> None:
    """Say how a feeder, a trace or a table of sessions was understood, or what a device is."""
    if kind is Kind.DEVICE:
        from gridloop.running.device_inspection import inspect_device

        device = inspect_device(
            file,
            timeout_s=timeout,
            listen=listen,
            cert_file=cert_file,
            key_file=key_file,
            tell=lambda text: typer.echo(text, err=True),
        )
        _print(device, as_json)
        return
    from gridloop.scenario import inspection

    form: dict[str, Any] = {
        "dayfirst": dayfirst,
        "timezone": timezone,
        "time_format": time_format,
        "decimal": decimal,
        "separator": "\t" if separator in ("tab", "\\t") else separator,
        "encoding": encoding,
        "sheet": sheet,
        "member": member,
    }
    meaning = {"unit": unit, "stamp": stamp, "interpolate": interpolate}
    _check_choices(form | meaning)
    if plot and kind is not Kind.TRACE:
        raise InputError(problem("--plot", None, "only a trace is drawn.", "Leave it out."))
    if kind is Kind.FEEDER:
        found = inspection.inspect_feeder(file, coordinates)
    elif kind is Kind.TRACE:
        form |= {"column": column, "time_column": tuple(time_column or ()) or None}
        form |= meaning | {"cumulative": cumulative, "where": _cells(where or [])}
        found = inspection.inspect_trace(Path(file), missing or (), plot, **form)
    else:
        named = {"arrival": arrival, "departure": departure, "energy_kwh": energy}
        columns = {field: name for field, name in named.items() if name}
        found = inspection.inspect_sessions(Path(file), columns=columns, **form)
    _print(found, as_json)


def _print(found: dict[str, Any], as_json: bool) -> None:
    typer.echo(json.dumps(found, indent=2) if as_json else "\n".join(_lines(found)))


def _check_choices(given: dict[str, Any]) -> None:
    from gridloop_feeders.inputs.settings import Stamp, Unit

    choices = {
        "decimal": (".", ","),
        "separator": (",", ";", "\t", "|", " "),
        "unit": get_args(Unit),
        "stamp": get_args(Stamp),
        "interpolate": ("linear", "hold"),
    }
    for name, allowed in choices.items():
        if given[name] not in (None, *allowed):
            remedy = f"Use one of {', '.join(map(repr, allowed))}."
            raise InputError(problem(f"--{name}", None, f"it is {given[name]!r}.", remedy))


def _cells(words: list[str]) -> dict[str, tuple[str, ...]]:
    cells: dict[str, tuple[str, ...]] = {}
    for name, equals, cell in (word.partition("=") for word in words):
        if not equals:
            raise InputError(problem("--where", None, f"it is {name!r}.", "Write NAME=CELL."))
        cells[name] = (*cells.get(name, ()), cell.strip())
    return cells


def _lines(found: dict[str, Any]) -> list[str]:
    width, lines = max(map(len, found)) + 2, []
    for key, value in found.items():
        if isinstance(value, dict):
            value = [f"{name}: {_shown(item)}" for name, item in value.items()]
        if isinstance(value, list) and key not in ("notes", "bad_rows", "used", "series"):
            value = ", ".join(map(_shown, value[:40])) + (", ..." if len(value) > 40 else "")
        items = value if isinstance(value, list) else [value]
        lines += [f"{'' if i else key:{width}}{_shown(item)}" for i, item in enumerate(items)]
    return lines


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(item)}" for name, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = (
        "-" if value in (None, "") else f"{value:.7g}" if isinstance(value, float) else str(value)
    )
    return "".join(character if character.isprintable() else " " for character in text)
