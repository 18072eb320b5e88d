"""Keeps the inverters from overloading a line or transformer, in either direction."""

import math

import numpy as np

from gridloop_controller.voltage.response import FeederResponse
from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.powerflow.linear import Output
from gridloop_feeders.powerflow.loading import rated_flows

_THROUGH = 0.2  # an inverter is behind a rating if this share of its power passes through
_WATCHED = 0.1  # of a rating: with less solar behind it, the inverters cannot matter
_NEAR = 0.9  # of a rating: vars are limited from here on, so that the limit does not chatter
_LEAST_VARS = 0.3  # of a rating: these cost under 5% of the export that it can carry
_OWED_VARS = 0.48  # of the export: a power factor of 0.9, as IEEE 1547 category B must reach
_TAPER = 10.0  # an overload's allowance shrinks over about the last tenth of the warming


class RatingGuard:
    """Flows come from the linear model, with the load scaled to the head's reading.

    Where an element's loading is metered, that corrects them. Inverters behind one rating give up
    the same share of their own. A rating that the model states is held at every moment. A
    transformer that has only a nameplate is held to its emergency rating, and to its normal one
    once it is as warm as that would make it for good.
    """

    def __init__(self, feeder: FeederResponse, limit_pu: float, warm_up_s: float) -> None:
        grid, response = feeder.grid, feeder.typical
        self._grid, self._model = grid, response.model
        model, inverters = response.model, grid.inverters
        self._rated_kw, self._kva = inverters.rated_kw, inverters.kva
        kw, kvar, rating_kva, rated = rated_flows(model)
        # It is positive at a terminal that faces the source, where export is negative.
        behind_kw = kw.rows @ model.solve(-response.kw @ self._rated_kw)
        rows = np.flatnonzero(np.abs(behind_kw) > _WATCHED * rating_kva)
        self._rating_kva, self._normal_kva = rating_kva[rows], limit_pu * rating_kva[rows]
        elements = [grid.network.elements[index] for index in grid.network.rated[rated[rows]]]
        self._overload = np.array([each.overload if warm_up_s else 1.0 for each in elements])
        self._warm_up_s, self._reviewed_s = max(warm_up_s, 1e-9), -math.inf
        self._warmth: Vector | None = None  # 1 is where the normal rating brings it in the end
        self._rated, self._behind_kw = rated[rows], behind_kw[rows]
        kw, kvar = (Output(part.value[rows], part.rows[rows]) for part in (kw, kvar))
        self._flows = Output.stack(kw, kvar, model.head())
        self._by_production = model.sensitivity(kw, response.kw)
        loads = grid.network.loads
        self._per_load = self._change(model.load_kw @ loads.kw + model.load_kvar @ loads.kvar)
        self._behind: dict[int, Indices] = {}  # the inverters behind each phase, once it binds
        self._scan, self._error_kw = b"", np.zeros(len(rows))
        self.max_kw: Vector = self._kva
        self.max_kvar: Vector = self._kva

    def opening_max_kw(self) -> Vector:
        """Return limits that hold whatever the load is, for the time before the first reading."""
        return self._least(
            self._normal_kva * self._overload / np.abs(self._behind_kw), self._rated_kw
        )

    def review(self, m: Measurement) -> None:
        """Set the most kW and kvar of each inverter, for any sun until the next review."""
        if not (count := len(self._rated)):
            return
        grid, model = self._grid, self._model
        inverter_kw, inverter_kvar = np.nan_to_num(m.inverter_kw), np.nan_to_num(m.inverter_kvar)
        site = np.concatenate([grid.batteries.site, m.cars.site])
        others_kw = np.bincount(
            site, np.nan_to_num(np.append(m.battery_kw, m.car_kw)), len(grid.sites)
        )
        by_kw, by_kvar, by_others = self._change(
            np.column_stack(
                [
                    model.site_kw @ np.bincount(grid.inverters.site, inverter_kw, len(grid.sites)),
                    model.site_kvar
                    @ np.bincount(grid.inverters.site, inverter_kvar, len(grid.sites)),
                    model.site_kw @ others_kw,
                ]
            )
        ).T
        now = self._flows.value + by_kw + by_kvar + by_others
        now += self._per_load * np.nan_to_num((m.head_kw - now[-2]) / max(self._per_load[-2], 1e-9))
        kw, kvar = now[:count], now[count:-2]
        kw = kw + self._metered_error_kw(m, kw, kvar)
        dark_kw = kw - by_kw[:count]
        self._warm(m.time_s, np.hypot(dark_kw if self._warmth is None else kw, kvar))
        self._set_limits(dark_kw, kw, kvar, by_kvar[count:-2])

    def _warm(self, time_s: float, kva: Vector) -> None:
        """Follow the square of the load with one lag, from that of the load without sun."""
        heating = np.square(kva / self._normal_kva)
        kept = math.exp(-abs(time_s - self._reviewed_s) / self._warm_up_s)
        self._warmth = (
            heating if self._warmth is None else heating + kept * (self._warmth - heating)
        )
        allowed = np.clip(1 + _TAPER * (1 - self._warmth), 1, self._overload**2)
        self._reviewed_s, self._limit_kva = time_s, self._normal_kva * np.sqrt(allowed)

    def _change(self, drawn: Matrix) -> Matrix:
        return self._flows.rows @ self._model.solve(drawn)

    def _metered_error_kw(self, m: Measurement, kw: Vector, kvar: Vector) -> Vector:
        """Return what makes each element's heaviest phase as heavy as its meter has just read."""
        if len(m.loading_pu) and m.loading_pu.tobytes() != self._scan:
            self._scan, size = m.loading_pu.tobytes(), np.hypot(kw, kvar) / self._rating_kva
            heaviest = np.zeros(len(m.loading_pu))
            np.maximum.at(heaviest, self._rated, size)
            read_kva = (size + (m.loading_pu - heaviest)[self._rated]) * self._rating_kva
            read_kw = np.sign(kw) * np.sqrt(np.maximum(np.maximum(read_kva, 0) ** 2 - kvar**2, 0))
            # A meter of current tells no direction, so it is believed only where that is plain.
            self._error_kw = np.nan_to_num(read_kw - kw) * (np.abs(kw) > np.abs(kvar))
        return self._error_kw

    def _set_limits(self, dark_kw: Vector, kw: Vector, kvar: Vector, own_kvar: Vector) -> None:
        """`dark_kw` are the flows with no sun, and `own_kvar` the inverters' part of `kvar`."""
        limit, facing = self._limit_kva, np.sign(self._behind_kw)
        export_kw = np.sqrt(np.maximum(limit**2 - kvar**2, 0)) + facing * dark_kw
        self.max_kw = self._least(export_kw / np.abs(self._behind_kw), self._rated_kw)
        # In full sun, vars may take what the export leaves of the normal rating, and a little.
        limit = self._normal_kva
        sunny_kw = np.maximum(np.abs(self._behind_kw) - facing * dark_kw, 0)
        spare_kvar = np.sqrt(np.maximum(limit**2 - sunny_kw**2, (_LEAST_VARS * limit) ** 2))
        # While a transformer is cold, an export that fills that rating still gets its own vars.
        others_kvar = facing * (kvar - own_kvar)
        cold_kvar = np.sqrt(np.maximum(self._limit_kva**2 - sunny_kw**2, 0))
        owed_kvar = np.minimum(_OWED_VARS * sunny_kw, cold_kvar - others_kvar)
        spare_kvar = np.where(sunny_kw > 0, np.maximum(spare_kvar - others_kvar, owed_kvar), np.inf)
        # Under an import, only the vars that add to it are limited.
        binds = (facing * kw > 0) & (np.hypot(kw, kvar) > _NEAR * limit) & (kvar * own_kvar > 0)
        left_kvar = np.sqrt(np.maximum(limit**2 - kw**2, 0)) - np.sign(own_kvar) * (kvar - own_kvar)
        spare_kvar = np.where(binds, np.minimum(left_kvar, spare_kvar), spare_kvar)
        self.max_kvar = self._least(spare_kvar / np.abs(self._behind_kw), self._rated_kw)

    def _least(self, shares: Vector, rating: Vector) -> Vector:
        """Return each inverter's `rating` times the least share that a phase before it allows."""
        rows = np.flatnonzero(shares < 1).tolist()
        if new := [row for row in rows if row not in self._behind]:
            through = np.abs(self._by_production.dense(rows=np.array(new))) > _THROUGH
            self._behind.update(zip(new, map(np.flatnonzero, through), strict=True))
        limit = self._kva.astype(float)
        for row in rows:
            behind = self._behind[row]
            limit[behind] = np.minimum(limit[behind], max(shares[row], 0) * rating[behind])
        return limit
