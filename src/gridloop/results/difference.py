"""How far a replay is from the record that it repeats, and why."""

from collections.abc import Iterator

import numpy as np

from gridloop_federates.record import format as fmt
from gridloop_federates.record.reader import Record, matrix
from gridloop_feeders.base.arrays import Matrix

DIFFERENCE = "difference.txt"  # in the replay's folder
_SAME_PU = 1e-6  # ten times the rounding of a record's voltages


def describe_difference(original: Record, replay: Record) -> str | None:
    """Return None if the two have the same voltages at every step that both kept."""
    first, most_pu, most_kw = None, 0.0, 0.0
    for old, new in _paired(original, replay):
        gap = np.where(
            np.isnan(old) & np.isnan(new), 0, np.abs(np.nan_to_num(old) - np.nan_to_num(new))
        )
        if len(differing := np.flatnonzero(gap[:, 2:].max(axis=1, initial=0) > _SAME_PU)):
            first = int(old[differing[0], 0]) if first is None else first
            most_pu, most_kw = max(most_pu, gap[:, 2:].max()), max(most_kw, gap[:, 1].max())
    if first is None:
        return None
    changes = [
        text for number, text in fmt.REVISIONS.items() if number > original.manifest.revision
    ]
    why = "The record was made by an earlier gridloop: " + "; ".join(changes) + "."
    if not changes:
        why = (
            "gridloop's methods are the same, so look for another machine or library, a changed "
            "file in inputs/, or a class of your own that is not repeatable."
        )
    return (
        f"This replay differs from its record from step {first:,} on, by up to {most_pu:.2g} pu "
        f"at a node and {most_kw:,.1f} kW at the head. {why}"
    )


def _paired(original: Record, replay: Record) -> Iterator[tuple[Matrix, Matrix]]:
    """Yield rows of step, head kW and voltages, of the steps that both records have."""
    old_pieces, new_pieces = _pieces(original), _pieces(replay)
    old, new = next(old_pieces, None), next(new_pieces, None)
    while old is not None and new is not None and old.shape[1] == new.shape[1]:
        _, in_old, in_new = np.intersect1d(old[:, 0], new[:, 0], return_indices=True)
        yield old[in_old], new[in_new]
        if old[-1, 0] <= new[-1, 0]:
            old = next(old_pieces, None)
        else:
            new = next(new_pieces, None)


def _pieces(record: Record) -> Iterator[Matrix]:
    for batch in record.batches(["head_kw", "voltage_pu"]):
        yield np.column_stack([batch["step"], batch["head_kw"], matrix(batch, "voltage_pu")])
