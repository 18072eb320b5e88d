"""Reads XML with no entities, and the tables of a web page."""

import io
from collections.abc import Iterator
from html.parser import HTMLParser
from xml.etree.ElementTree import Element

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.inputs.tables.text import Source, read_text
from gridloop_feeders.inputs.tables.typed import library, too_deep

MAX_MARKUP_BYTES = 500_000_000
MAX_DEPTH = 100  # Green Button needs 7
_MAX_SPAN = 1000  # the most that HTML allows


def xml_elements(path: Source, encoding: str | None) -> Iterator[Element]:
    """Yield each element once it is whole, with no namespace in its tag or attributes."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    text, depth = read_text(path, MAX_MARKUP_BYTES, encoding).lstrip(), 0
    with library(path, "XML"):
        try:
            for event, element in iterparse(io.StringIO(text), ("start", "end")):
                depth += 1 if event == "start" else -1
                if depth > MAX_DEPTH:
                    raise too_deep(path)
                if event == "end":
                    element.tag = element.tag.rpartition("}")[2]
                    element.attrib = {k.rpartition("}")[2]: v for k, v in element.attrib.items()}
                    yield element
        except DefusedXmlException:
            what = "it declares XML entities, which are not read."
            raise InputError(problem(path, None, what, "Remove its DOCTYPE.")) from None


class _Tables(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[list[str]]] = []
        self._cell: int | None = None  # the open one, in the last row

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append([])
            self._cell = None
        elif tag == "tr" and self.tables:
            self.tables[-1].append([])
            self._cell = None
        elif tag in ("td", "th") and self.tables and self.tables[-1]:
            row, span = self.tables[-1][-1], dict(attrs).get("colspan") or ""
            self._cell = len(row)
            row += [""] * (min(int(span), _MAX_SPAN) or 1 if span.isdecimal() else 1)
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self._cell = None

    def handle_data(self, data: str) -> None:
        if self._cell is not None:
            self.tables[-1][-1][self._cell] += data


def html_tables(path: Source, encoding: str | None) -> list[list[list[str]]]:
    parser = _Tables()
    with library(path, "HTML"):
        parser.feed(read_text(path, MAX_MARKUP_BYTES, encoding))
    return parser.tables
