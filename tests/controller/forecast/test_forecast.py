from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pvlib
import pytest

from gridloop_controller.base.interfaces import Foresight
from gridloop_controller.forecast.arrivals import Arrivals
from gridloop_controller.forecast.usual_day import DAY_S, RecentDays, UsualDayForecaster, clear_sky
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace
from support.street import street

DAY = np.arange(0, DAY_S, 600)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """A feeder with 410 kW of solar, in a run that starts at 20:00."""
    keys = {"solar.penetration": 1, "solar.trace.synthetic": "clear"}
    return street(tmp_path_factory.mktemp("street"), keys=keys).grid


@pytest.mark.parametrize(
    ("start", "latitude", "longitude"),
    [("2024-06-20T00:00+02:00", 52.5, 13.4), ("2024-07-10T03:00+10:00", -33.9, 151.2)],
)
def test_clear_sky_follows_pvlibs_sun(start, latitude, longitude):
    start = datetime.fromisoformat(start)
    times = pd.Timestamp(start) + pd.to_timedelta(DAY, unit="s")
    elevation = pvlib.solarposition.get_solarposition(times, latitude, longitude).elevation
    sine = np.maximum(np.sin(np.radians(elevation.to_numpy())), 0)
    shape = clear_sky(Timeline(start, 600, None), DAY, latitude, longitude)
    np.testing.assert_allclose(shape, sine / sine.max(), atol=0.04)


def test_a_repeating_day_is_learned(grid):
    def load_kw(time_s):
        return 300 + 100 * np.sin(4 * np.pi * time_s / DAY_S)

    def solar_kw(time_s):
        return 400 * np.maximum(np.sin(2 * np.pi * (time_s / DAY_S - 0.5)), 0)

    forecaster, past = (
        UsualDayForecaster(grid, Foresight()),
        np.arange(0, 8 * DAY_S, 120),
    )
    forecaster.observe(past, load_kw(past), solar_kw(past))
    np.testing.assert_allclose(forecaster.load_kw(8 * DAY_S + DAY), load_kw(DAY), atol=2)
    np.testing.assert_allclose(forecaster.solar_kw(8 * DAY_S + DAY), solar_kw(DAY), atol=30)


def test_the_present_error_of_a_users_forecast_fades(grid):
    forecaster = UsualDayForecaster(grid, Foresight(load=Trace.constant(1)))
    forecaster.observe(np.array([0.0, 30]), np.array([450, np.nan]), np.zeros(2))
    assert forecaster.load_kw(DAY)[[0, -1]] == pytest.approx([450, 410], abs=0.5)


def test_history_stops_growing():
    history = RecentDays()
    for day in range(20):
        history.add(day * DAY_S + DAY, np.ones(len(DAY)))
    assert len(history.time_s) < 8 * len(DAY)


def morning_cohort(arrivals, start_s):
    """Return the hours from `start_s` at which the one cohort comes and goes, and its kWh."""
    cohorts = arrivals.expected(start_s, 600, 144)
    assert len(cohorts) == 1
    return np.concatenate([cohorts.start, cohorts.end, cohorts.energy]) / 6


def test_the_pseudo_load_has_historys_windows_and_the_expected_energy(grid):
    past = {"history_arrival_s": np.full(4, 8.5 * 3600), "history_stay_s": np.full(4, 6 * 3600.0)}
    known = Foresight(**past, history_kwh=np.full(4, 10.0), history_days=2)
    assert morning_cohort(Arrivals(grid, known), 0) == pytest.approx([12.5, 18.5, 20])
    known = replace(known, expected_kwh_per_day=500)
    assert morning_cohort(Arrivals(grid, known), 0) == pytest.approx([12.5, 18.5, 500])


def test_with_no_history_the_pseudo_load_is_learned(grid):
    arrivals = Arrivals(grid, Foresight())
    arrivals.observe(Plugged(*np.zeros((7, 0))), 0)
    assert not len(arrivals.expected(0, 600, 144))
    for day in range(3):
        come_s = day * DAY_S + 12.5 * 3600
        cars = Plugged(*np.array([[day], [0], [come_s], [come_s + 6 * 3600], [30], [7], [0]]))
        arrivals.observe(cars, come_s + 600)
        arrivals.observe(cars, come_s + 1200)
    assert morning_cohort(arrivals, 3 * DAY_S) == pytest.approx([12.5, 18.5, 30])
