from concurrent.futures import Future
from contextlib import closing

import numpy as np
import pytest

from gridloop.scenario.project import load_setup
from gridloop_controller.base.planning import InlineWorker
from gridloop_controller.engine.engine import Engine
from gridloop_controller.operator import commands as cmd
from gridloop_controller.operator.alarms import AlarmBoard
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import SimulatedPlant
from support.loop import lab


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return load_setup(lab(tmp_path_factory.mktemp("lab")), {"time.step": "1s"})


@pytest.fixture
def states(setup):
    with closing(SimulatedPlant(setup.feeder.plant)) as plant:
        return [plant.step(step, Outside()).state for step in range(30)]


def give(engine, command):
    engine.prepare(command, engine.latest.time_s)()


def test_a_plan_that_is_ready_early_waits_for_its_step(setup, states):
    engine, adopted = Engine(setup.controller.control), []
    for state in states[:12]:
        engine.step(state)
        adopted.append(engine.loads.cycle.counts.adopted)
    assert adopted == [0] * 10 + [1] * 2


class Held(InlineWorker):
    def submit(self, request):
        self.plan, self.future = super().submit(request), Future()
        return self.future


def test_a_late_or_failed_plan_delays_no_step(setup, states):
    engine = Engine(setup.controller.control, Held)
    rates = [engine.step(state).charger_kw[0] for state in states[:15]]
    worker = engine.loads.cycle.worker
    assert engine.plans_due(15) == [worker.future] and min(rates) > 0
    worker.future.set_exception(RuntimeError("no solution"))
    assert [engine.step(state).charger_kw[0] for state in states[15:]] == pytest.approx(
        [20] * 15, rel=0.01
    )
    assert any("no solution" in alarm.text for alarm in engine.alarms.raised.values())


def test_an_override_holds_one_device_and_expires(setup, states):
    engine = Engine(setup.controller.control)
    engine.step(states[0])
    give(engine, cmd.Override("field", duration_s=3, kw=-100, kvar=50))
    answers = [engine.step(state) for state in states[1:5]]
    assert [s.inverter_max_kw[1] for s in answers] == [100, 100, 440, 440]
    assert [s.inverter_kvar[1] == 50 for s in answers] == [True, True, False, False]
    assert "override_ended" in [event.kind for event in engine.events]


@pytest.mark.parametrize(
    ("command", "text"),
    [
        (cmd.Override("nobody", 5, kw=1), "no device"),
        (cmd.Override("field", 5, kw=10), "-440 to 0 kW"),
        (cmd.Override("store", 5, kw=51), "-50 to 50 kW"),
        (cmd.Override("van", 5, kw=1, kvar=1), "0 to 0 kvar"),
        (cmd.Override("car", 5, kw=1), "No car"),
        (cmd.SetLimits(1.05, 0.95), "upper limit"),
        (cmd.SetMode(), "Name a mode"),
        (cmd.Release("field"), "no override"),
        (cmd.Acknowledge("nothing"), "not raised"),
    ],
)
def test_a_command_that_cannot_be_carried_out_says_why(setup, states, command, text):
    engine = Engine(setup.controller.control)
    engine.step(states[0])
    with pytest.raises(cmd.Refused, match=text):
        give(engine, command)


def test_a_voltage_alarm_has_hysteresis(setup, states):
    board, state, raised = AlarmBoard(setup.case.world.grid, ()), states[0], []
    state.car_online = state.inverter_online = state.battery_online = np.ones(1)
    for pu in [1.049, 1.051, *[1.049] * 4, *[1.046] * 3]:
        state.voltage_pu = np.full_like(state.voltage_pu, pu)
        board.check(state, (0.95, 1.05), [])
        raised.append("voltage_high" in board.raised)
    assert raised == [False] + [True] * 7 + [False]


@pytest.mark.parametrize(("answer", "text"), [((np.nan, 1), "non-finite"), (([1, 2], 1), "4 inv")])
def test_a_bad_answer_of_a_users_class_reaches_no_device(setup, states, answer, text):
    own = type("Own", (), {"step": lambda self, measurement: answer})()
    with pytest.raises(RunError, match=text):
        Engine(setup.controller.control, own_voltage_control=own).step(states[0])
