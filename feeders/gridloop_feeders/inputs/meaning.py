"""Learns what a recording's values stand for: instants, intervals, states or a running total."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.base.names import quoted
from gridloop_feeders.inputs.energy import without_dropouts
from gridloop_feeders.inputs.instants import Learnt, Recording
from gridloop_feeders.inputs.scaling import PLAUSIBLE_MULTIPLIER
from gridloop_feeders.inputs.settings import Stamp, TraceSettings
from gridloop_feeders.inputs.tables.details import lines_above
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.time_columns import (
    bounds_named,
    header_words,
    holds_intervals,
    is_dated,
    role_of,
)
from gridloop_feeders.inputs.tables.units import is_energy
from gridloop_feeders.inputs.times.stamps import HOUR_US

_BOUND_ABOVE: dict[Stamp, str] = {
    "start": r"(hour|interval|period)[- ](beginning|starting)|(start|beginning) of \w* ?interval",
    "end": r"(hour|interval|period)[- ]ending|end of \w* ?interval",
}
# Publishers whose files do not say it: their mark above the header, the columns, the end given.
_PUBLISHED: dict[str, tuple[str, str, Stamp]] = {
    "Open-Meteo": ("utc_offset_seconds", r"(radiation|irradiance)(?!_instant)", "end"),
    "NASA POWER": ("nasa/power", "", "start"),
    "PVWatts": ("pvwatts", "", "start"),
    "Campbell loggers": ("^toa5", r"_(avg|tot)\b", "end"),
}
_CHANGE_WORDS = re.compile(r"\blast (changed|updated)\b")
_TOTAL_WORDS = re.compile(
    r"(?i)register|cumul|accum|lifetime|counter|meter.?read|z[äa]e?hlerstand|meterstand|today"
    r"|(total|daily|day).?yield|\be.?(total|day)\b"
)
_ZONE_WORDS = "local|utc|gmt|[ecm]e?[sdp]?t$"  # an hour apart, such columns only seem to be chained
_SEARCHED = 64  # columns
_JUDGED_SAMPLES = 200_000  # spread over the recording; a running total stays one when thinned
_RESTART_SHARE = 0.25  # a total that starts again falls below this share of where it was
_LEAST_RISES = 6  # for each fall, before the values alone show a running total
_LONGEST_RISE_US = 12 * HOUR_US  # neither load nor sun rises for longer without a fall


@dataclass(frozen=True)
class Meaning:
    stamp: Learnt[Stamp]
    cumulative: Learnt[bool]
    held: Learnt[bool]  # each value stands until the next


def meaning_of(
    table: InputTable, settings: TraceSettings, recording: Recording, columns: Sequence[int]
) -> Meaning:
    """Return what the keys or else the file say. Guesses and doubts go into the table's notes."""
    cumulative = _cumulative(table, settings, recording, columns)
    if cumulative.value:
        stamp = Learnt[Stamp]("instant")
        held = Learnt(settings.interpolate != "linear", cumulative.source)
    else:
        stamp = _stamp(table, settings, recording, columns[0])
        held = _held(table, settings, recording)
    energy = any(is_energy(unit.value) for unit in recording.units)
    if energy and not cumulative.value and not stamp.source:
        table.notes.append(
            "it does not say whether a time starts or ends the interval of its energy, so the "
            "middle was taken; `stamp` settles it"
        )
    return Meaning(stamp, cumulative, held)


def _stamp(
    table: InputTable, settings: TraceSettings, recording: Recording, column: int
) -> Learnt[Stamp]:
    found, certain = _stamp_in_file(table, recording)
    if not found.source and recording.time_columns:
        found = _customary_stamp(table, recording, column)
    if settings.stamp is None:
        if found.source and not certain:
            table.notes.append(
                f"each time was taken as the {found.value} of its interval, from {found.source}; "
                "`stamp` says otherwise"
            )
        return found
    if certain and settings.stamp not in ("instant", found.value):
        table.notes.append(f"`stamp` was not needed: its intervals are known from {found.source}")
        return found
    return Learnt(settings.stamp, "`stamp`")


def _stamp_in_file(table: InputTable, recording: Recording) -> tuple[Learnt[Stamp], bool]:
    """Return the end of an interval that the times give, and whether that is beyond doubt."""
    if table.convention:
        return Learnt(table.convention.stamp, table.convention.source), table.convention.certain
    roles = recording.time_columns
    if not is_dated(roles) and not {"clock", "hhmm", "hour"} & set(roles.values()):
        return Learnt("instant"), False  # seconds "from start" bound nothing
    for column in sorted(roles, key=lambda column: roles[column] == "date"):
        name = quoted(table.label(column))
        if holds_intervals(table.cells(column)):
            return Learnt("start", f"the intervals in {name}"), True
        if len(bounds := bounds_named(table, column)) == 1:
            others = (c for c in range(min(len(table.names), _SEARCHED)) if c not in roles)
            ends = (c for c in others if bounds_named(table, c) not in ([], bounds))
            paired = any(role_of(table, c) == roles[column] for c in ends)
            return Learnt(bounds[0], f"its header {name}"), paired
        if roles[column] in ("both", "clock") and (chained := _chained(table, column)):
            return chained, False
    above = " ".join(lines_above(table)).lower()
    if len(said := [s for s, pattern in _BOUND_ABOVE.items() if re.search(pattern, above)]) == 1:
        return Learnt(said[0], "the lines above its header"), False
    for column, role in roles.items():
        cells, name = table.cells(column), quoted(table.label(column))
        last = r"\D*24(\.0+)?$" if role == "hour" else r"2400$|(.*[ T])?24:00"
        first = r"\D*0+(\.0+)?$" if role in ("hour", "hhmm") else r"(.*[ T])?0?0:00"
        closes, opens = (any(re.match(form, cell) for cell in cells) for form in (last, first))
        if role == "period" or (closes and not opens and role in ("hour", "hhmm", "clock", "both")):
            return Learnt("end", f"{name}, which counts up to the end of the day"), False
    return Learnt("instant"), False


