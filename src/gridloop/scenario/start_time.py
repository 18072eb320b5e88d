"""Settles `time.start` and `time.zone`, so that a run and its replay keep the same clock."""

from contextlib import suppress
from datetime import UTC, datetime, timezone
from typing import Any

from gridloop.scenario.convert import Fault
from gridloop_feeders.base.errors import InputError
from gridloop_feeders.inputs.times.zones import find_zone


def settle_start(document: dict[str, Any]) -> list[Fault]:
    """Make the start an instant with the fixed offset that its zone has then.

    A start that comes from Python with a named zone gives `time.zone`, since TOML could keep
    only its offset. Any value of the wrong type is left for the converter to report.
    """
    time = document.get("time")
    if not isinstance(time, dict):
        return []
    start = time.get("start")
    if isinstance(start, str) and start.strip("\"'") == "now":
        start = datetime.now(UTC).astimezone().replace(microsecond=0)
    elif isinstance(start, str):
        with suppress(ValueError):
            start = datetime.fromisoformat(start.strip("\"'"))
    if not isinstance(start, datetime):
        return []
    # zoneinfo calls its name `key`, and pytz, which pandas may use, calls it `zone`.
    own = getattr(start.tzinfo, "key", None) or getattr(start.tzinfo, "zone", None)
    if isinstance(name := time.get("zone", own), str):
        time["zone"] = name = name.strip("\"'")
        try:
            zone = find_zone(name, "")
        except InputError as error:
            remedy = str(error).rpartition("\n")[2]
            return [Fault(("time", "zone"), f'`time.zone` is "{name}", which is no zone.', remedy)]
        if start.tzinfo is None:
            start = start.replace(tzinfo=zone)
            if start.utcoffset() != start.replace(fold=1).utcoffset():
                what = f"the clocks of {name} change at `time.start`, so it is not one instant."
                return [Fault(("time", "start"), what, "Add its UTC offset.")]
        with suppress(OverflowError):  # a year out of range is reported later
            start = start.astimezone(zone)
    if (offset := start.utcoffset()) is not None:
        time["start"] = datetime.combine(start.date(), start.time(), timezone(offset))
    return []
