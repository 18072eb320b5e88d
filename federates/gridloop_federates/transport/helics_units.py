"""The units that another tool declares for its HELICS values. HELICS converts no vector."""

import re

from gridloop_feeders.base.errors import RunError

# A lone "m" is left out: in "mw" or "mvar" it may mean milli or mega.
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "kilo": 1e3, "M": 1e6, "mega": 1e6, "G": 1e9, "giga": 1e9}
# For each unit of ours: the spellings of its kind, each with its size in ours.
_KINDS = {
    "kW": {"w|watts?|va": 1e-3},
    "kVAR": {"vars?|va": 1e-3},
    "kWh": {r"w[*.]?hr?|watt-?hours?": 1e-3, "j|joules?": 1 / 3.6e6},
    "V": {"v|volts?": 1.0},
}
_PER_UNIT = {"pu": 1.0, "p.u.": 1.0, "puv": 1.0, "v_pu": 1.0, "%": 0.01, "percent": 0.01}
_UNDECLARED = ("", "def", "default", "any")
_CHOICES = {
    "kW": "W, kW or MW",
    "kVAR": "VAR, kVAR or MVAR",
    "kWh": "Wh, kWh, MWh or J",
    "pu": "pu, %, V or kV",
    "": "no unit",
}


def size_in(ours: str, declared: str) -> float | None:
    """Return how many of our unit make one of the declared, or None if it is of another kind."""
    declared = declared.strip()
    if declared == ours or (ours != "V" and declared.lower() in _UNDECLARED):
        return 1.0
    if ours == "pu":
        return _PER_UNIT.get(declared.lower())
    if ours == "":
        return 1.0 if declared.lower() in ("1", "count", "tap", "taps", "steps") else None
    for spelling, size in _KINDS[ours].items():
        if found := re.fullmatch(f"(|(?i:kilo|mega|giga)|[kKMG])(?i:{spelling})", declared):
            prefix = found[1]
            return size * _PREFIXES[prefix if len(prefix) == 1 else prefix.lower()]
    return None


def refusal(key: str, ours: str, declared: str) -> RunError:
    return RunError(
        f"The HELICS key {key} is published in {declared!r}, which gridloop cannot convert.\n"
        f"Declare it with {_CHOICES[ours]}."
    )
