"""Units as they are written in headers and cells."""

import re
import unicodedata
from functools import lru_cache
from typing import get_args

from gridloop_feeders.inputs.settings import Unit

_SPELLINGS: dict[str, str] = {name.lower(): name for name in get_args(Unit)} | {
    "gw": "GW",
    "gwh": "GWh",
    "kwp": "kW",
    "kva": "kVA",
    "mva": "MVA",
    "va": "VA",
    "percent": "%",
    "%": "%",
}
_PER_AREA = re.compile(r"[\s_]*(?:/|per)?[\s_]*m\^?[-−]?2\b", re.IGNORECASE)


_IN_WORDS = re.compile(
    r"(?<![a-z])(kilo|mega|giga|)[- ]?watts?(?:[-_ ]?(hours?|hrs?|stunden?|heures?|uur))?(?![a-z])",
    re.IGNORECASE,
)
_HOURS_APART = re.compile(r"(?<![A-Za-z])([kMG]?W)[-·⋅*. ]h(?:rs?)?(?![A-Za-z])")
_PREFIX_APART = re.compile(r"(?<![A-Za-z])[kK] (?=Wh?\b)")
_MULTIPLE = re.compile(r"(?:[万千]|[(\[] ?[x×]? ?10+ ?[x×]? ?)[kM]?Wh?\b(?!/)")  # as "(1000 kWh)"
_PREFIXES = {"": "", "kilo": "k", "mega": "M", "giga": "G"}


def _in_symbols(text: str) -> str:
    """Write `kilowatt-hours` and `kW·h` as `kWh`, and `per m²` as `/m2`."""
    text = _IN_WORDS.sub(
        lambda found: f"{_PREFIXES.get(found[1].lower(), '')}W{'h' * bool(found[2])}",
        unicodedata.normalize("NFKC", text),
    )
    return _PER_AREA.sub("/m2", _HOURS_APART.sub(r"\1h", _PREFIX_APART.sub("k", text)))


@lru_cache(4096)
def unit_named(text: str) -> str | None:
    """Return the unit that the whole of `text` spells."""
    word = _in_symbols(text).strip(" []()")
    if re.fullmatch("mWh?", word):  # milliwatts must not pass for megawatts
        return word
    return _SPELLINGS.get(word.lower().replace("whr", "wh").replace("p.u.", "pu"))


def unit_in(header: str) -> str | None:
    """Return the unit in a header such as `GHI [W/m^2]`, `energy_kwh` or `Power (MW)`."""
    text = _in_symbols(header)
    if _MULTIPLE.search(text):
        return None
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
    factors = {"W": 1e-3, "V": 1e-3, "M": 1e3, "G": 1e6, "m": 1e-6, "%": 1e-2}
    return factors.get((unit or "k")[0], 1.0)


def conversion(unit: str, into: str) -> float | None:
    """Return the factor from one unit into another, if they differ only by a prefix."""
    return to_kilo(unit) / to_kilo(into) if unit.lstrip("mkMG") == into.lstrip("mkMG") else None
