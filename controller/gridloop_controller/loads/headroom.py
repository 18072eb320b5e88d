"""Holds the network's limits between plans, when cars arrive or the load is not as forecast."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector

_LEAST_WEIGHT = 0.05  # cutting a site that weighs less in a limit is not worth its energy
_UNLIMITED_KW = 1e9


@dataclass(frozen=True, eq=False)
class Headroom:
    """Limits as `weight @ site_kw <= room_kw`. Each row's largest weight is 1."""

    weight: csr_array  # [limit, site]
    room_kw: Matrix  # [period, limit], for cars and batteries, if the forecast holds
    forecast_kw: Matrix  # [period, 2]: that forecast of load and solar
    loss_of_room: Matrix  # [limit, 2], for each kW more of load or of solar
    firm: Mask  # the limit comes before the cars' deadlines

    def room_now(self, period: int, load_kw: float, solar_kw: float) -> Vector:
        error = np.nan_to_num(np.array([load_kw, solar_kw]) - self.forecast_kw[period])
        return self.room_kw[period] - self.loss_of_room @ error

    def excess_kw(self, room_kw: Vector, site: Indices, kw: Vector) -> Vector:
        return self.weight @ np.bincount(site, kw, self.weight.shape[1]) - room_kw

    def shares_kw(self, left_kw: Vector) -> Vector:
        """Return what each site may add if all of them do, with `left_kw` left under each limit."""
        rows = self.weight.tocoo()
        using = rows.data > _LEAST_WEIGHT
        row, site = rows.row[using], rows.col[using]
        even_kw = np.maximum(left_kw[row], 0) / np.bincount(row, rows.data[using])[row]
        shares_kw = np.full(self.weight.shape[1], _UNLIMITED_KW)
        np.minimum.at(shares_kw, site, even_kw)
        return shares_kw

    def trim(
        self, room_kw: Vector, site: Indices, kw: Vector, least_kw: Vector, slack_s: Vector
    ) -> Vector:
        """Cut rates towards `least_kw` until the limits hold, first where it helps and can wait."""
        weight = self.weight
        for row in np.flatnonzero(self.excess_kw(room_kw, site, kw) > 1e-3).tolist():
            span = slice(weight.indptr[row], weight.indptr[row + 1])
            effect = np.bincount(weight.indices[span], weight.data[span], weight.shape[1])[site]
            excess = effect @ kw - room_kw[row]
            helpful = np.flatnonzero((effect > _LEAST_WEIGHT) & (kw > least_kw))
            order = helpful[np.argsort(-effect[helpful] * slack_s[helpful], kind="stable")]
            relief = effect[order] * (kw - least_kw)[order]
            needed = np.clip(excess - (relief.cumsum() - relief), 0, relief)
            kw = kw.copy()
            kw[order] = np.maximum(kw[order] - needed / effect[order], least_kw[order])
        return kw
