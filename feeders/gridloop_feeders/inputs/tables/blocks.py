"""Tables that come in blocks, each under its own title and header, as some utilities write them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from gridloop_feeders.inputs.tables.header import Row, TableShape, cell_kind, has_value, is_units
from gridloop_feeders.inputs.tables.table import (
    MAX_COLUMNS,
    Batch,
    InputTable,
    NumberedRow,
    in_batches,
)
from gridloop_feeders.inputs.tables.text import too_large

_TITLE_ROWS = 30  # that may stand between two blocks
_SAMPLED_ROWS = 50  # of each different header


def _is_header(row: Row, layout: TableShape) -> bool:
    """Say whether a row has a word wherever the first header has, above times and numbers."""
    used = [c for c, kind in enumerate(layout.kinds) if kind in ("time", "number")]
    named = [c for c in used if c < len(layout.names) and layout.names[c]]
    words = all(c < len(row) and cell_kind(row[c]) == "text" for c in named)
    return len(named) > 1 and words and not has_value(row) and not is_units(row)


def _under_headers(
    rows: Iterable[NumberedRow], layout: TableShape
) -> Iterator[tuple[tuple[str, ...], NumberedRow, bool]]:
    """Yield each row with its header, and whether a title was passed over just before it."""
    names, time, width = layout.names, layout.kinds.index("time"), len(layout.names)
    between: list[NumberedRow] = []
    for number, row in rows:
        if not any(row):
            continue
        is_data = time < len(row) and cell_kind(row[time]) == "time"
        if not is_data and len(between) < _TITLE_ROWS:
            between.append((number, row))
            continue
        headers = [other for _, other in between[-2:] if _is_header(other, layout)]
        if headers:
            names = (*(" ".join(name.split()) for name in headers[-1]), *[""] * width)[:width]
        else:
            yield from ((names, other, False) for other in between)
        yield names, (number, row), bool(headers) and len(between) > 1
        between = []
    yield from ((names, other, False) for other in between)


def has_blocks(head: Sequence[Row], layout: TableShape) -> bool:
    if "time" not in layout.kinds:
        return False
    rows = _under_headers(enumerate(head[layout.first :]), layout)
    return any(titled or names != layout.names for names, _, titled in rows)


def table_of_blocks(
    table: InputTable, layout: TableShape, rows: Callable[[], Iterator[NumberedRow]]
) -> InputTable:
    """Give a column of its own to the numbers under each new name. Times and words share theirs."""
    width = len(layout.names)
    numeric = [c for c, kind in enumerate(layout.kinds[:width]) if kind == "number"]
    column_of = {(c, layout.names[c]): c for c in numeric}
    samples: dict[tuple[str, ...], list[Row]] = {}
    for names, (_, row), _ in _under_headers(rows(), layout):
        if names not in samples:
            for c in numeric:
                column_of.setdefault((c, names[c]), width + len(column_of) - len(numeric))
            if len(samples) * len(column_of) > MAX_COLUMNS:
                raise too_large(table.path, f"{MAX_COLUMNS:,} columns in all of its headers")
        if len(samples.setdefault(names, [])) < _SAMPLED_ROWS:
            samples[names].append(row)
    added = tuple(name for (_, name), column in column_of.items() if column >= width)
    wide = replace(layout, names=layout.names + added, units=layout.units + ("",) * len(added))
    own = {names: {c: column_of[c, names[c]] for c in numeric} for names in samples}

    def spread(names: tuple[str, ...], row: Row) -> Row:
        cells = [*islice([*row, *[""] * width], width), *[""] * len(added), *row[width:]]
        for c, column in own[names].items():
            cells[c], cells[column] = cells[column], cells[c]
        return cells

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        asked = set(columns) & set(column_of.values())
        wanted = {names for names in own if not asked or asked & set(own[names].values())}
        kept = (
            (number, spread(names, row))
            for names, (number, row), _ in _under_headers(rows(), layout)
            if names in wanted
        )
        return in_batches(kept, wide, columns, table.notes)

    sample = [spread(names, row) for names, some in samples.items() for row in some]
    table.notes.append("it comes in blocks; the titles between them were passed over")
    series = tuple(column_of.values()) if added else ()
    named = replace(table, names=wide.names, units=wide.units, series=series)
    return replace(named, sample=sample, batches=batches)