def _customary_stamp(table: InputTable, recording: Recording, column: int) -> Learnt[Stamp]:
    above, name = " ".join(lines_above(table)).lower(), table.names[column].lower()
    for publisher, (mark, columns, stamp) in _PUBLISHED.items():
        if re.search(mark, above) and re.search(columns, name):
            return Learnt(stamp, f"the convention of {publisher}")
    if set(recording.time_columns.values()) <= {"date", "year", "month", "day", "doy"}:
        return Learnt("start", "its dates, which have no time of day")
    return Learnt("instant")


def _chained(table: InputTable, column: int) -> Learnt[Stamp] | None:
    """Find a second column of times in which each row's is the next row's in this one."""
    own = table.cells(column)
    for other in range(min(len(table.names), _SEARCHED)) if len(set(own)) > 2 else ():
        cells, words = table.cells(other), header_words(table, column) + header_words(table, other)
        linked = other != column and (cells[:-1] == own[1:] or cells[1:] == own[:-1])
        if linked and not re.search(_ZONE_WORDS, words):
            return Learnt("start" if cells[:-1] == own[1:] else "end", "its two columns of times")
    return None


def _held(table: InputTable, settings: TraceSettings, recording: Recording) -> Learnt[bool]:
    if settings.interpolate:
        return Learnt(settings.interpolate == "hold", "`interpolate`")
    for column in recording.time_columns:
        if _CHANGE_WORDS.search(header_words(table, column)):
            table.notes.append(
                "it is a log of changes, so each value holds until the next; `interpolate` says "
                "otherwise"
            )
            return Learnt(True, f"its header {quoted(table.label(column))}")
    if recording.time_us is not None and recording.step_us and settings.max_gap is None:
        steps = np.diff(recording.time_us[:_JUDGED_SAMPLES]) / recording.step_us
        if len(steps) > 3 and np.mean(np.abs(steps - 1) > 0.5) > 1 / 3:
            table.notes.append(
                "its times are uneven, and its values were joined by straight lines; if it logs "
                'only changes, set `interpolate = "hold"`'
            )
    return Learnt(False)


def _cumulative(
    table: InputTable, settings: TraceSettings, recording: Recording, columns: Sequence[int]
) -> Learnt[bool]:
    if settings.cumulative is not None:
        return Learnt(settings.cumulative, "`cumulative`")
    times, stride = recording.time_us, 1 + len(recording.values) // _JUDGED_SAMPLES
    span_us = len(recording.values) * (settings.step or 0) * 1e6
    span_us = span_us if times is None else times[-1] - times[0]
    verdicts: dict[bool | None, int] = {}
    for column, unit, values in zip(columns, recording.units, recording.values.T, strict=True):
        values = values[::stride][~np.isnan(values[::stride])]
        if len(values) > 2 and np.ptp(values) > 0:
            named = bool(_TOTAL_WORDS.search(" ".join(table.heading(column))))
            verdict = _is_total(values, unit.value, named, span_us >= _LONGEST_RISE_US)
            verdicts.setdefault(verdict, column)
    if True in verdicts and False in verdicts:
        one, other = (quoted(table.label(verdicts[verdict])) for verdict in (True, False))
        remedy = "Give columns of one kind, or set `cumulative` for all of them."
        raise table.error(None, f"{one} is a running total, but {other} is not.", remedy)
    if True not in verdicts:
        if None in verdicts:
            table.notes.append(
                f"{quoted(table.label(verdicts[None]))} may be a running total, but was not read "
                "as one; `cumulative` settles it"
            )
        return Learnt(False)
    table.notes.append(
        f"{quoted(table.label(verdicts[True]))} is a running total, whose rise gives the power; "
        "`cumulative` says otherwise"
    )
    return Learnt(True, "its values, which only rise or start again")


def _is_total(values: Vector, unit: str | None, named: bool, long: bool) -> bool | None:
    """Say whether values are a running total, or return None if they only may be.

    `named` is a header that suggests one, and `long` a recording too long to be one rise of power.
    """
    if unit is not None and not is_energy(unit):
        return False
    values = values[~np.isnan(without_dropouts(values))]
    steps = np.diff(values)
    rises, falls = steps[steps > 0], steps < 0
    restarts = falls & (values[1:] <= _RESTART_SHARE * values[:-1])
    if len(rises) < 2 or values.min() < 0:
        return False
    far_from_zero = values.min() > 10 * rises.max()
    if np.sum(falls & ~restarts) > len(rises) / 100:  # a few are corrections, or a new meter
        return None if named and values.min() > 100 * np.abs(steps).max() else False
    if (named or far_from_zero) and unit and len(rises) >= 2 * falls.sum():
        return True if named or len(rises) >= _LEAST_RISES else None
    if len(rises) < _LEAST_RISES * max(falls.sum(), 1):
        return None if named else False
    if unit or named:
        return True if long or named or len(rises) > 20 else None
    if values.max() <= PLAUSIBLE_MULTIPLIER:
        return False
    ramp = not far_from_zero and np.allclose(rises, rises[0])
    return True if long and not ramp else None
