"""Views of a table: only some of its rows, or a row for each cell of a day that runs across."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from gridloop_feeders.base.names import listing, quoted
from gridloop_feeders.inputs.settings import Stamp
from gridloop_feeders.inputs.tables.header import SAMPLE_ROWS, Row
from gridloop_feeders.inputs.tables.table import Batch, Convention, InputTable
from gridloop_feeders.inputs.tables.time_columns import at_midnight, role_of
from gridloop_feeders.inputs.tables.units import unit_in
from gridloop_feeders.inputs.times.stamps import (
    DAY_US,
    HOUR_US,
    MINUTE_US,
    parse_clock,
)

_SLOTS_A_DAY = (24, 48, 96, 144, 288)
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D{0,20})(\d{1,3})(\D{0,20})")  # as "HE 7", "hh_13" or "7"


def rows_where(table: InputTable, where: Mapping[str, object]) -> InputTable:
    """Keep the rows whose cell in each named column is the one given, or one of those given."""
    wanted = {
        table.find(name): {str(c).casefold() for c in (cell if isinstance(cell, tuple) else [cell])}
        for name, cell in where.items()
    }
    seen: dict[int, dict[str, None]] = {column: {} for column in wanted}

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        for batch in table.batches([*dict.fromkeys([*columns, *wanted])]):
            keep = np.ones(len(batch.rows), bool)
            for column, cells in wanted.items():
                labels, index = batch.labels(column)
                seen[column] |= dict.fromkeys(labels[:20])
                keep &= np.array([label.casefold() in cells for label in labels], bool)[index]
            yield batch.kept(keep)

    every = range(len(table.names))
    sample: list[Row] = []
    for batch in batches(every):
        rows = range(min(len(batch.rows), SAMPLE_ROWS - len(sample)))
        sample += [[batch.text(column, row) for column in every] for row in rows]
        if len(sample) == SAMPLE_ROWS:
            break
    if not sample:
        held = "; ".join(f"{quoted(table.label(c))} holds {listing(seen[c])}" for c in wanted)
        raise table.error(None, f"no row matches `where`: {held}.", "Choose among those.")
    return replace(table, sample=sample, batches=batches, expected_rows=0)


def _slots_by_clock(names: Sequence[str]) -> tuple[dict[int, int], Stamp | None]:
    """Return the columns that are named for times of day, with those times."""
    found = {c: clocks for c, name in enumerate(names) if (clocks := _CLOCK.findall(name))}
    read = {c: clock.micro for c, texts in found.items() if (clock := parse_clock(texts[0]))}
    if len(read) not in _SLOTS_A_DAY:
        return {}, None
    first, last = min(read), max(read)
    read[last] = read[last] or DAY_US
    steps = {later - earlier for earlier, later in pairwise(read.values())}
    if steps != {DAY_US // len(read)}:
        return {}, None
    return read, "end" if read[last] == DAY_US and len(found[first]) == 1 else "start"


def _slots_by_number(names: Sequence[str]) -> tuple[dict[int, int], Stamp | None]:
    """Return the columns that count a day's intervals from 0 or 1, with their starts."""
    found = {c: parts for c, name in enumerate(names) if (parts := _NUMBERED.fullmatch(name))}
    numbers = [int(parts[2]) for parts in found.values()]
    alike = len({(parts[1], parts[3]) for parts in found.values()}) == 1
    counted = numbers in (list(range(len(found))), list(range(1, len(found) + 1)))
    if len(found) not in _SLOTS_A_DAY or not alike or not counted:
        return {}, None
    return {c: slot * DAY_US // len(found) for slot, c in enumerate(found)}, "start"


def days_across(table: InputTable, chosen: int | None) -> InputTable:
    """Give each interval a row, if each row is a day and none of its cells is `chosen`."""
    slots, stamp = _slots_by_clock(table.names)
    slots, stamp = (slots, stamp) if slots else _slots_by_number(table.names)
    if stamp is None or chosen in slots:
        return table
    others = [column for column in range(len(table.names)) if column not in slots]
    roles = {role_of(table, column) for column in others}
    timed = any(role_of(table, c) == "both" and not at_midnight(table, c) for c in others)
    if timed or roles & {"clock", "hour", "hhmm"} or not roles & {"date", "both", "day", "doy"}:
        return table
    clocks = [f"{us // HOUR_US:02}:{us % HOUR_US // MINUTE_US:02}" for us in slots.values()]
    clock, value = len(others), len(others) + 1

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        kept = {column: others[column] for column in columns if column < clock}
        for batch in table.batches([*kept.values(), *slots]):
            day, slot = np.divmod(np.arange(len(batch.rows) * len(slots)), len(slots))
            cells = {column: batch.cells[own].take(day) for column, own in kept.items()}
            cells[clock] = pa.array(clocks).take(slot)
            joined = pa.concat_arrays([batch.cells[c].cast(pa.string()) for c in slots])
            cells[value] = joined.take(slot * len(batch.rows) + day)
            yield Batch(batch.rows[day], cells, batch.ragged[day])

    days = ([*row, *[""] * len(table.names)] for row in table.sample[: SAMPLE_ROWS // 10])
    sample = [
        [*(row[column] for column in others), text, row[slot]]
        for row in days
        for text, slot in zip(clocks, slots, strict=True)
    ]
    return replace(
        table,
        names=(*(table.names[column] for column in others), "time of day", "value"),
        units=(*(table.units[c] for c in others), "", unit_in(table.names[min(slots)]) or ""),
        sample=sample,
        batches=batches,
        aliases=(),
        above=(*table.above, ()),
        convention=Convention("its column for each interval", stamp, (value,), certain=False),
    )
