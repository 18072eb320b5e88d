"""Building blocks of scenario sections. Each section is declared beside the code that it sets."""

import math
import re
from typing import Any

import msgspec

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
_PART = r"(\d+(?:\.\d*)?|\.\d+)\s*(ms|s|min|m|h|d)\s*"


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the scenario file. A `Path` field is resolved against the file's folder."""


def doc(description: str, **bounds: Any) -> msgspec.Meta:
    """Describe a key for the scenario reference, with optional bounds such as `gt=0`."""
    return msgspec.Meta(description=description, **bounds)


class Duration(float):
    """A length of time in seconds, written with its unit: `20ms`, `15min`, `1h30min`."""

    @classmethod
    def parse(cls, text: object) -> "Duration":
        if text == "forever":
            return cls("inf")
        if not isinstance(text, str) or not re.fullmatch(f"(?:{_PART})+", text.strip()):
            raise ValueError(f'{text!r} is not a duration such as "20ms", "10s", "15min" or "24h"')
        return cls(sum(float(n) * _SECONDS[unit] for n, unit in re.findall(_PART, text)))

    def __str__(self) -> str:
        if math.isinf(self):
            return "forever"
        for unit in ("h", "min", "s"):
            if self >= _SECONDS[unit] and self % _SECONDS[unit] == 0:
                return f"{self / _SECONDS[unit]:.0f}{unit}"
        return f"{self * 1e3:.6f}".rstrip("0").rstrip(".") + "ms" if self else "0s"
