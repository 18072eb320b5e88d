"""Scenario keys that name the feeder and its input files."""

from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from gridloop_feeders.base.sections import Duration, Section, doc

ShapeKind = Literal["daily", "yearly", "duty"]
Unit = Literal["pu", "W", "kW", "MW", "W/m2", "kW/m2", "Wh", "kWh", "MWh", "Wh/m2", "kWh/m2"]
SessionField = Literal[
    "id", "arrival", "departure", "stay", "energy_kwh", "max_kw", "min_kw", "unplug", "draw_kw",
    "at_load", "bus", "phases", "conn", "station",
]  # fmt: skip
Stamp = Literal["instant", "start", "end"]
Column = str | Annotated[int, msgspec.Meta(ge=1)]
Positive = Annotated[float, msgspec.Meta(gt=0)]


class TableFormat(Section, frozen=True, kw_only=True):
    """How a table is written. Each key is found from the file unless it is given."""

    encoding: Annotated[str | None, doc('Text encoding, such as `"cp1252"`.')] = None
    separator: Annotated[
        Literal[",", ";", "\t", "|", " "] | None,
        doc('Character between columns; `" "` is any white space.'),
    ] = None
    decimal: Annotated[Literal[".", ","] | None, doc("Decimal mark.")] = None
    sheet: Annotated[str | None, doc("Sheet of a workbook.")] = None
    member: Annotated[str | None, doc("File inside a zip archive that holds several.")] = None


class TimedFormat(TableFormat, frozen=True, kw_only=True):
    """How a table with times is written."""

    timezone: Annotated[
        str | None, doc('Zone of times without an offset: `"Europe/Berlin"`, `"UTC"`, `"-07:00"`.')
    ] = None
    dayfirst: Annotated[
        bool | None, doc("Whether 01/02/2024 is in February, if the file does not settle it.")
    ] = None
    time_format: Annotated[
        str | None, doc('`strptime` pattern of unusual times, such as `"%y%m%d %H%M"`.')
    ] = None
    day: Annotated[
        date | None,
        doc("Move this day of the recording onto the run's first day, keeping the time of day."),
    ] = None


class TraceSettings(TimedFormat, frozen=True, kw_only=True):
    """A recording, or an invented trace."""

    file: Annotated[Path | None, doc("The recording, in any format of inputs.md.")] = None
    synthetic: Annotated[str | None, doc("Name of an invented trace, instead of a file.")] = None
    column: Annotated[
        Column | None, doc("Name or number of the column. Needed when there are several.")
    ] = None
    columns: Annotated[
        Literal["by_name"] | dict[str, Column] | None,
        doc(
            'A column for each load or inverter: `"by_name"`, or a table from name to column. '
            "The rest follow `column`."
        ),
    ] = None
    where: Annotated[
        dict[str, str | int | tuple[str | int, ...]],
        doc('Read only the rows with these cells, such as `{ Register = "Import" }`.'),
    ] = msgspec.field(default_factory=dict)
    time_column: Annotated[
        Column | tuple[Column, ...] | None, doc("The column or columns that hold the time.")
    ] = None
    step: Annotated[Duration | None, doc("Time between rows, for a file without times.")] = None
    start: Annotated[
        Annotated[datetime, msgspec.Meta(tz=True)] | None,
        doc("Time of the first row; a file with times is shifted there."),
    ] = None
    unit: Annotated[Unit | None, doc("Unit of the values, if the header does not give it.")] = None
    stamp: Annotated[
        Stamp | None,
        doc(
            "With `start` or `end` a value is the mean of the interval that its time bounds. "
            "By default what the file says, or else `instant`."
        ),
    ] = None
    cumulative: Annotated[
        bool | None, doc("Whether the values are a running total of energy, as on a meter.")
    ] = None
    interpolate: Annotated[
        Literal["linear", "hold"] | None,
        doc(
            "Join samples by straight lines, or hold each until the next. By default `hold` for "
            "a log of changes and for a running total, and otherwise `linear`."
        ),
    ] = None
    normalize: Annotated[
        Literal["auto", "none", "peak", "rating"] | Positive,
        doc(
            "Divide values by nothing, by the recording's peak, by the rated kW (or 1000 W/m²), "
            "or by a number. `auto` chooses from the unit and says what it chose."
        ),
    ] = "auto"
    scale: Annotated[
        float,
        doc("Multiplies the result; below 0 it also turns the recording's sign.", ge=-1e6, le=1e6),
    ] = 1.0
    missing: Annotated[
        tuple[float | str, ...],
        doc("Further numbers, words or quality flags that mark a missing value."),
    ] = ()
    missing_codes: Annotated[
        bool, doc("Take -999, -9999 and the like, and values flagged as bad, as missing.")
    ] = True
    max_gap: Annotated[
        Duration | None,
        doc("Longest gap that is interpolated. By default 1 h, or two samples if that is longer."),
    ] = None
    outside: Annotated[
        Literal["error", "zero", "hold", "repeat"],
        doc("What the trace is before its first sample and after its last."),
    ] = "error"

    def __post_init__(self) -> None:
        if self.file and self.synthetic:
            raise ValueError("give either `file` or `synthetic`, not both")
        if self.day and self.start:
            raise ValueError("`day` and `start` both move the recording; give one of them")
        if self.step is not None and self.step <= 0:
            raise ValueError("`step` must be longer than 0")


