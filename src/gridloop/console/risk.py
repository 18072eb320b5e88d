"""Finds, in a record, the time from which each car could no longer get its energy."""

import numpy as np
import pyarrow as pa

from gridloop.reporting.totals import times_s
from gridloop_federates.messages.layout import Layout
from gridloop_federates.record.reader import cars
from gridloop_federates.record.summary import SHORT_KWH
from gridloop_feeders.plant.chargers import Stay


class Risks:
    """Give it the record's batches in order. A car that is at risk stays so until it leaves."""

    def __init__(self, layout: Layout, stays: list[Stay], interval_s: float) -> None:
        self._layout, self._hours = layout, interval_s / 3600
        index = {name: charger for charger, name in enumerate(layout.chargers.ids)}
        short = sorted(
            (index[s.id], s.arrival_s, s.departure_s, s.requested_kwh, _left_s(s))
            for s in stays
            if s.requested_kwh - s.delivered_kwh > SHORT_KWH and s.id in index
        )
        charger, self._arrival_s, self._departure_s, self._owed_kwh, self._left_s = (
            np.array(short).reshape(-1, 5).T.copy()
        )
        self._charger = charger.astype(np.intp)
        self._max_kw = np.array(layout.chargers.rating)[self._charger]
        self._since_s = np.full(len(short), np.inf)

    def add(self, batch: pa.RecordBatch) -> None:
        time_s = times_s(batch, self._layout)[:, None]
        there = (self._arrival_s <= time_s[-1]) & (self._left_s > time_s[0])
        open_ = np.flatnonzero(there & np.isinf(self._since_s))
        if not len(open_):
            return
        watched, column = np.unique(self._charger[open_], return_inverse=True)
        rows, charger, kw = cars(batch)
        wanted = np.isin(charger, watched)
        drawn_kw = np.zeros((len(time_s), len(watched)))
        drawn_kw[rows[wanted], watched.searchsorted(charger[wanted])] = kw[wanted]
        plugged = (self._arrival_s[open_] <= time_s) & (time_s < self._left_s[open_])
        drawn_kwh = np.cumsum(drawn_kw[:, column] * plugged, axis=0) * self._hours
        owed_kwh = self._owed_kwh[open_] - drawn_kwh
        reachable_kwh = self._max_kw[open_] * (self._departure_s[open_] - time_s) / 3600
        at_risk = plugged & (owed_kwh > reachable_kwh + SHORT_KWH)
        self._since_s[open_] = np.where(at_risk, time_s, np.inf).min(axis=0)
        self._owed_kwh[open_] = owed_kwh[-1]

    def at(self, time_s: float) -> list[tuple[int, float]]:
        """Return the charger and the departure of each car that is at risk at this time."""
        found = np.flatnonzero((self._since_s <= time_s) & (time_s < self._left_s))
        return [(int(self._charger[i]), float(self._departure_s[i])) for i in found]


def _left_s(stay: Stay) -> float:
    return np.inf if stay.left_s is None else stay.left_s
