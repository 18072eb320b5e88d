"""Exact valley filling for vehicles that are all plugged in now, at a cost free of their number.

Energy is counted in kW times slots. A vehicle with energy e and rate r can put min(e, r k) into
any k whole slots. Vehicles that leave in the same slot add up exactly: the sum of those functions
describes all that they can do together. So a fleet is two small tables, a row for each last slot.

Groups fill in order of departure. That is optimal: filling gives the least majorised total over
a group's window, and every later group treats all slots of that window alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from gridloop_feeders.base.arrays import Indices, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Aggregate:
    """Vehicles, and what each group of them can do together."""

    energy: Vector
    rate: Vector
    last_rate: Vector  # less than `rate` for a vehicle that leaves in mid-slot
    group: Indices  # each vehicle's row in the tables
    last: Indices  # each group's last slot, ascending
    without_last: Matrix  # [group, k]: the most energy that fits in k slots before the last
    with_last: Matrix  # the same, with the last slot as well


def aggregate(energy: Vector, rate: Vector, slots_left: Vector, slots: int) -> Aggregate:
    """Group vehicles by their last slot. No energy may exceed `rate * slots_left`."""
    last = np.maximum(np.ceil(slots_left).astype(np.intp) - 1, 0)
    last_rate = rate * (slots_left - last)
    used = np.bincount(last, minlength=slots) > 0
    group = (np.cumsum(used) - 1)[last]
    shape = (int(used.sum()), slots + 1)
    without_last = _most_energy(energy, rate, group, shape)
    with_last = _most_energy(energy - last_rate, rate, group, shape)
    with_last += np.bincount(group, last_rate, shape[0])[:, None]
    return Aggregate(energy, rate, last_rate, group, np.flatnonzero(used), without_last, with_last)


def _most_energy(energy: Vector, rate: Vector, group: Indices, shape: tuple[int, int]) -> Matrix:
    """Return each group's sum of min(energy, rate * k), for every k."""
    width = shape[1]
    needed = energy / np.maximum(rate, 1e-100)
    cell = np.clip(np.ceil(needed, out=needed), 0, width - 1, out=needed).astype(np.intp)
    cell += group * width
    finished = np.bincount(cell, energy, shape[0] * width).reshape(shape).cumsum(axis=1)
    rates = np.bincount(cell, rate, shape[0] * width).reshape(shape)
    return finished + np.arange(width) * (rates[:, ::-1].cumsum(axis=1)[:, ::-1] - rates)


def fill(base: Vector, fleet: Aggregate) -> Matrix:
    """Return each group's power in each slot, such that base plus all of them is flattest."""
    total = base.astype(float)
    power = np.zeros((len(fleet.last), len(base)))
    for row, last in enumerate(fleet.last.tolist()):
        window = total[: last + 1]
        filled = _fill_group(
            window, fleet.without_last[row, : last + 1], fleet.with_last[row, : last + 1]
        )
        power[row, : last + 1] = filled - window
        window[:] = filled
    return power


def _fill_group(base: Vector, without_last: Vector, with_last: Vector) -> Vector:
    """Return the flattest total over one group's window.

    The m lowest totals can sum to at most the least, over sets of m slots, of the base in them
    plus the energy that fits. The optimal totals are the slopes of that bound's convex hull.
    """
    order = base[:-1].argsort()
    lowest = np.zeros(len(base))
    base[order].cumsum(out=lowest[1:])
    leaving_out = (without_last + lowest)[1:]
    taking_in = with_last + lowest + base[-1]
    takes_last = np.append(taking_in[:-1] <= leaving_out, True)
    bound = np.zeros(len(base) + 1)
    bound[1:] = taking_in
    np.minimum(bound[1:-1], leaving_out, out=bound[1:-1])
    hull = isotonic_regression(bound[1:] - bound[:-1])
    corners = hull.blocks[1:] - 1
    rank = corners[takes_last[corners].argmax()]  # of the last slot among the totals
    total = np.empty(len(base))
    total[order[:rank]] = hull.x[:rank]
    total[order[rank:]] = hull.x[rank + 1 :]
    total[-1] = hull.x[rank]
    return total


def share_out(fleet: Aggregate, power: Matrix, slots: int, vehicles: Indices | slice) -> Matrix:
    """Return these vehicles' power in the first `slots` slots, given their groups' `power`.

    Each slot's power goes to the vehicles with the most hours of charging left, which keeps the
    rest of the group's profile feasible. The last slot is dealt first, since it may be short.
    """
    group, rate = fleet.group[vehicles], fleet.rate[vehicles]
    in_last = power[np.arange(len(power)), fleet.last]
    cut, table = _take(fleet.without_last, fleet.with_last, in_last, fleet.last)
    final = _above(fleet.energy[vehicles], rate, fleet.last_rate[vehicles], cut[group])
    owed = fleet.energy[vehicles] - final
    last = fleet.last[group]
    schedule = np.zeros((slots, len(group)))
    for slot in range(min(slots, fleet.last.max(initial=0))):
        later = np.maximum(fleet.last - slot - 1, 0)
        cut, table = _take(table[:, :-1], table[:, 1:], power[:, slot], later)
        schedule[slot] = _above(owed, rate, rate, cut[group]) * (slot < last)
        owed -= schedule[slot]
    leaving = np.flatnonzero(last < slots)
    schedule[last[leaving], leaving] = final[leaving]
    return schedule.T


def _take(
    without: Matrix, within: Matrix, amount: Vector, others: Indices
) -> tuple[Vector, Matrix]:
    """Give `amount` to one slot. Return each group's cut for `_above`, and the table that is left.

    `without` and `within` are the tables that leave the slot out and take it in.
    """
    gain = within - without  # what the slot takes with the cut at k; it falls with k
    rows = np.arange(len(gain))
    low = np.minimum((gain[:, 1:] > amount[:, None]).sum(axis=1), np.maximum(others - 1, 0))
    drop = gain[rows, low] - gain[rows, np.minimum(low + 1, others)]
    part = np.divide(gain[rows, low] - amount, drop, out=np.zeros(len(drop)), where=drop > 0)
    return low + np.clip(part, 0, 1), np.minimum(without, within - amount[:, None])


def _above(energy: Vector, rate: Vector, most: Vector, cut: Vector) -> Vector:
    """Return the energy that `cut` slots cannot hold, up to `most`; linear between whole cuts."""
    whole = np.floor(cut)
    beyond = energy - rate * whole
    upper = np.minimum(np.maximum(beyond, 0), most)
    beyond -= rate
    lower = np.minimum(np.maximum(beyond, 0, out=beyond), most, out=beyond)
    return upper + (cut - whole) * (lower - upper)
