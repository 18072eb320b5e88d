import cvxpy as cp
import numpy as np
import pytest

from gridloop_controller.loads.fleet import schedule_fleet

HOURS = 0.25


def random_fleet(seed):
    """Return a fleet; the seed also picks among ties, zeros, tight and impossible requests."""
    rng = np.random.default_rng(seed)
    slots, count = rng.choice([1, 2, 7, 24, 48]), rng.choice([1, 2, 9, 40])
    base = rng.normal(0, rng.choice([1, 10, 100]), slots) + rng.choice([-50, 0, 500])
    rate = rng.choice([0, 1.4, 3.3, 7.2, 50], count)
    left = rng.uniform(0, slots, count)
    full = rng.uniform(0, 1, count)
    if seed % 2:
        left = left.round()
    if seed % 3 == 0:
        full = rng.choice([0, 0.5, 1, 1.5], count)
    if seed % 5 == 0:
        base = np.round(base, -1)
    if seed % 7 == 0:
        rate[:], left[:], full[:] = 7.2, left[0], full[0]
    return base, full * rate * left * HOURS, rate, left


def caps(rate, left, slots):
    return rate[:, None] * np.clip(left[:, None] - np.arange(slots), 0, 1)


@pytest.mark.parametrize("seed", range(70))
def test_variance_matches_cvxpy(seed):
    base, energy, rate, left = random_fleet(seed)
    cap = caps(rate, left, len(base))
    power = cp.Variable(cap.shape, nonneg=True)
    served = np.minimum(energy / HOURS, cap.sum(axis=1))
    total = base + cp.sum(power, axis=0)
    cp.Problem(
        cp.Minimize(cp.sum_squares(total - base.mean() - served.sum() / len(base))),
        [power <= cap, cp.sum(power, axis=1) == served],
    ).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    plan = schedule_fleet(base, energy, rate, left, HOURS)
    assert plan.total_kw.var() == pytest.approx(total.value.var(), rel=1e-6, abs=1e-8)


def test_every_vehicle_is_feasible_and_they_add_up():
    for seed in range(300):
        base, energy, rate, left = random_fleet(seed)
        plan = schedule_fleet(base, energy, rate, left, HOURS)
        schedule, cap = plan.schedule_kw(), caps(rate, left, len(base))
        assert (schedule >= -1e-9).all() and (schedule <= cap + 1e-9).all()
        served = np.minimum(energy, cap.sum(axis=1) * HOURS)
        np.testing.assert_allclose(schedule.sum(axis=1) * HOURS, served, atol=1e-8)
        np.testing.assert_allclose(plan.short_kwh, energy - served, atol=1e-8)
        np.testing.assert_allclose(base + schedule.sum(axis=0), plan.total_kw, atol=1e-7)
        np.testing.assert_array_equal(schedule[:, 0], plan.now_kw)


def test_one_vehicles_schedule_is_its_row():
    plan = schedule_fleet([5, 1, 3, 0], [2, 3, 1], 2, [2, 4, 3.5], 1)
    np.testing.assert_array_equal(plan.schedule_kw(1), plan.schedule_kw()[1])
    np.testing.assert_array_equal(plan.schedule_kw([2, 0]), plan.schedule_kw()[[2, 0]])


def test_tracks_a_target():
    plan = schedule_fleet([1, 1, 1], [6], 5, 3, 1, target_kw=[2, 4, 3])
    np.testing.assert_allclose(plan.total_kw, [2, 4, 3])


def test_no_vehicles():
    plan = schedule_fleet([3, 1], [], [], [], 1)
    assert plan.total_kw.tolist() == [3, 1]
    assert plan.schedule_kw().shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"base_kw": []}, "one value for each slot"),
        ({"base_kw": [1, np.nan]}, r"base_kw\[1\] is nan"),
        ({"energy_kwh": [1, -2]}, r"energy_kwh\[1\] is -2"),
        ({"energy_kwh": [[1, 2]]}, "one dimension"),
        ({"max_kw": [1, 2, 3]}, "3 values, but there are 2 vehicles"),
        ({"slots_left": ["soon", 1]}, "slots_left must hold numbers"),
        ({"slot_hours": 0}, "one positive number"),
        ({"target_kw": [1]}, "1 values, but there are 2 slots"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"base_kw": [1, 2], "energy_kwh": [1, 1], "max_kw": 3, "slots_left": 2, "slot_hours": 1}
    with pytest.raises(ValueError, match=message):
        schedule_fleet(**good | change)
