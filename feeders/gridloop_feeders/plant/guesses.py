"""Names the real devices whose state the plant has had to guess, or that belie their word."""

from collections.abc import Sequence

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.plant.chargers import Chargers
from gridloop_feeders.plant.device_reports import AVAILABLE_KW, KW, STORED_KWH, External
from gridloop_feeders.plant.interface import Notice

# By the kind of its event: what it says of one device, and what a run's caveat says of several.
GUESSES = {
    "no_session": (
        "draws power with no session",
        "These chargers drew power with no session, which counts as delivered",
    ),
    "overstay": (
        "has a car that stays past its departure",
        "At these chargers a car stayed past its departure",
    ),
    "sun_unknown": (
        "does not say what it could produce",
        "These inverters did not say what they could produce, so their curtailment is not counted",
    ),
    "store_unknown": (
        "does not say what it holds",
        "These batteries did not say what they hold, so that was counted from their power",
    ),
}


class Guesses:
    def __init__(self, grid: Grid, external: External) -> None:
        self._fleets: list[tuple[str, int, Sequence[str], Indices]] = [
            ("sun_unknown", AVAILABLE_KW, grid.inverters.ids, external.inverters),
            ("store_unknown", STORED_KWH, grid.batteries.ids, external.batteries),
        ]
        self._told = [np.zeros(len(fleet[-1]), bool) for fleet in self._fleets]

    def take_notices(self, tables: Sequence[Matrix], chargers: Chargers) -> list[Notice]:
        """`tables` are the step's reports, by kind. An inverter or a battery is named once."""
        found = chargers.take_surprises()
        for (kind, column, ids, at), table, told in zip(
            self._fleets, tables, self._told, strict=False
        ):
            new = np.isnan(table[:, column]) & (np.abs(table[:, KW]) > 0) & ~told
            told |= new
            found += [(kind, ids[i]) for i in at[new]]
        return [Notice(k, f"{name} {GUESSES[k][0]}", {"device": name}) for k, name in found]
