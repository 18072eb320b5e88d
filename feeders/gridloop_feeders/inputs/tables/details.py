"""What the lines above a table's header say of it: its zone, its unit and its intervals."""

import re
from collections.abc import Iterator
from itertools import pairwise

from gridloop_feeders.base.names import squash
from gridloop_feeders.inputs.tables.header import cell_kind
from gridloop_feeders.inputs.tables.table import UNIT_NAMES, InputTable
from gridloop_feeders.inputs.tables.units import unit_in, unit_named
from gridloop_feeders.inputs.times.zones import zone_named

_WIDEST = 100  # cells of one line that are looked at
_ZONE_KEYS = ("timezone", "tz", "utcoffset", "zeitzone", "tijdzone", "fuseauhoraire")
_RATING = re.compile(
    r"\d\s*[kM]?W|[)\]]\W*\d"
)  # as "5 kW" or "Size (kW): 5", not a unit of the rows
_TIMES_ARE_IN = re.compile(
    r"(?i)\b(?:times?|timestamps?|dates)(?:(?: are)?(?: \w+)?| .* through \S+) in ([\w/+:-]+)"
)
_IN_UTC = re.compile(r"(?i)\btime reference: universal time|\bPVGIS-")  # CAMS, PVGIS


def lines_above(table: InputTable) -> list[str]:
    return [" ".join(filter(None, row[:_WIDEST])) for row in table.above]


def _details(table: InputTable) -> Iterator[tuple[str, str]]:
    """Yield names with their values, written side by side or one above the other."""
    rows = [row[:_WIDEST] for row in table.above]
    for row, below in pairwise([*rows, ()]):
        cells = [cell for cell in row if cell]
        names = len(cells) > 2 and all(cell_kind(cell) == "text" for cell in cells)
        if names and len(below) == len(row) and sum(map(bool, below)) > 2:
            yield from zip(map(squash, row), below, strict=True)
            continue
        yield from ((squash(name), value) for name, value in pairwise(cells))
        for cell in cells:
            if found := re.fullmatch(r"([^:=]+)[:=](.+)", cell):
                yield squash(found[1]), found[2].strip()


def _zone(text: str) -> str | None:
    """Return a zone's name. A bare number is in hours, and "(UTC-08:00) Pacific" is no one zone."""
    if re.fullmatch(r"[-+]?\d\d?(\.\d+)?", text):
        hours, minutes = divmod(round(abs(float(text)) * 60), 60)
        text = f"{'-' if text[0] == '-' else '+'}{hours:02}:{minutes:02}"
    return text if zone_named(text) else None


def zones_above(table: InputTable) -> tuple[str | None, str | None]:
    """Return the zone of the table's times, and that of its site if it gives that as well."""
    details = dict(_details(table))
    seconds = details.get("utcoffsetseconds", "")  # holds for every row, whatever zone is named
    named = [f"{int(seconds) / 3600:g}"] if re.fullmatch(r"-?\d{1,5}", seconds) else []
    named += [details[key] for key in _ZONE_KEYS if key in details]
    named += [name for line in lines_above(table) for name in _TIMES_ARE_IN.findall(line)]
    named += ["UTC" for line in lines_above(table) if _IN_UTC.search(line)]
    return next(filter(None, map(_zone, named)), None), _zone(details.get("localtimezone", ""))


def unit_above(table: InputTable, column: int, alone: bool) -> str | None:
    """Return the unit given for a column by its name; or for the table, if it can only be its."""
    details, name = list(_details(table)), squash(table.names[column])
    own = [value for key, value in details if key in (f"{name}unit", f"{name}units")]
    legend = rf"(?:^[#\d. ]*){re.escape(table.names[column])}\W.*[(\[]([^()]+)[)\]]$"
    listed = (re.match(legend, line) for line in lines_above(table) if name)
    own += [found[1] for found in listed if found and unit_named(found[1])]
    if own or (not alone and any(map(unit_in, table.names[:_WIDEST]))):
        return unit_in(own[0]) if own else None
    units = {unit_named(value) or unit_in(value) for key, value in details if key in UNIT_NAMES}
    titles = (line for line in lines_above(table) if alone and not _RATING.search(line))
    said = (word for line in titles for word in re.findall(r"(?:\bin |[(\[])([\w/²^-]+)", line))
    units = (units - {None}) or ({unit_named(word) for word in said} - {None})
    return units.pop() if len(units) == 1 else None
