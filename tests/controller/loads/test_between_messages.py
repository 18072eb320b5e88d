"""What cars draw before the controller has heard of them, between messages, and at a new plan."""

import numpy as np
import pytest

from support.street import at, battery, car, street, write_table, write_trace


def test_a_new_cars_first_step_obeys_the_limits(tmp_path):
    cars = [car(30, max_kw=22)] + [car(6, come=1, go=1.6, max_kw=22)] * 3
    loop = street(tmp_path, cars, load=[0.5] * 7, rating=25, keys={"control.loads": "network"})
    loop.run(1.2)
    arrival = np.flatnonzero([len(state.cars) == 4 for state in loop.states])[0]
    assert loop.street_kw[2:].max() < 25.5
    assert loop.street_kw[arrival] > 24


def test_a_plan_is_adopted_by_a_ramp(tmp_path):
    def largest_move_kw(ramp):
        keys = {"control.loads": "network", "time.step": "1s", "control.plan.ramp": ramp}
        loop = street(tmp_path, [car(20)] * 20, [battery()], keys=keys).run(1 / 60)
        kw = loop.series("car_kw") + loop.series("battery_kw")
        return np.abs(np.diff(kw)).max(), kw[-1]

    (ramped_kw, end_kw), (sudden_kw, same_kw) = largest_move_kw("30s"), largest_move_kw("0s")
    assert sudden_kw > 60 and ramped_kw < sudden_kw / 20
    assert end_kw == pytest.approx(same_kw, abs=3)


def test_cars_answer_a_sudden_load_by_degrees(tmp_path):
    rows = [{"time": at(s / 3600), "value": x} for s, x in ((0, 0.5), (100, 0.5), (101, 1.5))]
    jump = {"load.trace.file": write_table(tmp_path / "jump.csv", rows)}

    def largest_move_kw(ramp):
        keys = {"time.step": "1s", "control.plan.ramp": ramp} | jump
        loop = street(tmp_path, [car(20, max_kw=22)] * 40, load=[0.5] * 7, keys=keys)
        kw = loop.run(0.05).series("car_kw")
        return np.abs(np.diff(kw[60:])).max(), kw[-1]

    (ramped_kw, end_kw), (sudden_kw, same_kw) = largest_move_kw("30s"), largest_move_kw("0s")
    assert sudden_kw > 40 and ramped_kw < 1.1 * 410 / 30  # the feeder's load in a ramp's time
    assert end_kw == pytest.approx(same_kw, abs=3)


@pytest.mark.parametrize("mode", ["flatten", "network"])
def test_loads_follow_a_schedule_between_messages(tmp_path, mode):
    keys = {"control.loads": mode, "control.plan.feedback": False, "control.plan.shrinking": True}
    cars = [car(10, max_kw=22)] * 12
    each_step = street(tmp_path, cars, keys=keys).run()
    hourly = street(tmp_path, cars, keys=keys | {"control.interval": "1h"}).run()
    assert hourly.delivered_kwh == pytest.approx(10)
    assert len(np.unique(hourly.series("car_kw")[61:90].round())) >= 3
    assert hourly.series("head_kw")[61:].std() < 1.1 * each_step.series("head_kw")[61:].std()


def test_no_shortage_is_raised_for_a_shortfall_that_was_only_forecast(tmp_path):
    gloomy = write_trace(tmp_path / "gloomy.csv", [0.2, 0.2, 2, 2, 2, 2, 2])
    keys = {"control.loads": "network", "load.forecast": gloomy}
    loop = street(tmp_path, [car(30, max_kw=22)] * 3, load=[0.2] * 7, rating=22, keys=keys)
    assert loop.run(0.5).control.status().figures["rationed_kwh"] > 5
    assert loop.run().delivered_kwh == pytest.approx(30)
    assert "shortage" not in loop.alarms
