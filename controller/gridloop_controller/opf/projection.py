"""Projection onto what the devices can do, alone and together with linear voltage limits."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from gridloop_controller.opf.problem import Controls
from gridloop_feeders.base.arrays import Phasors, Vector
from gridloop_feeders.base.compiling import compiled

SOFTNESS = 1e-8  # a limit gives way by this much for each unit of its multiplier


@compiled(error_model="numpy")
def nearest(wish: complex, low: complex, high: complex, rating: float) -> complex:
    """Return the point of the box and circle that is nearest to `wish`. The box has p ≤ 0."""
    p, q = min(max(wish.real, low.real), high.real), min(max(wish.imag, low.imag), high.imag)
    if p * p + q * q <= rating * rating:
        return complex(p, q)
    p = min(max(wish.real * rating / max(abs(wish), 1e-300), low.real), high.real)
    room = np.sqrt(max(rating * rating - p * p, 0.0))
    return complex(p, min(max(q, -room), room))


@compiled(error_model="numpy")
def _each_nearest(wish: Phasors, low: Phasors, high: Phasors, rating: Vector) -> Phasors:
    found = np.empty_like(wish)
    for device in range(len(wish)):
        found[device] = nearest(wish[device], low[device], high[device], rating[device])
    return found


def project(controls: Controls, wish: Phasors) -> Phasors:
    return _each_nearest(wish, controls.low, controls.high, controls.rating)


def project_within(
    controls: Controls, wish: Phasors, step: Vector, rows: Phasors, bound: Vector, price: Vector
) -> tuple[Phasors, Vector]:
    """Minimise Σ |x - wish|² / (2 step) over the controls, subject to Re(conj(rows) x) ≤ bound.

    There are few rows and many devices, so this is Newton's method on the rows' multipliers,
    which start at `price` and are returned. Rows in conflict are missed by least squares.
    """
    against = rows.conj()

    def at(price: Vector) -> tuple[Phasors, Phasors, Vector]:
        pushed = wish - step * (price @ rows)
        point = project(controls, pushed)
        return pushed, point, (against @ point).real - bound - SOFTNESS * price

    pushed, point, over = at(price)
    for _ in range(60):
        if np.abs(np.where(price > 0, over, np.maximum(over, 0))).max() < 1e-9:
            break
        # A device that sits in a corner of its set does not answer a small change of price.
        free_p, free_q = point.real == pushed.real, point.imag == pushed.imag
        inside_p = (controls.low.real < point.real) & (point.real < controls.high.real)
        on_circle = inside_p & ~free_p
        along = (against * 1j * point).real
        bend = on_circle / np.maximum(np.abs(point) * np.abs(pushed), 1e-300)
        curvature = SOFTNESS * np.eye(len(price))
        for part, weight in ((rows.real, free_p), (rows.imag, free_q), (along, bend)):
            curvature += (part * (weight * step)) @ part.T
        root = cholesky(curvature + np.diag(1e-12 * curvature.diagonal()), check_finite=False)
        target = root @ price + solve_triangular(root, over, trans="T", check_finite=False)
        move = nnls(root, target, maxiter=50 * len(price))[0] - price
        rise, short, long, share = over @ move, 0.0, 1.0, 1.0
        for _ in range(40):  # the dual is concave: look for where it stops rising
            pushed, point, over = at(price + share * move)
            slope = over @ move
            if abs(slope) <= 0.3 * rise or (slope > 0 and share == 1):
                break
            short, long = (share, long) if slope > 0 else (short, share)
            share = (short + long) / 2 if short else long / 8
        price = price + share * move
    return point, price
