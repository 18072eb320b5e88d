from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from gridloop_controller.forecast.windows import Windows, project, water_fill
from gridloop_controller.loads.distributed import negotiate
from gridloop_controller.loads.flatten import flatten

SLOTS = 24
NOBODY = Windows(*np.zeros((4, 0)))


def problem(seed, count=20):
    """Return a base load, cars that are there, and cohorts still to come."""
    rng = np.random.default_rng(seed)
    base = 100 + 30 * np.cos(np.arange(SLOTS) / 4) + rng.normal(0, 3, SLOTS)
    start = np.append(np.zeros(count), rng.uniform(1, 12, 4))
    end, rate = rng.uniform(start + 1, SLOTS), rng.choice([3.3, 7.2], count + 4)
    loads = Windows(start, end, rng.uniform(0, 0.7, count + 4) * rate * (end - start), rate)
    return base, loads[start == 0], loads[start > 0]


def optimum(base, *fleets):
    caps = np.vstack([fleet.caps_kw(SLOTS) for fleet in fleets])
    power = cp.Variable(caps.shape, nonneg=True)
    energy = np.concatenate([fleet.energy for fleet in fleets])
    total = base + cp.sum(power, axis=0)
    cp.Problem(
        cp.Minimize(cp.sum_squares(total - 100)), [power <= caps, cp.sum(power, axis=1) == energy]
    ).solve(cp.CLARABEL)
    return total.value


def totals(base, cars, expected, count, delay=0):
    rounds = negotiate(base, cars, expected, np.zeros((len(cars), SLOTS)), delay)
    return [each.signal_kw * len(cars) for each in islice(rounds, count)]


@pytest.mark.parametrize("seed", range(3))
def test_every_round_is_flatter_and_the_limit_is_optimal(seed):
    base, cars, expected = problem(seed)
    rounds = totals(base, cars, expected, 400)
    assert (np.diff(np.var(rounds, axis=1)) < 1e-7).all()
    np.testing.assert_allclose(rounds[-1], optimum(base, cars, expected), atol=0.02)


def test_converges_under_delay():
    base, cars, _ = problem(5)
    np.testing.assert_allclose(
        totals(base, cars, NOBODY, 1200, 3)[-1], optimum(base, cars), atol=0.05
    )


def test_like_cars_need_one_round():
    """Gan, section 2.4."""
    base, cars = problem(0)[0], Windows(*np.tile([[0], [SLOTS], [20], [3.3]], 15))
    np.testing.assert_allclose(totals(base, cars, NOBODY, 1)[0], optimum(base, cars), atol=1e-3)


def test_a_warm_start_at_the_optimum_stays_there():
    base, cars, _ = problem(1)
    schedule = flatten(base, cars, NOBODY)[0]
    np.testing.assert_allclose(
        next(negotiate(base, cars, NOBODY, schedule)).schedule_kw, schedule, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(5))
def test_flatten_with_a_pseudo_load_is_near_the_joint_optimum(seed):
    base, cars, expected = problem(seed)
    _, cars_kw, pseudo_kw = flatten(base, cars, expected)
    best = optimum(base, cars, expected)
    assert (base + cars_kw + pseudo_kw.sum(axis=0)).var() == pytest.approx(best.var(), rel=0.01)


def test_the_two_projections_agree():
    rng = np.random.default_rng(0)
    wish, caps = rng.normal(0, 5, (200, 9)).round(), rng.choice([0, 1, 7.0], (200, 9))
    energy = caps.sum(axis=1) * rng.choice([0, 0.3, 0.5, 1], 200)
    exact = [water_fill(-w, cap, e) for w, cap, e in zip(wish, caps, energy, strict=True)]
    np.testing.assert_allclose(project(wish, caps, energy), exact, atol=1e-6)
    np.testing.assert_allclose(np.sum(exact, axis=1), energy, atol=1e-9)
