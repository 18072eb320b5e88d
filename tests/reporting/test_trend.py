import numpy as np
import pytest

from gridloop.reporting.trend import Trend


@pytest.mark.parametrize("seed", range(5))
def test_bins_keep_the_extremes_and_means_of_their_samples(seed):
    rng = np.random.default_rng(seed)
    time_s, values = 0.02 * np.arange(5000), rng.normal(size=(5000, 2))
    values[rng.random(values.shape) < 0.1] = np.nan
    trend = Trend("ab", 0.02, capacity=100)
    for part in np.split(np.arange(5000), np.sort(rng.integers(0, 5000, 60))):
        trend.add(time_s[part], values[part])
    assert len(trend.window(0, np.inf, 10**6)) <= 200
    bins = trend.window(0, np.inf, 50)
    assert 25 <= len(bins) <= 51
    groups = np.split(values, time_s.searchsorted(bins.time_s[1:]))
    for kept, reduce in ((bins.low, np.nanmin), (bins.high, np.nanmax), (bins.mean, np.nanmean)):
        np.testing.assert_allclose(kept, [reduce(group, axis=0) for group in groups])


def test_the_newest_samples_stay_as_they_are():
    trend = Trend("a", 1, capacity=20, recent=30)
    for step in range(1000):
        trend.add(np.array([float(step)]), np.array([[step]]))
    assert trend.window(970, 999, 100).mean[:, 0].tolist() == list(range(970, 1000))
