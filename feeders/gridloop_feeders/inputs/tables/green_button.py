"""Green Button XML (NAESB ESPI), in which North American utilities give customers their readings.

It is an Atom feed. Links tie each IntervalBlock to a MeterReading, and that to the ReadingType
which gives its unit and direction. Times are seconds since 1970 in UTC. The library
greenbutton-objects is not used, since it expands entities and sets no limits.
"""

from array import array
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import listing
from gridloop_feeders.inputs.tables.markup import xml_elements
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.text import Source
from gridloop_feeders.inputs.tables.typed import Channel, library, table_of_channels

_UNITS = {"72": "Wh", "38": "W", "61": "VA"}  # by `uom`
_DIRECTIONS = {"1": "Delivered", "19": "Received", "4": "Net", "20": "Total"}  # by `flowDirection`
_ELECTRICITY = ("", "0", "1", "2")  # `commodity`: not given, or metered at either voltage
_REGISTERS = ("1", "2", "3", "9")  # `accumulationBehaviour` of a running total
_NOT_MEASURED = ("7", "8", "9", "10", "12")  # `quality`: edited, estimated, doubted or forecast


@dataclass
class _Entry:
    links: dict[str, list[str]] = field(default_factory=dict)  # by relation
    reading_type: dict[str, str] | None = None
    start_s: array = field(default_factory=lambda: array("q"))
    values: array = field(default_factory=lambda: array("d"))
    not_measured: int = 0

    def add(self, reading: Element) -> None:
        start = reading.findtext("timePeriod/start")
        if start is None:
            raise ValueError("an IntervalReading has no timePeriod")
        self.start_s.append(int(float(start)))
        self.values.append(float((reading.findtext("value") or "").strip() or "nan"))
        self.not_measured += reading.findtext("ReadingQuality/quality") in _NOT_MEASURED

    def address(self) -> str:
        return (self.links.get("self") or self.links.get("up") or [""])[0]


def _entries(path: Source, encoding: str | None) -> list[_Entry]:
    entries = [_Entry()]
    for element in xml_elements(path, encoding):
        entry = entries[-1]
        if element.tag == "IntervalReading":
            entry.add(element)
            element.clear()
        elif element.tag == "ReadingType":
            entry.reading_type = {part.tag: (part.text or "").strip() for part in element}
        elif element.tag == "entry":
            for link in element.findall("link"):
                address = link.get("href", "").rstrip("/")
                entry.links.setdefault(link.get("rel", ""), []).append(address)
            entries.append(_Entry())
            element.clear()
    return entries


def _series(entries: list[_Entry]) -> list[tuple[dict[str, str], list[_Entry]]]:
    """Group the blocks by MeterReading. Where links are lacking, the order of entries tells."""
    types = {e.address(): e.reading_type for e in entries if e.reading_type is not None}
    owners = {}  # from an address at or above a block's to its MeterReading and ReadingType
    for number, entry in enumerate(entries):
        related = entry.links.get("related", [])
        if linked := [address for address in related if address in types]:
            for address in {entry.address(), *related} - {*linked, ""}:
                owners[address] = (number, types[linked[0]])
    latest = next(((n, e.reading_type) for n, e in enumerate(entries) if e.reading_type), (0, {}))
    found: dict[int, tuple[dict[str, str], list[_Entry]]] = {}
    for number, entry in enumerate(entries):
        latest = (number, entry.reading_type) if entry.reading_type else latest
        if entry.values:
            own = entry.address()
            addresses = (*entry.links.get("up", ()), own, own.rpartition("/IntervalBlock")[0])
            owner, kind = next((owners[a] for a in addresses if a in owners), latest)
            found.setdefault(owner, (kind, []))[1].append(entry)
    return list(found.values())


def open_green_button(path: Source, encoding: str | None) -> InputTable:
    channels: list[Channel] = []
    others, not_measured = [], 0
    with library(path, "Green Button XML"):
        for kind, blocks in _series(_entries(path, encoding)):
            uom, commodity = kind.get("uom", ""), kind.get("commodity", "")
            if (uom and uom not in _UNITS) or commodity not in _ELECTRICITY:
                others.append(f"commodity {commodity or '-'}, uom {uom or '-'}")
            else:
                channels.append(_channel(kind, blocks, {channel.name for channel in channels}))
                not_measured += sum(block.not_measured for block in blocks)
    if not channels:
        what = "this XML holds no Green Button readings of electric power or energy."
        raise InputError(problem(path, None, what, "Export interval data, or CSV."))
    table = table_of_channels(path, channels, "Green Button", "UTC")
    if others:
        table.notes.append(f"series that are not active power were left out: {listing(others)}")
    if not_measured:
        table.notes.append(f"{not_measured:,} of its readings are estimated, edited or doubted")
    return table


def _channel(kind: dict[str, str], blocks: list[_Entry], taken: set[str]) -> Channel:
    name = _DIRECTIONS.get(kind.get("flowDirection", ""), "Usage")
    name += " register" if kind.get("accumulationBehaviour") in _REGISTERS else ""
    name += f" {len(taken) + 1}" if name in taken else ""
    factor = 10.0 ** int(kind.get("powerOfTenMultiplier") or 0)
    return Channel(
        name=name,
        unit=_UNITS.get(kind.get("uom", ""), ""),
        start_s=array("q", (start for block in blocks for start in block.start_s)),
        values=array("d", (value * factor for block in blocks for value in block.values)),
    )
