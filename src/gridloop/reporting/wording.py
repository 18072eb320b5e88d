"""How numbers, times and events are written for a reader."""

import math
from datetime import timedelta

from gridloop_controller.base.events import Event
from gridloop_federates.messages.layout import Layout

UNKNOWN = "–"


def number(value: float | None, digits: int | None = None) -> str:
    """Write a figure; by default whole, or with one decimal where it is small."""
    if value is None or not math.isfinite(value):
        return UNKNOWN
    if digits is None:
        small = abs(value) < 10 and value != round(value)
        digits = (2 if abs(value) < 0.1 else 1) if small else 0
    return f"{value:z,.{digits}f}".replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, size, least in (("days", 86400, 2), ("h", 3600, 1), ("min", 60, 2), ("s", 1, 1)):
        if seconds >= least * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds * 1e3:g} ms"


def clock(layout: Layout, time_s: float) -> str:
    if not math.isfinite(time_s):
        return UNKNOWN
    return (layout.start + timedelta(seconds=time_s)).strftime("%Y-%m-%d %H:%M:%S")


def event_line(event: Event) -> str:
    prefix = {"alarm_cleared": "Cleared: ", "command_refused": "Refused: "}
    return prefix.get(event.kind, "") + event.text
