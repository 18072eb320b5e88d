"""Units as they are written in headers and cells."""

import re
import unicodedata
from typing import get_args

from gridloop_feeders.inputs.settings import Unit

_SPELLINGS: dict[str, str] = {name.lower(): name for name in get_args(Unit)} | {
    "watt": "W",
    "watts": "W",
    "kwp": "kW",
    "kva": "kVA",
    "mva": "MVA",
    "va": "VA",
    "percent": "%",
    "%": "%",
}
_PER_AREA = re.compile(r"[\s_]*(?:/|per)?[\s_]*m\^?[-−]?2\b", re.IGNORECASE)


def unit_named(text: str) -> str | None:
    """Return the unit that the whole of `text` spells."""
    word = _PER_AREA.sub("/m2", unicodedata.normalize("NFKC", text).strip(" []()"))
    if re.fullmatch("mWh?", word):  # milliwatts must not pass for megawatts
        return word
    return _SPELLINGS.get(word.lower().replace("whr", "wh").replace("p.u.", "pu"))


def unit_in(header: str) -> str | None:
    """Return the unit in a header such as `GHI [W/m^2]`, `energy_kwh` or `Power (MW)`."""
    text = _PER_AREA.sub("/m2", unicodedata.normalize("NFKC", header))
    inside = re.findall(r"[(\[]([^)\]]*)[)\]]", text)
    words = re.findall(r"[A-Za-z]+(?:/m2)?|%", text)
    words = [w for w in words if w != "w" or w == words[-1]]
    return next(filter(None, map(unit_named, [*inside, *reversed(words)])), None)


def is_energy(unit: str | None) -> bool:
    return unit is not None and "Wh" in unit


def is_irradiance(unit: str | None) -> bool:
    return unit is not None and unit.endswith("/m2")


def to_kilo(unit: str | None) -> float:
    """Return the factor that gives kW, kVA, kWh or kW/m², or a plain ratio from per cent."""
    return {"W": 1e-3, "V": 1e-3, "M": 1e3, "m": 1e-6, "%": 1e-2}.get((unit or "k")[0], 1.0)
