from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.synthetic.demand import synthetic_load
from gridloop_feeders.synthetic.fleet import synthetic_history, synthetic_sessions
from gridloop_feeders.synthetic.weather import synthetic_sun

MIDNIGHT = datetime(2025, 6, 3, tzinfo=timezone(timedelta(hours=-7)))
DAY = Timeline(MIDNIGHT, 60, 1440)
MINUTES = np.arange(1440) * 60.0


def test_sun_and_load_keep_local_hours():
    clear, cloudy = (synthetic_sun(DAY, 1, sky).at(MINUTES)[:, 0] for sky in ("clear", "cloudy"))
    assert clear.argmax() == 750 and 0.95 < clear.max() <= 1
    assert not clear[:300].any() and not clear[1200:].any()
    assert (cloudy <= clear + 1e-9).all() and np.abs(np.diff(cloudy)).max() > 0.2
    load = synthetic_load(DAY, 1).at(MINUTES)[:, 0]
    assert 18 * 60 < load.argmax() < 21 * 60 and 0.3 < load.min() < load.max() <= 1


@pytest.mark.parametrize("make", [synthetic_load, lambda *a: synthetic_sun(*a, "cloudy")])
def test_a_day_is_the_same_in_any_run(make):
    longer = Timeline(MIDNIGHT - timedelta(hours=30), 5, 100_000)
    assert make(longer, 4).at(MINUTES + 30 * 3600) == pytest.approx(make(DAY, 4).at(MINUTES))
    assert make(DAY, 5).at(MINUTES) != pytest.approx(make(DAY, 4).at(MINUTES))


@pytest.mark.parametrize(("kind", "hour"), [("home", 18.3), ("workplace", 8.3)])
def test_sessions_can_be_met(kind, hour):
    cars = synthetic_sessions(Timeline(MIDNIGHT, 60, 3 * 1440), 2, 200, kind, np.array([3, 8]))
    fresh = cars.arrival_s > 0
    assert fresh.sum() == 600 and len(set(cars.ids)) == len(cars)
    assert (~fresh).sum() == (200 if kind == "home" else 0)
    assert set(cars.site) == {3, 8}
    assert (cars.energy_kwh < cars.max_kw * (cars.departure_s - cars.arrival_s) / 3600).all()
    for arrival_s in (cars.arrival_s[fresh] % 86400, synthetic_history(2, 200, kind)[0]):
        assert arrival_s.mean() / 3600 == pytest.approx(hour, abs=0.2)


def test_a_run_with_no_end_gets_finite_inputs():
    endless = Timeline(MIDNIGHT, 1, None)
    assert synthetic_load(endless, 0).period_s == 364 * 86400
    assert synthetic_sessions(endless, 0, 1000, "home", np.arange(5)).arrival_s.max() > 1e7
