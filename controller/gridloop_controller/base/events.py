"""Things that happen during a run and are kept in its record."""

from typing import Any

import msgspec


class Event(msgspec.Struct, frozen=True, omit_defaults=True):
    step: int
    time_s: float
    kind: str
    text: str
    data: dict[str, Any] = {}
