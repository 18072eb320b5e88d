"""Reads one date or time of day, as people and loggers write them."""

import re
import unicodedata
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

SECOND_US = 1_000_000
MINUTE_US = 60 * SECOND_US
HOUR_US = 60 * MINUTE_US
DAY_US = 24 * HOUR_US
NO_OFFSET = -32768  # in place of minutes east of UTC
NO_DAY = -(10**6)  # in place of days since 1970
NO_YEAR = 1904  # stands in for the year of a date that has none; a leap year
YEARS = range(1900, 2200)
ZONE_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6,
    "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "BST": 1, "CET": 1, "CEST": 2,
    "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12,
    "NZDT": 13,
}  # fmt: skip

# "14:30-14:45" or "... 14:30 to ... 14:45", for both Python's and Arrow's regular expressions.
INTERVAL = (
    r"(\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?:Z|[-+]\d\d:\d\d)?)"
    "(?: ?[(][A-Z]+[)])?[ \xa0]*([-–/~]|to|bis|tot)([^:]{0,30}[0-9]:[0-9][0-9].*)$"
)

# How the months begin in English, German, Dutch, French, Spanish, Portuguese and Italian.
_MONTHS = re.compile(
    "(jan|ene|gen)|(fe[bv]|fév)|(mar|mär|mrz|maa|mrt)|(apr|avr|abr)|(ma[yi]|mei|mag)|(jun|juin|giu)"
    "|(jul|juil|lug)|(aug|ao[uû]|ago)|(se[pt])|(o[ckut]t)|(nov)|(de[cz]|déc|dic)"
)
# Only English puts the month first, so "Gen 1-12" is no date.
_ENGLISH_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_ZONE = rf"({'|'.join(sorted(ZONE_HOURS, key=len, reverse=True))})?\s*(?:([-+])(\d\d?):?(\d\d)?)?"
_OFFSET = re.compile(_ZONE, re.IGNORECASE)
_CLOCK = re.compile(
    rf"(\d\d?)(?:[:.h](\d\d?)(?:[:.](\d\d?)(?:[.,](\d{{1,9}}))?)?)?\s*(?:([ap])\.?m\.?)?\s*({_ZONE})",
    re.IGNORECASE,
)
_CLOCK_INSIDE = re.compile(
    rf"(?<![\d:])\d\d?:\d\d?(?::\d\d?(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?\s*{_ZONE}", re.IGNORECASE
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _:-]?(\d\d)(\d\d)?(\d\d)?(Z|[-+]\d{4})?)?")
# Beside a time of day: its zone's name, "(CEST)", "Uhr", or a mark on the hour that comes twice.
_REMARK = re.compile(
    r"(?<=\d{4})\s*\([^()]*\)$|(?<=[\dZ])\[[\w/+-]+\]$|(?<=:\d\d)\s*(?:DST|\*|Uhr|uur|h)$"
    r"|(?<=\d)[AB](?=:\d\d)"
)
_DOTNET = re.compile(r"/Date\((\d{1,13})(?:[-+]\d{4})?\)/")  # milliseconds since 1970
_YEARLESS = re.compile(
    r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|[A-Za-z]{3,9} \d\d?,?|\d\d?[- ][A-Za-z]{3,9},?"
)
_FILLER = re.compile(  # in a date: the day of the week, and words that join its parts
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\b(?:at|de)\b|(?<=\d)(?:st|nd|rd|th|er)\b"
    r"|^(?:mo|di|mi|do|fr|sa|so|ma|wo|vr|za|zo|[a-z]+(?:tag|woch|dag|di|manche))\b"
)


class Days(NamedTuple):
    """Days since 1970 that a date means under each order of its parts, or NO_DAY."""

    day_first: int
    month_first: int
    year_first: int


class Clock(NamedTuple):
    micro: int  # since midnight
    offset_min: int


def parse_offset(text: str) -> int | None:
    """Return the minutes east of UTC that `-07:00`, `UTC+1` or `MST` stands for."""
    found = _OFFSET.fullmatch(text.strip())
    if not found or not (found[1] or found[2]):
        return None
    if not found[2]:
        return ZONE_HOURS[found[1].upper()] * 60
    hours, minutes = int(found[3]), int(found[4] or 0)
    return int(f"{found[2]}1") * (hours * 60 + minutes) if hours <= 14 and minutes < 60 else None


def parse_clock(text: str) -> Clock | None:
    """Read a time of day. No text is midnight, and 24:00 is the next midnight."""
    if not text.strip():
        return Clock(0, NO_OFFSET)
    found = _CLOCK.fullmatch(text.strip())
    if not found or (found[2] and not found[3] and len(found[2]) == 1 and ":" not in text):
        return None
    hour, minute, second = (int(found[part] or 0) for part in (1, 2, 3))
    if found[5]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (found[5] in "pP")
    micro = hour * HOUR_US + minute * MINUTE_US + second * SECOND_US
    micro += round(float(f"0.{found[4] or 0}") * SECOND_US)
    offset = parse_offset(found[6]) if found[6] else NO_OFFSET
    if minute > 59 or second > 60 or micro > DAY_US or offset is None:
        return None
    return Clock(micro, offset)


def _day(year: str, month: str, day: str) -> int:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return NO_DAY
    number = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
    try:
        ordinal = date(number, int(month), int(day)).toordinal()
    except ValueError:
        return NO_DAY
    return ordinal - date(1970, 1, 1).toordinal() if number in YEARS else NO_DAY


def parse_date(text: str) -> Days | None:
    """Read a date, leaving the order of its parts open where the text does."""
    text = _FILLER.sub(" ", text.lower())
    parts = [part for part in re.split(r"[-/.,\s年月日]+", text) if part]
    if len(parts) != 3 or (parts[0].isalpha() and not _ENGLISH_MONTH.match(parts[0])):
        return None
    named = next(filter(None, (_MONTHS.match(part) for part in parts if part.isalpha())), None)
    if named:
        parts.remove(named.string)
        parts.insert(1, str(named.lastindex))
    if not all(part.isdecimal() for part in parts):
        return None
    a, b, c = parts
    if len(a) == 4 or named:
        days = Days(*[_day(a, b, c) if len(a) == 4 else _day(c, b, a)] * 3)
    else:
        days = Days(_day(c, b, a), _day(c, a, b), _day(a, b, c))
    return days if max(days) > NO_DAY else None


def split_stamp(text: str) -> tuple[str, str]:
    """Return the date and the time of day in a text. Either may be empty."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    if len(text) > 100:
        return text, ""
    if dotnet := _DOTNET.fullmatch(text):
        text = (datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=int(dotnet[1]))).isoformat()
    text = _REMARK.sub("", re.sub(r"(?<=\d)h(?=\d\d\b)", ":", text))
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups("")
        return f"{year}-{month}-{day}", hour and f"{hour}:{minute or 0}:{second or 0}{zone}"
    if found := _CLOCK_INSIDE.search(text):
        day = f"{text[: found.start()].rstrip('Tt_')} {text[found.end() :]}".strip()
        return f"{day} {NO_YEAR}" if _YEARLESS.fullmatch(day) else day, found[0]
    day, _, clock = re.sub(r"(?<=\d)T(?=\d)", " ", text).partition(" ")
    return (day, clock) if parse_date(day) else (text, "")


def stamp_kind(text: str) -> str | None:
    """Say whether a text is a `date`, a `clock` time, `both`, or none of them."""
    day, clock = split_stamp(text)
    if parse_clock(clock) is None or (day and parse_date(day) is None):
        return None
    return "both" if day and clock else "date" if day else "clock" if clock else None
