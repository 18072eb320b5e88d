"""Taps, capacitors and batteries over a horizon, as one mixed-integer linear program.

Voltage limits are penalties, and each operation has a cost, so a schedule makes few moves (Low,
Power System Analysis, section 9.3.1). The power flow is the linear model's, not the book's cone.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.devices import Batteries

# An hour at 0.001 pu beyond the aim costs as much as one operation does by default.
_PENALTY_KWH_PER_PU_H = 10_000.0
_MOST_NODES = 200  # of the search tree: unlike a time limit, this gives the same answer every time


@dataclass(frozen=True, eq=False)
class TapProblem:
    """Rows are groups of nodes that answer alike. Positions are the taps, then the capacitors."""

    hours: Vector  # of each period
    over_pu: Matrix  # [row, period]: how far the highest node is above its aim, if nothing moves
    under_pu: Matrix
    section: Indices  # the rows of a section are penalised together, by their worst
    per_position: Matrix  # [row, position]
    per_kw: Matrix  # [row, battery]
    loss_kw: Vector  # for each position
    now: Vector
    ends: Matrix  # [2, position]
    operation_kwh: float
    batteries: Batteries
    stored_kwh: Vector
    spare_kw: Matrix  # [2, battery]: what each may charge, and discharge, beyond its load plan


def solve(problem: TapProblem) -> tuple[Matrix, Matrix]:
    """Return the positions, and the batteries' added kW, with a row for each period."""
    p, periods = problem, len(problem.hours)
    moved = cp.Variable((len(p.now), periods), integer=True)
    steps = cp.hstack([moved[:, :1], cp.diff(moved, axis=1)]) if periods > 1 else moved
    limits = [moved >= (p.ends[0] - p.now)[:, None], moved <= (p.ends[1] - p.now)[:, None]]
    cost = p.operation_kwh * cp.sum(cp.abs(steps)) + p.loss_kw @ moved @ p.hours
    rise_pu = p.per_position @ moved
    charge, discharge = (
        cp.Variable((max(len(p.batteries), 1), periods), nonneg=True) for _ in "cd"
    )
    if len(units := p.batteries):
        inward = cp.multiply(units.charge_efficiency[:, None], charge)
        inward -= cp.multiply(1 / units.discharge_efficiency[:, None], discharge)
        gained_kwh = inward @ np.triu(np.tile(p.hours[:, None], periods))
        limits += [
            charge <= p.spare_kw[0][:, None],
            discharge <= p.spare_kw[1][:, None],
            gained_kwh <= (units.kwh - p.stored_kwh)[:, None],
            gained_kwh >= np.minimum(units.reserve_kwh - p.stored_kwh, 0)[:, None],
            gained_kwh[:, -1] >= 0,
        ]
        # Each way costs half of a round trip's loss, and a little even in an ideal battery.
        lost = np.maximum(1 - units.charge_efficiency * units.discharge_efficiency, 0.02) / 2
        cost += lost @ (charge + discharge) @ p.hours
        rise_pu += p.per_kw @ (charge - discharge)
    for excess_pu in (p.over_pu + rise_pu, p.under_pu - rise_pu):
        worst_pu = cp.Variable((int(p.section.max()) + 1, periods), nonneg=True)
        limits.append(excess_pu <= worst_pu[p.section])
        cost += _PENALTY_KWH_PER_PU_H * cp.sum(worst_pu @ p.hours)
    program = cp.Problem(cp.Minimize(cost), limits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the search was cut short; its best answer serves
        program.solve(cp.HIGHS, mip_rel_gap=0.02, mip_max_nodes=_MOST_NODES)
    if moved.value is None:
        raise ArithmeticError(f"no schedule of taps was found ({program.status})")
    added_kw = np.zeros((0, periods)) if charge.value is None else charge.value - discharge.value
    return p.now + np.rint(moved.value).T, added_kw.T
