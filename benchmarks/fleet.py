"""`schedule_fleet` beside sparse cvxpy with Clarabel, on synthetic fleets over 144 slots.

Times are CPU seconds, and include every vehicle's first setpoint.
"""

import resource
import sys
import time

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from gridloop import schedule_fleet

SLOTS, SLOT_HOURS = 144, 1 / 6
SPEED_UPS = {1_000: 10, 10_000: 200}


def fleet(count: int) -> tuple[np.ndarray, ...]:
    """Return a base load, and vehicles' energy, rate and slots left."""
    rng = np.random.default_rng(count)
    base = count * (3 + np.cos(2 * np.pi * np.arange(SLOTS) / SLOTS) + rng.normal(0, 0.1, SLOTS))
    rate, left = rng.choice([3.3, 6.6, 11, 22], count), rng.integers(6, SLOTS + 1, count)
    return base, np.minimum(rng.uniform(2, 40, count), 0.9 * rate * left * SLOT_HOURS), rate, left


def ours(*problem: np.ndarray) -> tuple[float, float]:
    """Return the median time of five plans, and the variance."""
    seconds = []
    for _ in range(5):
        start = time.process_time()
        variance = schedule_fleet(*problem, SLOT_HOURS).total_kw.var()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), variance


def theirs(
    base: np.ndarray, energy: np.ndarray, rate: np.ndarray, left: np.ndarray
) -> tuple[float, float]:
    import cvxpy as cp

    start = time.process_time()
    vehicle, slot = np.nonzero(np.arange(SLOTS) < left[:, None])
    ones, entry = np.ones(len(slot)), np.arange(len(slot))
    by_slot = sparse.csr_array((ones, (slot, entry)), shape=(SLOTS, len(slot)))
    by_vehicle = sparse.csr_array((ones, (vehicle, entry)))
    kw = cp.Variable(len(slot), nonneg=True)
    uneven = base + by_slot @ kw - (base.sum() + energy.sum() / SLOT_HOURS) / SLOTS
    limits = [kw <= rate[vehicle], by_vehicle @ kw == energy / SLOT_HOURS]
    cp.Problem(cp.Minimize(cp.sum_squares(uneven) / len(rate)), limits).solve(cp.CLARABEL)
    return time.process_time() - start, uneven.value.var()


def main() -> None:
    seconds, _ = ours(*fleet(1_000_000))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(f"1,000,000 vehicles: {seconds:.3f} s (target 0.5), {gigabytes:.2f} GB in all (target 1)")
    for count, target in SPEED_UPS.items():
        (fast, variance), (slow, reference) = ours(*fleet(count)), theirs(*fleet(count))
        print(
            f"{count:,} vehicles: {fast * 1e3:.1f} ms against {slow:.1f} s, "
            f"{slow / fast:,.0f} times faster (target {target}); "
            f"variances differ by {abs(variance / reference - 1):.0e}"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
