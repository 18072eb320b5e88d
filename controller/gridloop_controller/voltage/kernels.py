"""The inner loops of coordinated control, compiled by numba.

Sensitivities come in single precision, since reading them from memory is most of the work.
"""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.base.compiling import compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ARRAYS = {"vector": "f8[::1]", "matrix": "f8[:, ::1]", "row": "f4[::1]", "rows": "f4[:, ::1]"}
_TOLERANCE_PU = 5e-5
_WHOLE_EVERY = 8  # sweeps; the others visit only the rows that have a price
_FAIR_ROUNDS = 8
_LEAST_REACH = 0.05


def _compiled(signature: str) -> Callable[[_Function], _Function]:
    """Compile at import, so that no step waits for it."""
    signature = re.sub(r"\w+", lambda word: _ARRAYS.get(word[0], word[0]), signature)
    return compiled(signature, fastmath={"reassoc", "contract"}, nogil=True)


@_compiled("f8(row, vector)")
def _dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@_compiled("vector(rows, vector)")
def product(matrix: Matrix, vector: Vector) -> Vector:
    result = np.zeros(len(matrix))
    for i in range(len(vector)):
        if vector[i] != 0:
            for k in range(len(matrix)):
                result[k] = _dot(matrix[k], vector)
            break
    return result


@_compiled("void(matrix, vector, vector, f8, f8, f8, f8, matrix, matrix, matrix, matrix)")
def track(
    read: Matrix,
    by_vars: Vector,
    by_sun: Vector,
    attack: float,
    release: float,
    averaging: float,
    most_missed: float,
    level: Matrix,
    last: Matrix,
    jumps: Matrix,
    missed: Matrix,
) -> None:
    """Update, in place, each `level`: the reading with no vars and no sun, signed as an excess.

    A turn for the worse is followed at the rate `attack`, and one for the better at `release`.
    `jumps` is the mean square of the reading's change in one step, with no vars. A level that
    has missed more than `most_missed` readings is -inf, and so constrains nothing.
    """
    for side in range(2):
        sign = 1 - 2 * side
        for k in range(read.shape[1]):
            if np.isnan(read[side, k]):
                missed[side, k] += 1
                last[side, k] = np.nan
                if missed[side, k] > most_missed:
                    level[side, k] = -np.inf
                continue
            now = sign * (read[side, k] + by_vars[k])
            if not np.isnan(last[side, k]):
                jumps[side, k] += averaging * ((now - last[side, k]) ** 2 - jumps[side, k])
            last[side, k], missed[side, k] = now, 0
            now -= sign * by_sun[k]
            if np.isinf(level[side, k]):
                level[side, k] = now
            change = now - level[side, k]
            level[side, k] += change * (attack if change > 0 else release)


@_compiled("void(row, f8, vector, matrix, vector, vector)")
def _push(row: Vector, by: float, weight: Vector, room: Matrix, wish: Vector, kvar: Vector) -> None:
    for i in range(len(row)):
        wish[i] += by * weight[i] * row[i]
        kvar[i] = min(max(wish[i], -room[1, i]), room[0, i])


@_compiled("vector(rows, vector, vector, vector, matrix, matrix, matrix, matrix, matrix, i8)")
def least_vars(
    per_kvar: Matrix,
    curvature: Vector,
    base: Vector,
    weight: Vector,
    room: Matrix,
    excess: Matrix,
    softness: Matrix,
    most: Matrix,
    prices: Matrix,
    sweeps: int,
) -> Vector:
    """Minimise Σ (q - base)² / (2 weight) by coordinate ascent on the dual.

    The rows of `room` are the most that each q may absorb, and supply.
    Constraint (tier, k) is excess[tier, k] ∓ per_kvar[k] @ q ≤ 0: even tiers are upper limits,
    odd ones lower limits. It gives way by `softness` for each unit of its price, and without
    bound once the price is `most`. `prices` are the last step's, and are updated in place.
    `curvature[k]` is Σ weight per_kvar[k]², which makes each update an ascent.
    """
    tiers, rows = prices.shape
    wish, kvar = base.copy(), np.empty(len(base))
    for i in range(len(base)):
        kvar[i] = min(max(base[i], -room[1, i]), room[0, i])
    for k in range(rows):
        net = 0.0
        for tier in range(tiers):
            prices[tier, k] = min(prices[tier, k], most[tier, k])
            net += (1 - 2 * (tier % 2)) * prices[tier, k]
        if net != 0:
            _push(per_kvar[k], net, weight, room, wish, kvar)
    priced = np.ones(rows, dtype=np.bool_)
    whole = True
    for sweep in range(sweeps):
        largest = 0.0
        for k in range(rows):
            if not (whole or priced[k]):
                continue
            fall, net, priced[k] = _dot(per_kvar[k], kvar), 0.0, False
            for tier in range(tiers):
                sign, price, soft = 1 - 2 * (tier % 2), prices[tier, k], softness[tier, k]
                left = excess[tier, k] - sign * (fall + curvature[k] * net) - soft * price
                if price > 0 or left > 0:
                    new = min(max(price + left / (curvature[k] + soft), 0.0), most[tier, k])
                    prices[tier, k], net = new, net + sign * (new - price)
                    priced[k] |= new > 0
            if net != 0:
                _push(per_kvar[k], net, weight, room, wish, kvar)
                largest = max(largest, abs(net) * curvature[k])
        if largest < _TOLERANCE_PU and whole:
            break
        whole = largest < _TOLERANCE_PU or (sweep + 1) % _WHOLE_EVERY == 0
    return kvar


