import numpy as np
import pytest

from gridloop_controller.estimation.wls import REJECT_SIGMAS, LeastSquares


@pytest.mark.parametrize("seed", range(10))
def test_it_equals_least_squares_on_the_sound_readings(seed):
    rng = np.random.default_rng(seed)
    matrix, sigma = rng.normal(size=(30, 6)), rng.uniform(0.01, 0.1, 30)
    readings = matrix @ rng.normal(size=6) + sigma * rng.normal(size=30)
    usable = np.arange(30) >= seed
    readings[~usable] = np.nan
    readings[[12, 20]] += [5, -3]
    fit = LeastSquares(matrix, sigma, trusted=0).fit(readings, usable)
    assert sorted(fit.rejected) == [12, 20]
    usable[[12, 20]] = False
    stacked = np.vstack([(matrix / sigma[:, None])[usable], np.eye(6)])
    state, cost, *_ = np.linalg.lstsq(stacked, np.append((readings / sigma)[usable], np.zeros(6)))
    assert fit.state == pytest.approx(state, abs=1e-7)
    assert fit.explained == pytest.approx(matrix @ state, abs=1e-6)
    assert fit.cost == pytest.approx(cost[0] + 2 * REJECT_SIGMAS**2)
