"""Every planned mode, closed around the AC plant."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from gridloop_controller.base.interfaces import Foresight
from gridloop_controller.forecast.usual_day import UsualDayForecaster
from gridloop_controller.loads.dispatch import Dispatcher
from gridloop_controller.loads.planner import LoadPlanner
from gridloop_feeders.base.errors import InputError
from gridloop_feeders.model.trace import Trace
from support.street import Loop, at, battery, car, street, write_trace

PLANNED = ["static", "flatten", "distributed", "network"]


def random_cars(seed, count=12, **more):
    rng = np.random.default_rng(seed)
    come = rng.uniform(0, 4, count).round(3)
    stay = rng.uniform(0.05, 5.9 - come).round(3)
    kwh = rng.choice([0.05, 0.4, 0.8, 0.999], count) * 7.2 * stay
    return [car(*row, **more) for row in zip(kwh, come, come + stay, strict=True)]


def asked(cars):
    return np.array([each["energy_kwh"] for each in cars])


def test_uncontrolled_charges_at_full_rate_from_arrival(tmp_path):
    loop = street(tmp_path, [car(7.2, 1)], keys={"control.loads": "uncontrolled"}).run()
    np.testing.assert_allclose(loop.series("car_kw")[31:60], 7.2)
    assert loop.delivered_kwh == pytest.approx([7.2])


@pytest.mark.parametrize("mode", PLANNED)
def test_cars_fill_the_valley(tmp_path, mode):
    loop = street(tmp_path, [car(10, max_kw=22)] * 12, keys={"control.loads": mode}).run()
    charging_kw, head_kw = loop.series("car_kw"), loop.series("head_kw")
    assert loop.delivered_kwh == pytest.approx(10)
    assert charging_kw[5:30].max() < 1 and charging_kw[150:].max() < 1
    assert np.ptp(head_kw[60:120].reshape(-1, 10).mean(axis=1)) < 8  # the base moves by 27 kW


@pytest.mark.parametrize("mode", PLANNED)
@pytest.mark.parametrize(("step", "min_kw"), [("47s", 1.4), ("7min", 0), ("15min", 1.4)])
def test_every_feasible_car_is_served(tmp_path, mode, step, min_kw):
    cars = random_cars(len(step) + len(mode), min_kw=min_kw)
    loop = street(tmp_path, cars, keys={"control.loads": mode, "time.step": step}).run()
    # The plant seats a car at the first step after its arrival.
    sessions, step_s = loop.case.world.sessions, loop.grid.timeline.step_s
    seated_s = np.ceil(sessions.arrival_s / step_s) * step_s
    possible = np.clip((sessions.departure_s - seated_s) * 7.2 / 3600, 0, sessions.energy_kwh)
    np.testing.assert_allclose(np.sort(loop.delivered_kwh), np.sort(possible), atol=1e-6)


def test_no_setpoint_lies_below_the_minimum_rate(tmp_path):
    loop = street(tmp_path, [car(2, min_kw=1.4)] * 30, load=[0.5] * 7)
    for _ in range(180):
        loop.step()
        kw = loop.control.step(loop.states[-1])[0]
        assert ((kw == 0) | (kw >= 1.4)).all()
    assert loop.delivered_kwh == pytest.approx(2)
    assert np.percentile(loop.series("car_kw"), [10, 90]) == pytest.approx(10, abs=3)


def test_an_impossible_request_gets_the_most_and_is_reported(tmp_path):
    loop = street(tmp_path, [car(30, 1, 3), car(12)]).run()
    assert loop.delivered_kwh == pytest.approx([14.4, 12])
    assert "15.6 kWh" in loop.alarms["impossible_request"]


def test_an_early_departure_harms_nobody(tmp_path):
    loop = street(tmp_path, [car(20, unplug=at(2.55)), car(20)]).run()
    assert loop.delivered_kwh[0] < 20
    assert loop.delivered_kwh[1] == pytest.approx(20)


def test_a_car_that_draws_less_is_given_longer(tmp_path):
    loop = street(tmp_path, [car(10, draw_kw=3)]).run()
    assert loop.delivered_kwh == pytest.approx([10])


def test_finish_early(tmp_path):
    loop = street(tmp_path, [car(5, 0, 3)], keys={"control.plan.finish_early": "1h"}).run(2)
    assert loop.delivered_kwh == pytest.approx([5])


@pytest.mark.parametrize("mode", ["flatten", "network"])
def test_the_last_plan_goes_on_when_solves_fail(tmp_path, mode, monkeypatch):
    cars = [car(12)] * 3 + [car(3, 2, 4)]
    loop = street(tmp_path, cars, keys={"control.loads": mode}).run(0.5)
    monkeypatch.setattr(type(loop.control.planner), "__call__", lambda *_: 1 / 0)
    loop.run(may_fail=True)
    assert loop.engine.cycles[0].counts.failed > 0
    assert loop.delivered_kwh == pytest.approx(asked(cars))
    assert loop.series("car_kw")[75:105].sum() > 5 * loop.series("car_kw")[15:45].sum()


def test_restarts_and_skipped_steps_lose_nothing(tmp_path):
    cars, rng = [car(15, 0, 2.5 + i / 3) for i in range(6)], np.random.default_rng(0)
    loop = street(tmp_path, cars, keys={"time.step": "20s", "control.loads": "network"})
    for step in range(loop.grid.timeline.steps):
        if step % 400 == 399:
            loop.restart()
        loop.step(answer=step % 2 or rng.random() < 0.5)
    assert loop.delivered_kwh == pytest.approx(15)


@pytest.mark.parametrize("mode", ["flatten", "network"])
def test_changing_the_future_changes_nothing_before_it(tmp_path, mode):
    keys = {"control.loads": mode, "load.forecast": None, "time.start": at(-10)}
    keys |= {"solar.penetration": 0.5, "solar.trace.synthetic": "cloudy"}
    keys |= {"load.trace": {"synthetic": "residential"}, "ev.sessions": None, "time.duration": "4h"}
    keys |= {"ev.synthetic": {"count": 60, "kind": "workplace"}}
    first = street(tmp_path, [car()], [battery()], rating=30, keys=keys).run()
    world, time_s, split_s = first.case.world, np.arange(0, 14401, 120.0), 7200
    later = (time_s > split_s)[:, None]
    sessions = world.sessions
    changed = replace(
        world,
        load=Trace(time_s, world.load.at(time_s) * (1 + 0.3 * later)),
        solar=Trace(time_s, world.solar.at(time_s) * (1 - 0.8 * later)),
        sessions=replace(
            sessions, energy_kwh=sessions.energy_kwh / (1 + (sessions.arrival_s > 7200))
        ),
    )
    second = Loop(replace(first.case, world=changed)).run()
    for field in ("car_kw", "battery_kw"):
        np.testing.assert_array_equal(first.series(field)[:62], second.series(field)[:62])
    assert first.series("car_kw")[:62].any()
    assert not np.allclose(first.series("car_kw")[62:], second.series("car_kw")[62:])


@pytest.mark.parametrize("mode", ["flatten", "network"])
def test_tracks_a_target(tmp_path, mode):
    target_kw = [215, 215, 245, 215, 215, 215, 215]
    target = write_trace(tmp_path / "target.csv", target_kw) | {"unit": "kW"}
    keys = {"control.loads": mode, "load.target": target}
    loop = street(tmp_path, [car(14)] * 6, load=[0.5] * 7, keys=keys).run()
    wanted_kw = np.interp(np.arange(180) / 30, range(7), target_kw)
    error_kw = (loop.series("head_kw") - wanted_kw).reshape(-1, 10).mean(axis=1)
    assert np.abs(error_kw[1:-1]).max() < 3


def test_feedback_answers_what_the_forecast_missed(tmp_path):
    steady = write_trace(tmp_path / "steady.csv", [0.5] * 7)

    def spread_kw(feedback):
        keys = {
            "control.plan.feedback": feedback,
            "control.plan.slot": "1h",
            "load.forecast": steady,
        }
        wavy = [0.5, 0.53, 0.56, 0.5, 0.44, 0.47, 0.5]
        loop = street(tmp_path, [car(20)] * 10, load=wavy, keys=keys).run()
        return loop.series("head_kw")[30:120].reshape(3, -1).std(axis=1).mean()

    assert spread_kw(True) < 0.7 * spread_kw(False)


def test_a_shrinking_horizon_ends_with_the_run(tmp_path):
    loop = street(tmp_path, [car()], keys={"control.plan.shrinking": True}).run(4.1)
    assert loop.control.outlook().time_s[[0, -1]] == pytest.approx([4 * 3600, 6 * 3600 - 1200])
    assert loop.run().delivered_kwh == pytest.approx([12])


@pytest.mark.parametrize("mode", PLANNED)
def test_planners_requests_and_plans_cross_processes(tmp_path, mode):
    def sent(thing):
        return pickle.loads(pickle.dumps(thing))

    loop = street(tmp_path, [car()] * 8, rating=25, keys={"control.loads": mode})
    loop.step(answer=False)
    request = loop.control.request(loop.states[0], 120)
    copy = sent(loop.control.planner)
    copy.warm_up()
    plan = sent(copy(sent(request)))
    np.testing.assert_array_equal(plan.car_kw, loop.control.planner(request).car_kw)


@pytest.mark.parametrize(
    ("key", "value"),
    [("plan.slot", "7h"), ("plan.slot", "1s"), ("network.head_limit_kw", -1), ("plan.rounds", 0)],
)
def test_bad_settings_are_refused(tmp_path, key, value):
    with pytest.raises(InputError, match=key.split(".")[1]):
        street(tmp_path, keys={f"control.{key}": value})


@pytest.mark.parametrize("mode", PLANNED)
def test_a_feeder_with_nothing_to_schedule(tmp_path, mode):
    outlook = street(tmp_path, keys={"control.loads": mode}).run(1).control.outlook()
    np.testing.assert_array_equal(outlook.plan_kw, outlook.forecast_kw)


def test_a_method_is_given_the_load_that_was_seen_and_the_cars_that_are_expected(tmp_path):
    loop = street(tmp_path, [car()], load=[0.5] * 7, keys={"control.loads": "uncontrolled"})
    loop.step()
    grid, settings, (state,) = loop.grid, loop.case.scenario.control.plan, loop.states
    at_23 = np.array([[23 * 3600.0], [7200], [10]])  # three hours into the run
    past = dict(zip(("history_arrival_s", "history_stay_s", "history_kwh"), at_23, strict=True))
    known = Foresight(**past, history_days=1)
    forecaster = UsualDayForecaster(grid, known)
    planner = LoadPlanner(grid, settings, known, forecaster, method=lambda horizon: horizon)
    dispatcher = Dispatcher(grid, settings, planner)
    horizon = planner(dispatcher.request(state, 0.0))
    assert horizon.load_kw[0] == pytest.approx(205, rel=0.02)  # the model has twice that
    expected, slot_h = horizon.expected, horizon.slot_s / 3600
    assert expected.start * slot_h == pytest.approx([3.5], abs=0.1)  # the middle of its hour
    assert expected.energy * slot_h == pytest.approx([10])
