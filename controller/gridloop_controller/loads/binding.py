"""Finds, among a feeder's thousands of limits, the few that a plan must heed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridloop_controller.loads.groups import CarGroups
from gridloop_controller.loads.headroom import Headroom
from gridloop_controller.loads.limits import Limits
from gridloop_controller.loads.program_data import LimitRows
from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector
from gridloop_feeders.model.grid import Grid

_NEW_FLOWS = 400  # the most ratings that are looked at in one round
_NEW_VOLTAGES = 40  # fewer, since each couples every site
_MOST_LOST = 8  # shared limits that the base load breaks already
_MANY_SITES = 20
_WATCHED_FLOWS = 400  # the most ratings that are held between plans
_WATCHED_VOLTAGES = 30
_NEAR_KW = 30.0  # four more cars could reach a rating this near,
_NEAR_PU = 0.01  # or a voltage limit this near
_WIDE = 0.2  # the pseudo-load counts in limits that carry this share of it


@dataclass(frozen=True, eq=False)
class Draft:
    """A plan on trial."""

    rate_kw: Matrix  # [load, period]: the cars, then the pseudo-load
    short_kwh: Vector
    battery_kw: Matrix


class Screen:
    def __init__(
        self,
        grid: Grid,
        limits: Limits,
        firm: Mask,
        loads: CarGroups,
        car_site: Indices,
        popularity: Vector,
    ) -> None:
        self._limits, self._readings = limits, limits.readings
        self._firm, self._kept, self._is_voltage = firm, limits.kept, limits.is_voltage
        self._car_site, self._battery_site = car_site, grid.batteries.site
        self._share = popularity / max(popularity.sum(), 1e-300)
        self._cohorts, self._sites = len(loads.max_kw) - len(car_site), len(grid.sites)
        everywhere = np.ones(self._sites)
        cars_kw = np.bincount(car_site, loads.max_kw[: len(car_site)], self._sites)
        batteries_kw = np.bincount(grid.batteries.site, grid.batteries.kw, self._sites)
        each, self._full_rate, batteries = self._readings.effect(
            np.column_stack([everywhere, cars_kw, batteries_kw])
        ).T
        self._loaded = each > np.where(self._is_voltage, 0, 0.1)  # by a car somewhere
        self._wide = np.abs(each) > _MANY_SITES
        # Over-voltage is left to the inverters, which cure it for less than moving cars would.
        self._relievable = np.abs(batteries) > limits.tolerance
        self._relievable |= ~self._is_voltage & (self._full_rate < -limits.tolerance)
        self._tried: tuple[Draft, Matrix] | None = None

    def rows(self, active: Indices, draft: Draft | None) -> LimitRows:
        """Return these limits for the program, with a zone for each load."""
        weight, unit = self._readings.weights(active)
        room_kw = self._room_kw(active, weight, unit, draft)
        pseudo = weight @ self._share
        pseudo = np.repeat((pseudo * (np.abs(pseudo) >= _WIDE))[:, None], self._cohorts, axis=1)
        load_weight = np.hstack([weight[:, self._car_site], pseudo])
        return LimitRows(load_weight, weight[:, self._battery_site], room_kw, self._firm[active])

    def broken(self, draft: Draft, active: Indices) -> Indices:
        """Return the worst other limits that the draft breaks and could do something about."""
        tolerance = self._limits.tolerance[:, None]
        used, excess = self._used(draft), self._excess(draft)
        at_fault = (used > tolerance) | self._relievable[:, None]
        worst = np.where(at_fault, excess, 0).max(axis=1)
        worst[active] = 0
        order = np.flatnonzero(worst > 1)
        order = order[np.argsort(-worst[order], kind="stable")]
        # Broken limits that many sites share come in long runs, and a few speak for the rest.
        minor = (self._is_voltage | self._wide) & ~self._kept
        lost, order = order[minor[order]][:_NEW_VOLTAGES], order[~minor[order]]
        old = active[minor[active]]
        lost = np.setdiff1d(self._distinct(np.append(old, lost), 0.9), old, assume_unique=True)
        voltage = self._is_voltage[order]
        flows, voltages = order[~voltage][:_NEW_FLOWS], order[voltage][:_NEW_VOLTAGES]
        lost = lost[: max(_MOST_LOST - len(old), 0)]
        return np.concatenate([self._distinct(flows), self._distinct(voltages), lost])

    def holds(self, draft: Draft, active: Indices) -> bool:
        """Return whether the firm limits among these hold at first, on the full model."""
        return bool((self._excess(draft)[active[self._firm[active]], 0] <= 5).all())

    def binding(self, draft: Draft, active: Indices) -> Indices:
        used, tolerance = self._used(draft)[active], self._limits.tolerance[active, None]
        felt = (np.abs(used) > tolerance) | self._relievable[active, None]
        return active[(felt & (self._excess(draft)[active] > -10)).any(axis=1)]

    def held_back(self, binding: Indices) -> Mask:
        """Return which cars draw through one of these limits."""
        return self._readings.weights(binding)[0][:, self._car_site].max(axis=0, initial=0) > _WIDE

    def not_held(self, draft: Draft) -> tuple[str, ...]:
        """Name the rating or head limit that is passed most in the first period, if any is.

        What the sun overloads is for the inverters to hold.
        """
        per_solar_kw = self._readings.per_solar_kw[: self._readings.count]
        by_sun = np.append(per_solar_kw, -per_solar_kw) > 1e-6
        excess = np.where(self._is_voltage | by_sun, 0, self._excess(draft)[:, 0])
        if excess.max() <= 10:
            return ()
        return (self._readings.names[excess.argmax() % self._readings.count],)

    def headroom(self, draft: Draft, binding: Indices, forecast_kw: Matrix) -> Headroom | None:
        """Return the limits that bind or nearly do, for the dispatcher to hold between plans."""
        flows, voltages = self._within_reach(draft)
        tightest = flows[:_WATCHED_FLOWS], self._distinct(voltages[:_WATCHED_VOLTAGES])
        head = self._readings.count - 1  # watched at any distance, since every car adds to it
        watched = np.unique(np.concatenate([binding[self._loaded[binding]], *tightest, [head]]))
        watched = watched[np.isfinite(self._limits.room[watched, 0])]
        if not len(watched) or not self._sites:
            return None
        readings, firm = self._readings, self._firm[watched]
        weight, unit = readings.weights(watched)
        planned_kw = weight @ self._site_kw(draft)
        room_kw = self._room_kw(watched, weight, unit, draft)
        room_kw = np.where(firm[:, None], room_kw, np.maximum(room_kw, planned_kw))
        per_kw = np.column_stack([readings.per_load * readings.per_head_kw, readings.per_solar_kw])
        sign = np.where(watched < readings.count, 1, -1)
        loss_of_room = per_kw[watched % readings.count] * (sign / unit)[:, None]
        # A voltage dips while regulators catch up, so only a plan may deny a car for its sake.
        firm = firm & ~self._is_voltage[watched]
        return Headroom(sparse.csr_array(weight), room_kw.T.copy(), forecast_kw, loss_of_room, firm)

    def watches_all(self, draft: Draft) -> bool:
        """Return whether `headroom` has every rating that the cars could break at full rate."""
        return bool((self._left(draft)[self._within_reach(draft)[0][_WATCHED_FLOWS:]] >= 0).all())

    def _left(self, draft: Draft) -> Vector:
        """Return the room that is left now if every car goes to its full rate."""
        return self._limits.room[:, 0] - np.maximum(self._full_rate, self._used(draft)[:, 0])

    def _within_reach(self, draft: Draft) -> tuple[Indices, Indices]:
        """Return the ratings and unbroken voltage limits that cars could reach, tightest first."""
        left = self._left(draft)
        near = np.where(self._is_voltage, _NEAR_PU, _NEAR_KW + 50 * self._limits.tolerance)
        order = np.flatnonzero(self._loaded & (left < near))
        order = order[np.argsort(left[order], kind="stable")]
        voltage = self._is_voltage[order]
        return order[~voltage], order[voltage & self._kept[order]]

    def _site_kw(self, draft: Draft) -> Matrix:
        site_kw = np.zeros((self._sites, draft.rate_kw.shape[1]))
        np.add.at(site_kw, self._car_site, draft.rate_kw[: len(self._car_site)])
        np.add.at(site_kw, self._battery_site, draft.battery_kw)
        return site_kw

    def _used(self, draft: Draft) -> Matrix:
        if self._tried is None or self._tried[0] is not draft:
            self._tried = draft, self._readings.effect(self._site_kw(draft))
        return self._tried[1]

    def _excess(self, draft: Draft) -> Matrix:
        """Return how far each limit is passed in each period, in multiples of its tolerance."""
        return (self._used(draft) - self._limits.room) / self._limits.tolerance[:, None]

    def _room_kw(
        self, limits: Indices, weight: Matrix, unit: Vector, draft: Draft | None
    ) -> Matrix:
        """Return the room, less what the draft uses through weights too small to be kept."""
        room_kw = self._limits.room[limits] / unit[:, None]
        if draft is not None:
            room_kw -= self._used(draft)[limits] / unit[:, None] - weight @ self._site_kw(draft)
        return room_kw

    def _distinct(self, limits: Indices, likeness: float = 0.995) -> Indices:
        """Drop each limit that weighs the sites as an earlier one does, or not at all."""
        weight = self._readings.weights(limits)[0]
        size = np.linalg.norm(weight, axis=1)
        direction = weight / np.maximum(size, 1e-9)[:, None]
        alike: Mask = direction @ direction.T > likeness
        alike &= self._firm[limits, None] == self._firm[limits]
        return limits[(size > 0) & ~np.tril(alike, -1).any(axis=1)]
