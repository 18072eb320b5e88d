"""What the console makes of a loop's messages and of a record, with no server between."""

from dataclasses import replace
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from gridloop.console import watched
from gridloop.console.live import LiveLoop
from gridloop.console.recorded import RecordedRun
from gridloop.scenario.project import load_setup
from gridloop_controller.base.events import Event
from gridloop_controller.engine.engine import Engine
from gridloop_controller.operator.alarms import cars_at_risk
from gridloop_federates.messages.telemetry import Description, Health, state_message
from gridloop_federates.record.format import EVENTS
from gridloop_federates.settings import MqttSettings
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import SimulatedPlant
from support.console import recorded, village


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    """The village's layout, and the controller's state message and cars at risk at each step."""
    setup = load_setup(village(tmp_path_factory.mktemp("village")))
    plant, engine = SimulatedPlant(setup.feeder.plant), Engine(setup.controller.control)
    states, risky, setpoints = [], [], None
    for step in range(120):
        setpoints = engine.step(measurement := plant.step(step, Outside(setpoints)).state)
        states.append(state_message(engine, "one", None))
        risky.append(measurement.cars.charger[cars_at_risk(measurement)].tolist())
    plant.close()
    return SimpleNamespace(layout=setup.feeder.manifest.layout, states=states, risky=risky)


class Broker:
    """Hands messages to a console, on a clock that the test moves."""

    def __init__(self, steps):
        self.steps, self.now = steps, 0.0
        self.loop = LiveLoop(MqttSettings(prefix="p"))
        self.loop.mqtt.connected = True

    def layout(self, run="one", prefix="p", **changes):
        layout = msgspec.structs.replace(self.steps.layout, **changes)
        self.loop.hear(
            f"{prefix}/layout", msgspec.json.encode(Description(run=run, layout=layout)), True
        )

    def state(self, step, prefix="p", retained=False):
        self.loop.hear(f"{prefix}/state", self.steps.states[step], retained)

    def health(self, step, status="running"):
        flags = {"paused": False, "converged": True, "fallback": False, "latency_ms": 1.0}
        health = Health(run="one", status=status, step=step, speed=1.0, summary={}, **flags)
        self.loop.hear("p/health", msgspec.json.encode(health), False)

    @property
    def feeder(self):
        return self.loop.feeders()[""]


@pytest.fixture
def broker(steps, monkeypatch):
    made = Broker(steps)
    monkeypatch.setattr(watched, "time", SimpleNamespace(perf_counter=lambda: made.now))
    return made


def test_a_dead_runs_retained_messages_give_way_to_a_live_run(broker):
    broker.layout("dead")
    broker.state(5)
    assert broker.feeder.standing().status == "waiting"
    broker.layout("one")
    broker.state(5, retained=True)
    assert broker.feeder.moment(None) is None
    broker.layout("one", "p/north")
    broker.state(5, "p/north")
    assert list(broker.loop.feeders()) == ["north"]
    broker.now = 10
    broker.state(6)
    assert list(broker.loop.feeders()) == [""]


def test_each_kind_of_silence_is_named(broker):
    def after(seconds, state=None, health=None, status="running"):
        broker.now += seconds
        if state is not None:
            broker.state(state)
        if health is not None:
            broker.health(health, status)
        return broker.feeder.standing().stale

    broker.layout()
    assert after(0, 1, 1) is None
    assert after(60, 1, 1) is None  # a long step
    assert after(3, health=2) == "The controller is silent"
    assert after(3, 1, 3) == "No new measurements reach the controller"
    assert after(3, state=3) == "The feeder is silent"
    assert after(0, 4, 4) is None
    after(0, health=4, status="completed")
    assert after(60) is None


def test_a_restarted_controller_keeps_the_history_with_a_gap(broker):
    broker.layout()
    broker.state(1)
    broker.now = 5
    broker.layout()
    broker.state(9)
    bins = broker.feeder.trend().window(0, np.inf, 100)
    assert bins.time_s.tolist() == [60, 300, 540]
    assert np.isnan(bins.mean[:, 0]).tolist() == [False, True, False]


def test_messages_that_do_not_fit_are_dropped(broker):
    broker.layout(served=[999])
    assert not broker.loop.feeders()
    broker.layout(regulators=[])
    broker.state(1)
    for topic in ("layout", "state", "health", "reply"):
        for payload in (b"\xff\x00", b"[" * 5000, b"{}", broker.steps.states[0][:-9]):
            broker.loop.hear(f"p/{topic}", payload, False)
    assert broker.feeder.standing().status == "waiting"


def test_history_is_thinned_to_a_bound_and_still_spans_the_run(broker, monkeypatch):
    monkeypatch.setattr(watched, "_HISTORY_ROWS", (24, 24))
    broker.layout()
    for step in range(120):
        broker.state(step)
    time_s = broker.feeder.history("inverter", 0).window(0, np.inf, 1000).time_s
    assert len(time_s) <= 24
    assert time_s[0] == 0 and np.diff(time_s).max() <= 16 * 60
    assert time_s[-6:].tolist() == [60 * step for step in range(114, 120)]


def test_a_record_has_the_cars_at_risk_that_the_controller_saw(steps, tmp_path):
    feeder = RecordedRun(recorded(tmp_path).folder).feeders()[""]
    found = [[charger for charger, _ in feeder.moment(step)[1].at_risk] for step in range(120)]
    assert found == steps.risky
    assert [1] in found


def test_a_record_replays_the_operators_commands(tmp_path):
    run = recorded(tmp_path, {"time.duration": "20min"})
    given = {
        2: {"action": "override", "device": "roof", "kw": 0, "duration_s": 180},
        3: {"action": "acknowledge", "alarm": "voltage_high"},
        6: {"action": "limits", "low_pu": 0.9, "high_pu": 1.1},
        7: {"action": "mode", "voltage": "local"},
        8: {"action": "safe_state"},
    }
    with (run.folder / EVENTS).open("ab") as file:
        events = [Event(k, 60.0 * k, "command", "", {"command": c}) for k, c in given.items()]
        file.write(msgspec.json.Encoder().encode_lines(events))
    (run.folder / "checksums.json").unlink()
    feeder = RecordedRun(run.folder).feeders()[""]
    early, held, late = (feeder.moment(step)[1] for step in (1, 4, 8))
    assert [len(moment.overrides) for moment in (early, held, late)] == [0, 1, 0]
    assert held.alarms == [replace(early.alarms[0], acknowledged=True)]
    assert (held.limits_pu, held.voltage, held.safe_state) == ((0.95, 1.015), "off", False)
    assert (late.limits_pu, late.voltage, late.safe_state) == ((0.9, 1.1), "local", True)
