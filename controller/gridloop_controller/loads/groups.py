"""Cars as the network's program sees them: like cars at like places merged into one."""

from dataclasses import dataclass

import numpy as np

from gridloop_controller.forecast.windows import project
from gridloop_controller.loads.horizon import Horizon
from gridloop_feeders.base.arrays import Indices, Matrix, Vector

_FEW = 60  # so few cars are not merged
_FILL_CLASSES = 5
_ALIKE = 0.05  # weights that differ by less than this

# Who goes short first. The pseudo-load is 0.
IMPOSSIBLE = 1
ORDINARY = 2
SILENT = 3


@dataclass(frozen=True, eq=False)
class CarGroups:
    """Loads over periods. Energy is in kWh, and a rate holds while the load is there."""

    hours: Matrix  # [load, period], for which it is there
    max_kw: Vector
    owed_kwh: Vector
    asked_kwh: Vector  # in the whole stay: a shortage is shared in proportion to this
    rank: Indices

    @property
    def most_kwh(self) -> Vector:
        return self.max_kw * self.hours.sum(axis=1)

    def merged(self, group: Indices) -> "CarGroups":
        max_kw, owed_kwh, asked_kwh = (
            np.bincount(group, each).astype(float)
            for each in (self.max_kw, self.owed_kwh, self.asked_kwh)
        )
        most_kwh = np.zeros((len(max_kw), self.hours.shape[1]))
        np.add.at(most_kwh, group, self.max_kw[:, None] * self.hours)
        rank = np.zeros(len(max_kw), np.intp)
        rank[group] = self.rank
        hours = most_kwh / np.maximum(max_kw, 1e-9)[:, None]
        return CarGroups(hours, max_kw, owed_kwh, asked_kwh, rank)


def loads_over(horizon: Horizon, edges: Indices) -> CarGroups:
    """Return the cars, and after them the cohorts of the pseudo-load."""
    measured, slot_h = horizon.request.measurement, horizon.slot_s / 3600
    cars, both = measured.cars, (horizon.cars, horizon.expected)
    stay_h = (cars.departure_s - np.maximum(cars.arrival_s, 0)) / 3600
    rank = np.where(cars.energy_kwh > cars.max_kw * stay_h + 1e-6, IMPOSSIBLE, ORDINARY)
    rank[measured.car_online == 0] = SILENT
    # Energy that is out of reach by now still counts in a car's part of a shortage.
    reach_kwh = horizon.cars.max_kw * np.maximum(cars.departure_s - horizon.edges_s[0], 0) / 3600
    lost_kwh = np.maximum(horizon.request.remaining_kwh - reach_kwh, 0) * (rank == ORDINARY)
    return CarGroups(
        hours=np.vstack([each.presence(edges) for each in both]) * np.diff(edges) * slot_h,
        max_kw=np.concatenate([each.max_kw for each in both]),
        owed_kwh=np.append(
            horizon.cars.energy * slot_h + lost_kwh, horizon.expected.energy * slot_h
        ),
        asked_kwh=np.append(cars.energy_kwh, horizon.expected.energy * slot_h),
        rank=np.append(rank, np.zeros(len(horizon.expected), np.intp)),
    )


def find_zones(weight: Matrix, max_kw: Vector) -> tuple[Indices, Matrix]:
    """Join loads that the limits, `weight[limit, load]`, barely tell apart; give zones' weights."""
    zone, left = np.zeros(weight.shape[1], np.intp), np.arange(weight.shape[1])
    while len(left):
        apart = np.abs(weight[:, left] - weight[:, left[:1]]).max(axis=0, initial=0)
        left = left[apart > _ALIKE]
        zone[left] += 1
    size = max_kw + 1e-9
    total = np.zeros((zone.max(initial=-1) + 1, len(weight)))
    np.add.at(total, zone, (weight * size).T)
    return zone, total.T / np.bincount(zone, size)


def find_groups(loads: CarGroups, zone: Indices) -> Indices:
    """Join the cars of a zone that leave in the same period and are about as pressed."""
    alone = np.arange(len(zone))
    if np.count_nonzero(loads.rank) <= _FEW:
        return alone
    fill = np.ceil(np.minimum(loads.owed_kwh / (loads.most_kwh + 1e-9), 1) * _FILL_CLASSES)
    periods = (loads.hours > 0).sum(axis=1)
    return _classes(np.column_stack([zone, periods, fill, loads.rank, alone * (loads.rank == 0)]))


def split(
    loads: CarGroups, group: Indices, group_kwh: Matrix, short_kwh: Vector
) -> tuple[Matrix, Vector]:
    """Return each load's rate in each period, and the energy that the limits deny it."""
    asked = loads.asked_kwh[:, None] + 1e-9
    short = np.zeros(len(group))
    for index in np.flatnonzero(short_kwh > 1e-4).tolist():
        members = np.flatnonzero(group == index)
        # The same share of each request, except that none can lose more than it is still owed.
        levels = np.append(0, np.sort(loads.owed_kwh[members] / asked[members, 0]))
        lost = np.minimum(asked[members] * levels, loads.owed_kwh[members, None]).sum(axis=0)
        level = np.interp(short_kwh[index], lost, levels)
        short[members] = np.minimum(level * asked[members, 0], loads.owed_kwh[members])
    possible = np.minimum(loads.owed_kwh, loads.most_kwh)
    given = np.minimum(loads.owed_kwh - short, possible)
    share = given / np.maximum(np.bincount(group, given), 1e-12)[group]
    kwh = project(share[:, None] * group_kwh[group], loads.max_kw[:, None] * loads.hours, given)
    return np.divide(
        kwh, loads.hours, out=np.zeros_like(kwh), where=loads.hours > 1e-9
    ), possible - given


def _classes(keys: Matrix) -> Indices:
    """Number the distinct rows."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(key.tobytes(), len(seen)) for key in keys + 0.0], np.intp)
