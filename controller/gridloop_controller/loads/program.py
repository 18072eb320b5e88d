"""The multi-period program of the `network` mode, in cvxpy.

Its aims are ranked by their prices per kWh. From the dearest: a car's shortage, a battery's end
state, an excess over a limit that the base load breaks, the pseudo-load, money, flatness.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridloop_controller.loads.groups import CarGroups
from gridloop_controller.loads.program_data import Aim, LimitRows, Solution, Storage
from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector

_MONEY = 3.0
_PSEUDO_LOAD = 20.0
_EXCESS = 30.0  # it rises to three times this as the excess grows
# By a load's rank: the price of a shortage, in multiples of the end state's, and how steeply it
# rises with the share of the request that is lost. That rise is what shares a shortage fairly.
_SHORTAGE = np.array([0.0, 1.5, 3.0, 100.0])
_RISE = np.array([0.4, 0.4, 5.0, 0.4])


def solve(
    aim: Aim, groups: CarGroups, zone: Indices, storage: Storage, rows: LimitRows
) -> Solution:
    """Return the best plan in which no battery charges and discharges at once."""
    may_charge = np.ones((len(storage.max_kw), len(aim.hours)), bool)
    may_discharge = may_charge.copy()
    while True:
        program = _Program(aim, groups, zone, rows)
        charge, discharge = program.solve(storage, may_charge, may_discharge)
        both = np.minimum(charge, discharge) > 1e-3 * storage.max_kw[:, None] + 1e-6
        if not both.any():
            return Solution(*program.cars(), charge - discharge)
        # It pays to burn energy. Hold each such battery to the way that its store was going.
        units, burning = storage.batteries, both.any(axis=1, keepdims=True)
        filling = (
            charge * (units.charge_efficiency * units.discharge_efficiency)[:, None] >= discharge
        )
        may_charge &= filling | ~burning
        may_discharge &= ~filling | ~burning


class _Program:
    """Matrices are flattened row by row, so the period is the fastest index."""

    def __init__(self, aim: Aim, groups: CarGroups, zone: Indices, rows: LimitRows) -> None:
        self._aim, self._groups, self._zone, self._rows = aim, groups, zone, rows
        self._periods = len(aim.hours)
        self._costs: list[cp.Expression] = []
        self._constraints: list[cp.Constraint] = []
        self._added: list[cp.Expression] = []  # to the head's mean power in each period
        self._uses: list[tuple[sparse.csr_array, cp.Expression, Vector]] = []  # see `_add_limits`
        soft = np.abs(np.hstack([rows.zone_weight, rows.battery_weight])[~rows.firm])
        self._end_price = 3 * _EXCESS * (1 + soft.sum(axis=0).max(initial=0))
        self._there = (groups.hours > 1e-9) & (groups.owed_kwh > 1e-9)[:, None]
        self._rate = self._add_cars() if self._there.any() else None

    def solve(
        self, storage: Storage, may_charge: Mask, may_discharge: Mask
    ) -> tuple[Matrix, Matrix]:
        """Return each battery's charging and discharging power."""
        flows = self._add_batteries(storage, may_charge, may_discharge) if may_charge.size else ()
        if self._added:
            self._add_limits()
            self._add_aim(storage)
            problem = cp.Problem(cp.Minimize(sum(self._costs)), self._constraints)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(cp.CLARABEL, direct_solve_method="qdldl")
            if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                raise ArithmeticError(f"the network program ended as {problem.status}")
        if not flows:
            return np.zeros(may_charge.shape), np.zeros(may_charge.shape)
        charge, discharge = (np.reshape(np.array(flow.value), may_charge.shape) for flow in flows)
        return charge * may_charge, discharge * may_discharge

    def cars(self) -> tuple[Matrix, Vector]:
        """Return each group's energy in each period, and its shortage."""
        kwh = np.zeros(self._there.shape)
        if self._rate is not None:
            kwh[self._there] = self._groups.hours[self._there] * np.array(self._rate.value)
        short = self._groups.owed_kwh - kwh.sum(axis=1)
        return kwh, short * (short > 1e-3)

    def _add_cars(self) -> cp.Variable:
        groups, periods = self._groups, self._periods
        group, period = np.nonzero(self._there)
        hours, max_kw = groups.hours[self._there], groups.max_kw[group]
        rate = cp.Variable(len(group), nonneg=True)
        short = cp.Variable(len(groups.max_kw), nonneg=True)
        self._constraints += [
            rate <= max_kw,
            _sums(group, hours, short.size) @ rate + short == groups.owed_kwh,
        ]
        price = np.where(groups.rank, _SHORTAGE[groups.rank] * self._end_price, _PSEUDO_LOAD)
        rise = price * _RISE[groups.rank] / np.maximum(groups.asked_kwh, 0.01)
        self._costs.append(price @ short + rise @ cp.square(short))
        presence = hours / self._aim.hours[period]
        self._added.append(_sums(period, presence, periods) @ rate)
        # A firm limit must hold while a car is there, so it sees the rate, not the period's mean.
        firm = self._rows.firm
        for chosen, seen in ((firm, np.ones(len(group))), (~firm, presence)):
            weight = self._each_period(self._rows.zone_weight * chosen[:, None])
            cells, cell = np.unique(self._zone[group] * periods + period, return_inverse=True)
            weight, by_zone = weight[:, cells], _sums(cell, seen, len(cells))
            direct = weight @ by_zone
            reach = direct.maximum(0) @ max_kw
            if direct.nnz > 2 * (weight.nnz + by_zone.nnz):  # naming the zones' totals is sparser
                zone_kw = cp.Variable(len(cells))
                self._constraints.append(by_zone @ rate == zone_kw)
                self._uses.append((weight, zone_kw, reach))
            else:
                self._uses.append((direct, rate, reach))
        return rate

    def _add_batteries(
        self, storage: Storage, may_charge: Mask, may_discharge: Mask
    ) -> tuple[cp.Variable, cp.Variable]:
        units, periods, count = storage.batteries, self._periods, len(storage.max_kw)
        unit, period = np.divmod(np.arange(count * periods), periods)
        hours, max_kw = self._aim.hours[period], storage.max_kw[unit]
        charge, discharge = cp.Variable(len(unit), nonneg=True), cp.Variable(len(unit), nonneg=True)
        stored, lacking = cp.Variable(len(unit)), cp.Variable(count, nonneg=True)
        rise = sparse.kron(sparse.eye(count), sparse.eye(periods) - sparse.eye(periods, k=-1))
        ends = np.flatnonzero(np.isin(period, storage.ends))
        self._constraints += [
            charge <= max_kw * may_charge.ravel(),
            discharge <= max_kw * may_discharge.ravel(),
            rise @ stored - storage.stored_kwh[unit] * (period == 0)
            == cp.multiply(hours * units.charge_efficiency[unit], charge)
            - cp.multiply(hours / units.discharge_efficiency[unit], discharge),
            stored >= np.minimum(units.reserve_kwh, storage.stored_kwh)[unit],
            stored <= np.maximum(units.kwh, storage.stored_kwh)[unit],
            stored[ends] + lacking[unit[ends]] >= units.final_kwh[unit[ends]],
        ]
        wear = 1e-3 * self._flatness()  # breaks ties against cycling for nothing
        self._costs.append(self._end_price * cp.sum(lacking) + wear * hours @ (charge + discharge))
        self._added.append(_sums(period, np.ones(len(period)), periods) @ (charge - discharge))
        weight = self._each_period(self._rows.battery_weight)
        self._uses.append((weight, charge - discharge, abs(weight) @ max_kw))
        return charge, discharge

    def _add_limits(self) -> None:
        """Add the limits, in the periods when they could bind.

        Each use is a weight matrix, the powers that it weighs, and the most that they can come to.
        """
        room = self._rows.room_kw.ravel()
        reach = np.sum([most for _, _, most in self._uses], axis=0)
        firm = np.repeat(self._rows.firm, self._periods)
        for is_firm in (True, False):
            cells = np.flatnonzero((firm == is_firm) & (reach > np.maximum(room, 0)))
            if not len(cells):
                continue
            first, *rest = (weight[cells] @ kw for weight, kw, _ in self._uses)
            used = sum(rest, first)
            if is_firm:
                self._constraints.append(used <= np.maximum(room[cells], 0))
                continue
            excess = cp.Variable(len(cells), nonneg=True)
            self._constraints.append(used <= room[cells] + excess)
            limit, period = np.divmod(cells, self._periods)
            worst = np.zeros(len(self._rows.firm))
            np.maximum.at(worst, limit, reach[cells] - room[cells])
            price = _EXCESS * self._aim.hours[period]
            self._costs.append(price @ excess + (price / worst[limit]) @ cp.square(excess))

    def _add_aim(self, storage: Storage) -> None:
        aim = self._aim
        added_kw = cp.Variable(self._periods)
        self._constraints.append(added_kw == sum(self._added))
        flexible_kw = self._groups.owed_kwh.sum() / 2 + storage.max_kw.sum()
        weight = self._flatness() * aim.hours / (np.abs(aim.uneven_kw).max() + flexible_kw + 1e-3)
        linear = 2 * weight * aim.uneven_kw + self._money() * aim.per_kwh * aim.hours
        self._costs.append(weight @ cp.square(added_kw) + linear @ added_kw)
        if aim.demand_per_kw:
            peak_rise_kw = cp.Variable(nonneg=True)
            self._constraints.append(added_kw + aim.over_peak_kw <= peak_rise_kw)
            self._costs.append(self._money() * aim.demand_per_kw * peak_rise_kw)

    def _money(self) -> float:
        dearest = np.abs(self._aim.per_kwh).max() + self._aim.demand_per_kw
        return _MONEY / dearest if dearest else 0.0

    def _flatness(self) -> float:
        """Return the weight of flatness: beside money it only breaks ties."""
        stake = np.abs(self._aim.per_kwh).max() or self._aim.demand_per_kw / 24
        return 0.01 * self._money() * stake or 1.0

    def _each_period(self, weight: Matrix) -> sparse.csr_array:
        each = sparse.kron(sparse.csr_array(weight), sparse.eye(self._periods), format="csr")
        return sparse.csr_array(each)


def _sums(into: Indices, weights: Vector, count: int) -> sparse.csr_array:
    """Return the matrix that adds entry i of a vector, weighted, into row `into[i]`."""
    return sparse.csr_array((weights, (into, np.arange(len(into)))), shape=(count, len(into)))