class ForecastSettings(TraceSettings, frozen=True, kw_only=True):
    """What the controller is told about a trace's future."""

    perfect: Annotated[bool, doc("Give the controller the run's own trace, as a bound.")] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.perfect and (self.file or self.synthetic):
            raise ValueError("a `perfect` forecast has no `file` or `synthetic` of its own")


class FeederSettings(Section, frozen=True):
    model: Annotated[
        str, doc("OpenDSS master file, or a bundled name such as `sce56` or `synthetic:500`.")
    ]
    coordinates: Annotated[Path | None, doc("Bus coordinates, if the model loads none.")] = None
    voltage_limits_pu: Annotated[
        tuple[Positive, Positive], doc("Lowest and highest voltage at a served node.")
    ] = (0.95, 1.05)
    source_pu: Annotated[
        Annotated[float, msgspec.Meta(ge=0.5, le=1.5)] | None,
        doc("Voltage of the source, instead of the model's."),
    ] = None
    plant: Annotated[
        Literal["simulated", "field"],
        doc("`field` has no simulator: all readings come from equipment and meters."),
    ] = "simulated"

    def __post_init__(self) -> None:
        low, high = self.voltage_limits_pu
        if not low < high <= 2:
            raise ValueError("`voltage_limits_pu` is [lowest, highest] per unit, as [0.95, 1.05]")


class LoadSettings(Section, frozen=True):
    scale: Annotated[float, doc("Multiplies every load and its forecast.", ge=0, le=100)] = 1.0
    shapes: Annotated[ShapeKind | None, doc("Follow the model's own load shapes of this kind.")] = (
        None
    )
    trace: Annotated[TraceSettings | None, doc("Multiplies each load's kW and kvar.")] = None
    forecast: Annotated[ForecastSettings | None, doc("Forecast of that multiplier.")] = None
    target: Annotated[TraceSettings | None, doc("Power in kW for the feeder's head to follow.")] = (
        None
    )

    def __post_init__(self) -> None:
        if self.shapes and self.trace:
            raise ValueError("give either `shapes` or [load.trace], not both")


class SolarSettings(TableFormat, frozen=True, kw_only=True):
    inverters: Annotated[Path | None, doc("Table of inverters.")] = None
    penetration: Annotated[
        float, doc("Add PV of this many times the total load, spread like it.", ge=0, le=100)
    ] = 0.0
    share: Annotated[
        float, doc("Put that PV on this share of the loads only, chosen by the seed.", gt=0, le=1)
    ] = 1.0
    shapes: Annotated[
        ShapeKind | None, doc("Follow the shapes of the model's PVSystem elements.")
    ] = None
    trace: Annotated[TraceSettings | None, doc("Multiplies each inverter's `kw`.")] = None
    forecast: Annotated[ForecastSettings | None, doc("Forecast of that multiplier.")] = None

    def __post_init__(self) -> None:
        if self.shapes and self.trace:
            raise ValueError("give either `shapes` or [solar.trace], not both")


class SessionFormat(TimedFormat, frozen=True, kw_only=True):
    """How a table of charging sessions is written."""

    columns: Annotated[
        dict[SessionField, Column],
        doc('Columns with unusual names, such as `{ arrival = "Plugged at" }`.'),
    ] = msgspec.field(default_factory=dict)
    bad_rows: Annotated[
        Literal["refuse", "skip"], doc("What to do about sessions that cannot be read.")
    ] = "refuse"


class SyntheticEvSettings(Section, frozen=True):
    """Invented charging sessions."""

    count: Annotated[int, doc("Sessions a day.", ge=1, le=1_000_000)]
    kind: Annotated[Literal["home", "workplace"], doc("Where the cars charge.")] = "home"


class EvSettings(SessionFormat, frozen=True, kw_only=True):
    sessions: Annotated[Path | None, doc("Table of charging sessions.")] = None
    synthetic: Annotated[SyntheticEvSettings | None, doc("Invented sessions.")] = None
    chargers: Annotated[
        Path | None, doc("Table of external chargers, whose cars are not known in advance.")
    ] = None
    max_kw: Annotated[float, doc("Charger rating where a row has none.", gt=0, le=1e4)] = 7.2
    min_kw: Annotated[float, doc("Least rate above zero where a row has none.", ge=0, le=1e4)] = 0.0
    history: Annotated[
        Path | None, doc("Past sessions, from which the controller learns when cars come.")
    ] = None
    history_format: Annotated[
        SessionFormat | None, doc("How `history` is written, if not like `sessions`.")
    ] = None
    expected_kwh_per_day: Annotated[
        Annotated[float, msgspec.Meta(ge=0)] | None,
        doc("Energy that the controller expects cars to ask for."),
    ] = None

    def __post_init__(self) -> None:
        if self.min_kw > self.max_kw:
            raise ValueError("`min_kw` is above `max_kw`")


class BatterySettings(TableFormat, frozen=True, kw_only=True):
    units: Annotated[Path | None, doc("Table of batteries.")] = None
