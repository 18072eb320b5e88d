"""Files of bus coordinates: a name and two numbers on each line."""

import re

from gridloop_feeders.opendss.inline import number
from gridloop_feeders.opendss.syntax import numbered_lines, split

Places = dict[str, tuple[float, float]]

_X_FIRST = re.compile(r"x|lon|east")
_Y_FIRST = re.compile(r"y|lat|north")


def parse_coordinates(text: str, latitude_first: bool = False) -> tuple[Places, list[int]]:
    """Return each bus's x and y, and the numbers of the lines that could not be read."""
    places: Places = {}
    unread = []
    for row, line in numbered_lines(text):
        cells = _cells(line)
        if not any(cells):
            continue
        first, second = (number(cell) for cell in [*cells, "", ""][1:3])
        if first is not None and second is not None:
            bus = cells[0].lower().partition(".")[0]
            places[bus] = (second, first) if latitude_first else (first, second)
        elif places:
            unread.append(row)
        elif len(cells) > 2 and _Y_FIRST.match(cells[1].lower()):  # a heading
            latitude_first = bool(_X_FIRST.match(cells[2].lower()))
    return places, unread


def _cells(line: str) -> list[str]:
    if line.startswith(("!", "//", "#")):
        return []
    for separator in ";\t":  # with these, a comma can be a decimal mark
        cells = [cell.strip(' ",') for cell in line.split(separator) if cell.strip(' ",')]
        if len(cells) >= 3 and number(cells[2].replace(",", ".")) is not None:
            return [cells[0], *(cell.replace(",", ".") for cell in cells[1:])]
    return [value for _, value in split(line.replace(";", ","))]
