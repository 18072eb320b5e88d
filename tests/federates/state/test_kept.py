"""What one run leaves, as the next finds it hours later."""

from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from gridloop.scenario.project import load_setup
from gridloop_controller.base.events import Event
from gridloop_controller.engine.engine import Engine
from gridloop_controller.forecast.arrivals import Arrivals
from gridloop_controller.forecast.usual_day import DAY_S, UsualDayForecaster
from gridloop_federates.messages import command_log
from gridloop_federates.state.feeder_state import FeederState
from gridloop_federates.state.forecasts import KeptForecasts, as_recorded
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.plant.interface import Outside
from support.loop import lab
from support.scenarios import refusal

HOUR_S = 3600.0
NO_CARS = Plugged(*np.zeros((7, 0)))


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    """The lab, which starts at noon."""
    return load_setup(lab(tmp_path_factory.mktemp("lab")))


@pytest.fixture(scope="module")
def first_step(setup):
    return setup.feeder.plant.build().step(0, Outside()).state


def feeder_state(setup, folder, hours, chargers=(), **edits):
    layout = setup.controller.layout
    layout = msgspec.structs.replace(layout, start=layout.start + timedelta(hours=hours))
    scenario = setup.feeder.orders_replace | {k.replace("_", ".", 1): v for k, v in edits.items()}
    return FeederState(folder, layout, scenario, chargers)


def give(setup, folder, *commands):
    state = feeder_state(setup, folder, 0)
    state.orders.save([Event(10, 600.0, "command", "", {"command": each}) for each in commands])
    state.close()


def found(setup, folder, hours, **edits):
    """Return the orders that stand, and the notes."""
    (state := feeder_state(setup, folder, hours, **edits)).close()
    events = state.restored
    orders = [event.data["command"] for event in events if event.kind == "command"]
    return orders, " ".join(event.text for event in events if event.kind != "command")


def hold(device, hours):
    return {"action": "override", "device": device, "duration_s": hours * HOUR_S, "kw": 5.0}


def test_an_override_runs_out_when_it_would_have(setup, tmp_path):
    give(setup, tmp_path, hold("store", 3), hold("van", 1), hold("sold", 3))
    (order,), notes = found(setup, tmp_path, 2)
    assert (order["device"], order["duration_s"]) == ("store", HOUR_S + 600)
    assert "ran out meanwhile: van" in notes and "no longer has that device: sold" in notes
    (order,), notes = found(setup, tmp_path, 3)
    assert order["duration_s"] == 600 and not notes
    assert found(setup, tmp_path, 4)[0] == []


def test_an_edit_to_the_scenario_wins_over_an_order(setup, tmp_path):
    orders = [
        {"action": "mode", "loads": "static", "voltage": None},
        {"action": "mode", "loads": None, "voltage": "off"},
        {"action": "limits", "low_pu": 0.97, "high_pu": 1.03},
        {"action": "safe_state", "on": True},
    ]
    for edit, left in (
        ({}, [0, 1, 2, 3]),
        ({"control_loads": "network"}, [1, 2, 3]),
        ({"control_voltage": "local"}, [0, 2, 3]),
        ({"feeder_voltage_limits_pu": (0.9, 1.1)}, [0, 1, 3]),
        ({"control_shadow": True}, [3]),
    ):
        give(setup, tmp_path, hold("store", 9), *orders)
        standing, notes = found(setup, tmp_path, 1, **edit)
        assert standing == [orders[index] for index in left]
        assert notes.count("has changed") == len(orders) - len(left)


def test_a_chargers_override_waits_for_its_car_and_a_refusal_is_told(setup, first_step):
    engine = Engine(setup.controller.control)
    engine.latest = first_step
    orders = [hold("car", 1), hold("store", 1) | {"kw": 999.0}]
    command_log.obey_again(engine, [Event(0, 0.0, "command", "", {"command": c}) for c in orders])
    assert list(engine.overrides.holds) == ["car"]
    assert [event.kind for event in engine.events] == ["command_refused"]


def test_a_session_goes_on_until_its_departure(setup, first_step, tmp_path):
    van = [setup.controller.layout.chargers.ids.index("van")]  # it leaves at 15:00
    for hours, chargers, words, back in (
        (1, van, "goes on", [(2 * HOUR_S, 33.0, 50.0)]),
        (3, van, "has ended meanwhile", []),
        (1, [], "no longer a charger", []),
    ):
        state = feeder_state(setup, tmp_path, 0, van)
        state.sessions.announced[van[0]] = ("first", True)
        state.sessions.follow(replace(first_step, car_remaining_kwh=np.array([33.0])))
        state.sessions.announced[van[0]] = ("too late for the last step", True)
        state.close()
        (state := feeder_state(setup, tmp_path, hours, chargers)).close()
        cars = state.sessions.take_returning()
        assert [(car.departure_s, car.energy_kwh, car.max_kw) for car in cars] == back
        assert words in state.restored[0].text
        assert list(state.sessions.announced.values()) == [("first", True)] * len(back)


