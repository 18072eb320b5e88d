"""Monte Carlo runs against the closed forms of Gan (2015), section 3.3."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from gridloop_controller.forecast.windows import Windows
from gridloop_controller.loads.flatten import flatten

T, RUNS, SIGMA, MEAN = 8, 400, 1.0, 100.0
FILTERS = {"flat": 1.0 * (np.arange(T) < 3), "decaying": 0.7 ** np.arange(T)}  # Examples 3.1, 3.2
USUAL_BASE = 50 + 5 * np.sin(np.arange(T))


def unbounded(start, end, energy):
    return Windows(*np.array([[start], [end], [energy], [1e4]], float))


def real_time(response, errors, arrivals, mean):
    """Algorithm 2 with a shrinking horizon. Return the load in each slot."""
    total, owed = np.zeros(T), 0.0
    for t in range(T):
        forecast = (USUAL_BASE + response[:, : t + 1] @ errors[: t + 1])[t:]
        owed += arrivals[t]
        to_come = unbounded(1, T - t, mean * (T - t - 1))
        kw = flatten(forecast, unbounded(0, T - t, owed), to_come, listed=1)[0][0, 0]
        total[t], owed = forecast[0] + kw, owed - kw
    return total


def assert_mean(samples, expected):
    error = np.std(samples) / np.sqrt(len(samples))
    assert error < 0.06 * expected
    assert np.mean(samples) == pytest.approx(expected, abs=3 * error)


@pytest.mark.parametrize(("name", "spread"), [("flat", 0.0), ("decaying", 2.0)])
def test_theorem_3_3(name, spread):
    rng, f, t = np.random.default_rng(1), FILTERS[name], np.arange(T)
    response, ahead = np.tril(toeplitz(f)), 200 * (t == 0)  # a backlog, so that valleys can fill
    variances = [
        real_time(
            response, rng.normal(0, SIGMA, T), rng.normal(MEAN, spread, T) + ahead, MEAN
        ).var()
        for _ in range(RUNS)
    ]
    by_arrivals = spread**2 / T * np.sum(1 / np.arange(2, T + 1))
    by_base = SIGMA**2 / T**2 * np.sum(f.cumsum() ** 2 * (T - t - 1) / (t + 1))
    assert_mean(variances, by_arrivals + by_base)


@pytest.mark.parametrize("name", FILTERS)
def test_lemma_3_8(name):
    rng, f, t = np.random.default_rng(2), FILTERS[name], np.arange(T)
    planned = flatten(USUAL_BASE, unbounded(0, T, T * MEAN), Windows(*np.zeros((4, 0))))[1]
    errors = rng.normal(0, SIGMA, (4000, T)) @ np.triu(toeplitz(f))
    expected = SIGMA**2 / T**2 * np.sum(T * (T - t) * f**2 - f.cumsum() ** 2)
    assert_mean((USUAL_BASE + planned + errors).var(axis=1), expected)