@_compiled("vector(rows, vector, vector, f8)")
def fair_levels(per_kw: Matrix, basis_kw: Vector, excess: Vector, lowest: float) -> Vector:
    """Return the share of its `basis_kw` by which each inverter is curtailed, max-min fairly.

    The zone that needs the largest share gets it from all its contributors alike: the inverters
    with an entry in its row. What other zones still need is shared out among the rest in the
    same way. A negative share, down to `lowest`, is room to grow. An excess of -inf needs nothing.
    """
    level, free_kw = np.full(len(basis_kw), lowest), basis_kw.copy()
    excess, cut_kw = excess.copy(), np.zeros(len(basis_kw))
    whole = product(per_kw, basis_kw)
    reach = whole.copy()
    for _ in range(_FAIR_ROUNDS):
        worst, needed = -1, lowest
        for k in range(len(excess)):
            if reach[k] <= _LEAST_REACH * whole[k] or excess[k] <= lowest * reach[k]:
                excess[k] = -np.inf
            elif excess[k] > needed * reach[k]:
                worst, needed = k, excess[k] / reach[k]
        if worst < 0:
            break
        for i in range(len(level)):
            cut_kw[i] = 0.0
            if per_kw[worst, i] > 0 and free_kw[i] > 0:
                level[i], cut_kw[i], free_kw[i] = needed, free_kw[i], 0.0
        for k in range(len(excess)):
            if excess[k] > -np.inf:
                settled = _dot(per_kw[k], cut_kw)
                excess[k] -= min(needed, 1.0) * settled
                reach[k] -= settled
    return level


@_compiled("vector(rows, vector, vector, vector, vector, vector, vector, f8, f8)")
def production_limits(
    per_kw: Matrix,
    excess: Vector,
    lasting: Vector,
    own_share: Vector,
    kw: Vector,
    dark_kw: Vector,
    cap_kw: Vector,
    sun: float,
    lowest: float,
) -> Vector:
    """Return each inverter's most kW. `excess` is overwritten; see `curtailment.Curtailment`."""
    for k in range(len(excess)):
        if excess[k] > lasting[k] * sun:
            excess[k] = -np.inf
        elif excess[k] < 0:
            excess[k] *= own_share[k]  # the sun comes out on the other inverters too
    basis_kw, max_kw = kw.copy(), cap_kw.copy()
    for i in range(len(kw)):
        basis_kw[i] += dark_kw[i]
    level = fair_levels(per_kw, basis_kw, excess, lowest)
    for i in range(len(kw)):
        if level[i] > lowest:
            max_kw[i] = min(max(kw[i] - level[i] * basis_kw[i], 0.0), cap_kw[i])
    return max_kw


@_compiled("matrix(matrix, matrix, vector, matrix)")
def excesses(level: Matrix, limit: Matrix, by_sun: Vector, relief: Matrix) -> Matrix:
    """Return each constraint's excess with no vars, with the zones' `relief` put back."""
    excess = np.empty(limit.shape)
    for tier in range(len(limit)):
        side = tier % 2
        for k in range(limit.shape[1]):
            excess[tier, k] = level[side, k] + (1 - 2 * side) * by_sun[k] - limit[tier, k]
            if k < relief.shape[1]:
                excess[tier, k] += (1 - 2 * side) * relief[side, k]
    return excess


@_compiled("void(matrix, matrix, matrix, matrix, f8, matrix)")
def price_taps(
    prices: Matrix,
    behind: Matrix,
    wear: Matrix,
    can_move: Matrix,
    release: float,
    most: Matrix,
) -> None:
    """Update the relays' columns of `most` in place; see `regulators.TapHolding`."""
    regulators, zones = behind.shape
    for r in range(regulators):
        up = 0.0
        for k in range(zones):
            up += behind[r, k] * (prices[0, k] - prices[1, k] + prices[2, k] - prices[3, k])
        for side in range(2):
            harm = (2 * side - 1) * up
            held = most[side, zones + r] * (1 - release) + 1e-30
            price = max(wear[side, r] + harm, held)
            most[side, zones + r] = price * can_move[side, r]