def load_kw(since_noon_s):
    return 500 + 200 * np.sin(4 * np.pi * since_noon_s / DAY_S)


def watch(setup, folder, from_s, until_s):
    """Run over these times, with a car each day from 20:30 to 02:30. Return what it began with."""
    control = setup.controller.control
    timeline = control.grid.timeline
    timeline = replace(timeline, start=timeline.start + timedelta(seconds=from_s))
    control = replace(control, grid=replace(control.grid, timeline=timeline))
    (record := folder / str(from_s)).mkdir()
    kept = KeptForecasts(folder, control, record.name, record, print)
    engine = SimpleNamespace(remember=lambda learned: None, note=lambda kind, text: None)
    for time_s in np.arange(0, until_s - from_s, 300.0):
        cars, stayed_s = NO_CARS, (from_s + time_s - 8.5 * HOUR_S) % DAY_S
        if time_s > 0 and stayed_s < 6 * HOUR_S:  # a charger takes a while to connect
            arrival_s, leaves_s = max(time_s - stayed_s, 300), time_s - stayed_s + 6 * HOUR_S
            cars = Plugged(*np.array([[0], [0], [arrival_s], [leaves_s], [30], [7], [0]]))
        engine.latest = SimpleNamespace(
            time_s=time_s,
            base_load_kw=load_kw(from_s + time_s),
            available_kw=np.zeros(0),
            cars=cars,
        )
        kept.follow(engine)
    kept.close()
    return kept.control


def test_forecasts_go_on_across_restarts_and_a_long_gap(setup, tmp_path):
    """The first restart finds the car plugged in. The second follows an evening unwatched."""
    watch(setup, tmp_path, 0, 10 * HOUR_S)
    watch(setup, tmp_path, 10.25 * HOUR_S, 27 * HOUR_S)
    control = watch(setup, tmp_path, now_s := 40 * HOUR_S, now_s)
    forecaster, day_s = UsualDayForecaster(control.grid, control.foresight), np.arange(96) * 900.0
    forecaster.observe(np.zeros(1), load_kw(np.array([now_s])), np.zeros(1))
    np.testing.assert_allclose(forecaster.load_kw(day_s), load_kw(now_s + day_s), atol=5)
    arrivals = Arrivals(control.grid, control.foresight)
    arrivals.observe(NO_CARS, 0.0)
    cohorts = arrivals.expected(0, 600, 144)
    hours = np.concatenate([cohorts.start, cohorts.end, cohorts.energy]) / 6
    assert hours == pytest.approx([16.5, 22.5, 30])

    blank = replace(control, foresight=setup.controller.control.foresight)
    again = as_recorded(blank, record := tmp_path / str(now_s)).foresight.learned
    np.testing.assert_allclose(again.load_kw, control.foresight.learned.load_kw)
    (record / "learned.json").write_text("{")
    assert "damaged" in refusal(as_recorded, blank, record)


def test_forecasts_take_nothing_from_the_future_or_from_another_feeder(setup, tmp_path):
    watch(setup, tmp_path, 0, 10 * HOUR_S)
    learned = watch(setup, tmp_path, 4 * HOUR_S, 4 * HOUR_S).foresight.learned
    assert -301 < learned.load_kw[:, 0].max() < 0 == learned.watched_s.max()
    assert len(learned.sessions) == 0
    file = tmp_path / "forecasts.json"
    file.write_text(file.read_text().replace('"nominal_kw":852', '"nominal_kw":9852'))
    assert len(watch(setup, tmp_path, DAY_S, DAY_S).foresight.learned.load_kw) == 0


def test_a_mode_that_is_chosen_later_starts_from_what_was_learned(setup, first_step, tmp_path):
    kept = KeptForecasts(tmp_path, setup.controller.control, "run", tmp_path, print)
    engine, unlearned = Engine(kept.control), Engine(kept.control)
    for time_s in np.arange(-DAY_S, 0, 600):
        engine.latest = replace(first_step, time_s=time_s, head_kw=load_kw(time_s))
        kept.follow(engine)
    kept.close()
    swings_kw = []
    for each in (engine, unlearned):
        order = {"command": {"action": "mode", "loads": "flatten"}}
        command_log.obey_again(each, [Event(0, 0.0, "command", "", order)])
        for step in range(3):
            each.step(replace(first_step, step=step, time_s=60.0 * step))
        swings_kw.append(np.ptp(each.outlook().forecast_kw[54:90]))  # at night, from 21:00
    assert swings_kw[0] > 300 > swings_kw[1]
