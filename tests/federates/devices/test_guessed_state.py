"""Real devices whose state has to be guessed, in a closed loop with scripted MQTT messages."""

import json
from contextlib import contextmanager

import numpy as np
import pytest

import gridloop
from gridloop.results.caveats import caveats
from gridloop.scenario.project import load_setup
from gridloop_federates.devices.mqtt_devices import MqttDevices
from gridloop_federates.loop.direct import direct_loop
from gridloop_federates.messages.frames import Rejected
from gridloop_federates.messages.topics import Topics
from gridloop_feeders.base.errors import InputError
from support.yard import yard

CHARGER = '[ev]\nchargers = "chargers.csv"\n'
SOLAR = '[solar]\ninverters = "inverters.csv"\n[solar.trace]\nsynthetic = "clear"\n'
SOLAR += '[external]\ndevices = ["roof"]\n'
MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1:1"\n'  # never reached


class Bench:
    def __init__(self, loop, setup):
        self._loop, self.orders, self.states = loop, {}, []
        self._devices = MqttDevices(
            setup.connections.devices, setup.controller.layout, Topics("t"), "r", 1, self._hear
        )

    def _hear(self, topic, payload):
        if topic.endswith("setpoint"):
            self.orders[topic.split("/")[2]] = json.loads(payload)

    def say(self, device, what, **message):
        self._devices.receive(f"t/device/{device}/{what}", json.dumps(message).encode(), 0)

    def step(self, unheeding=(), **reports):
        """Take a step, and let each device answer with its report, or a function of its order."""
        feeder, devices = self._loop.feeder, self._devices
        outside = feeder.incoming()
        outside.reports, outside.announcements = devices.reports(0), devices.take_announcements()
        outside.unheeding = unheeding
        devices.send(self._loop.answer(feeder.step(outside)), 300)
        self.states.append(state := feeder.reading.state)
        devices.ask(state, feeder.reading.sun_kw, 0)
        for name, report in reports.items():
            report = report(self.orders[name]) if callable(report) else report
            self.say(name, "report", run="r", step=state.step, **report)
        return state


@contextmanager
def bench(folder, text, keys=None, **files):
    setup = load_setup(yard(folder, text + MQTT, **files), keys or {})
    with direct_loop(setup.feeder, setup.controller, folder / "out", print) as loop:
        yield Bench(loop, setup)


def result(folder):
    run = gridloop.Run(folder / "out")
    alarms = [event.text for event in run.events() if event.kind == "alarm"]
    return run.summary, "\n".join(caveats(run)), alarms


def obeying(order):
    return {"kw": order["kw"]}


def test_a_car_that_outstays_its_departure_still_counts(tmp_path):
    with bench(tmp_path, CHARGER) as b:
        b.step(bay={"kw": 11})
        b.say("bay", "session", session="a", energy_kwh=20, stay_s=240)
        for _ in range(9):
            assert b.step(bay={"kw": 11}).head_kw == pytest.approx(21.06, abs=0.01)
        assert b.orders["bay"]["kw"] == 11  # it is still owed energy
    summary, notes, _ = result(tmp_path)
    assert summary["ev_delivered_kwh"] == pytest.approx(1.65)
    assert 'a car stayed past its departure: "bay"' in notes


def test_a_car_that_leaves_on_time_is_no_surprise(tmp_path):
    with bench(tmp_path, CHARGER) as b:
        b.step()
        b.say("bay", "session", session="a", energy_kwh=0.5, stay_s=300)
        for _ in range(9):
            state = b.step(bay=obeying)
    summary, notes, alarms = result(tmp_path)
    assert summary["ev_delivered_kwh"] == pytest.approx(0.5) and summary["cars_served"] == 1
    assert not (len(state.cars) or notes or alarms)


@pytest.mark.parametrize("loads", ["uncontrolled", "flatten", "network"])
def test_a_charger_that_draws_with_no_session_counts_and_is_named(tmp_path, loads):
    with bench(tmp_path, CHARGER, {"control.loads": loads}) as b:
        heads = [b.step(bay={"kw": 11 * (step < 7)}).head_kw for step in range(10)]
    np.testing.assert_allclose(heads, [10.01] + [21.06] * 7 + [10.01] * 2, atol=0.01)
    summary, notes, alarms = result(tmp_path)
    assert alarms == ["bay draws 11.0 kW with no session"] and "no session" in notes
    assert not len(b.states[-1].cars) and summary["cars_served"] == summary["cars_short"] == 0


@pytest.mark.parametrize(("asleep_s", "alarmed"), [(90, False), (300, True)])
def test_a_car_may_take_a_while_to_wake(tmp_path, asleep_s, alarmed):
    with bench(tmp_path, CHARGER, {"control.loads": "flatten", "time.step": "10s"}) as b:
        b.say("bay", "session", session="a", energy_kwh=4, stay_s=1800)
        for step in range(30):
            b.step(bay=obeying if 10 * step >= asleep_s else {"kw": 0})
    assert any("more than they can draw" in text for text in result(tmp_path)[2]) == alarmed


