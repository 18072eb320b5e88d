"""Reads what the other side sends without trusting its types, and writes times for it.

Real chargers break the schemas in small ways. A part that cannot be read counts as absent, so that
the rest of the message is still used.
"""

import math
import time
from datetime import UTC, datetime
from typing import Any

Payload = dict[str, Any]

_LONGEST_TEXT = 80
_LAST_EPOCH_S = 2e11  # far enough below the year 9999 to add to


def table(value: object) -> Payload:
    return value if isinstance(value, dict) else {}


def tables(value: object) -> list[Payload]:
    """Return the objects of a list. One that comes without its list counts too."""
    return [v for v in (value if isinstance(value, list) else [value]) if isinstance(v, dict)]


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        found = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        return None
    return found if abs(found) < 1e18 else None


def integer(value: object) -> int | None:
    return None if (found := number(value)) is None else math.floor(found)


def text(value: object) -> str:
    """Return a short printable text, fit for an alarm."""
    if not isinstance(value, str | int | float):
        return ""
    found = str(value)[:_LONGEST_TEXT].strip()
    return found if found.isprintable() else "".join(filter(str.isprintable, found))


def epoch_s(value: object) -> float | None:
    """Read a timestamp. One with no offset is in UTC, as OCPP has it."""
    try:
        moment = datetime.fromisoformat(text(value).upper())
        found = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None
    return found if 0 <= found < _LAST_EPOCH_S else None


def timestamp(at_s: float | None = None) -> str:
    """Write a time of the wall clock, by default the present."""
    moment = datetime.fromtimestamp(time.time() if at_s is None else max(at_s, 0), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def wall_s(monotonic_s: float) -> float:
    """Return the wall clock's time at a time of the monotonic clock."""
    return time.time() + (monotonic_s - time.perf_counter())