def test_a_session_can_be_revised(tmp_path):
    with bench(tmp_path, CHARGER) as b:
        b.step()
        b.say("bay", "session", session="a", energy_kwh=20, stay_s=7200)
        for _ in range(3):
            b.step(bay={"kw": 6})
        with pytest.raises(Rejected, match="repeated"):
            b.say("bay", "session", session="a", energy_kwh=20, stay_s=7200)
        b.say("bay", "session", session="a", energy_kwh=5, stay_s=7200)
        state = b.step(bay={"kw": 6})
        assert (state.cars.departure_s[0], state.car_remaining_kwh[0]) == pytest.approx((7260, 4.7))
        b.say("bay", "session", session="a", energy_kwh=5, stay_s=600, max_kw=7)
        cars = b.step(bay={"kw": 6}).cars
        assert (cars.arrival_s[0], cars.departure_s[0], cars.max_kw[0]) == (60, 900, 7)
    assert result(tmp_path)[0]["ev_requested_kwh"] == 5


@pytest.mark.parametrize("has_session", [True, False])
def test_the_others_make_room_for_a_charger_that_does_not_obey(tmp_path, has_session):
    keys = {"control.loads": "network", "control.network.head_limit_kw": 25}
    files = {"chargers": "id,at_load,max_kw\nbay,yard,11\ngood,yard,11\n"}
    with bench(tmp_path, CHARGER, keys, **files) as b:
        b.say("good", "session", session="g", energy_kwh=20, stay_s=7200)
        if has_session:
            b.say("bay", "session", session="b", energy_kwh=8, stay_s=8 * 3600)
        for _ in range(3):
            before = b.step(bay={"kw": 0}, good=obeying)
        for _ in range(6):
            after = b.step(unheeding=[0] * has_session, bay={"kw": 11}, good=obeying)
    assert before.car_kw[-1] > 9
    assert 24 < after.head_kw <= 25.1 and after.car_kw[0] == 11


def test_the_cars_make_room_for_a_battery_that_does_not_obey(tmp_path):
    text = CHARGER + '[battery]\nunits = "units.csv"\n[external]\ndevices = ["store"]\n'
    keys = {"control.loads": "network", "control.network.head_limit_kw": 25}
    with bench(tmp_path, text, keys, units="id,at_load,kw,kwh\nstore,yard,10,50\n") as b:
        b.say("bay", "session", session="g", energy_kwh=40, stay_s=4 * 3600)
        for _ in range(9):
            state = b.step(unheeding=[0], store={"kw": 10}, bay=obeying)
    assert 24 < state.head_kw <= 25.1
    assert state.battery_kwh[0] == pytest.approx(25 + 8 / 6 * 0.95)
    assert "did not say what they hold" in result(tmp_path)[1]


@pytest.mark.parametrize(("stated", "curtailed_kwh"), [({}, 0), ({"available_kw": 40}, 1.5)])
def test_curtailment_is_counted_only_against_what_an_inverter_states(
    tmp_path, stated, curtailed_kwh
):
    with bench(tmp_path, SOLAR) as b:
        for _ in range(10):
            b.step(roof={"kw": -30} | stated)
            assert b.orders["roof"]["max_kw"] == 60  # its kW, and not its 66 kVA
    summary, notes, _ = result(tmp_path)
    assert summary["solar_curtailed_kwh"] == pytest.approx(curtailed_kwh)
    assert ('curtailment is not counted: "roof"' in notes) == (not stated)


def test_an_inverter_that_hides_its_sun_is_limited_no_more_than_one_that_states_it(tmp_path):
    keys = {"control.voltage": "coordinated", "feeder.source_pu": 1.045, "time.step": "1s"}
    keys["control.coordinated.max_var_share"] = 0.02
    found = []
    for stated in ({}, {"available_kw": 58}):

        def report(order, stated=stated):
            return {"kw": -min(58, order["max_kw"]), "kvar": order["kvar"]} | stated

        inverters = "id,at_load,kw,max_kvar\nroof,yard,60,1\n"
        with bench(tmp_path / str(len(stated)), SOLAR, keys, inverters=inverters) as b:
            last = [b.step(roof=report) for _ in range(120)][-30:]
        assert max(state.voltage_pu.max() for state in last) <= 1.05
        assert 0.9 < last[-1].inverter_kvar[0] <= 1
        found.append([-state.inverter_kw[0] for state in last])
    assert 15 < found[1][-1] < 55
    np.testing.assert_allclose(*found, rtol=0.03)


def test_the_inverter_table_has_limits_on_vars(tmp_path):
    def limits(table):
        setup = load_setup(yard(tmp_path, SOLAR + MQTT, inverters=f"id,at_load,kw,kva,{table}"), {})
        each = setup.case.world.grid.inverters
        return each.max_supplied_kvar[0], each.max_absorbed_kvar[0]

    assert limits("max_kvar,max_absorbed_kvar\nroof,yard,60,100,44,25\n") == (44, 25)
    assert limits("Max kvar (%)\nroof,yard,40,50,44\n") == (22, 22)
    with pytest.raises(InputError, match="row 2: a limit on its vars is above"):
        limits("max_kvar\nroof,yard,60,66,26000\n")
