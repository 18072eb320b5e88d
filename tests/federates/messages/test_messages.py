import json
from dataclasses import fields, replace
from pathlib import Path

import jsonschema
import msgspec
import numpy as np
import pytest

from gridloop.scenario.project import load_setup
from gridloop_controller.engine.engine import Engine
from gridloop_federates.devices.device_messages import schemas
from gridloop_federates.devices.mqtt_devices import MqttDevices, setpoint_messages
from gridloop_federates.messages import frames
from gridloop_federates.messages.setpoint_filter import SetpointFilter
from gridloop_federates.messages.topics import Topics
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import SimulatedPlant
from support.loop import lab

TOPICS = Topics("t")


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    external = {"external.devices": ["field", "store", "van"]}
    return load_setup(lab(tmp_path_factory.mktemp("lab")), external)


@pytest.fixture(scope="module")
def exchange(setup):
    plant = SimulatedPlant(setup.feeder.plant)
    state = plant.step(3, Outside()).state
    plant.close()
    return state, Engine(setup.controller.control).step(state)


def reason(call, *arguments):
    with pytest.raises(frames.Rejected) as caught:
        call(*arguments)
    return caught.value.reason


def test_a_measurement_survives_the_wire_exactly(exchange):
    sent, receiver = exchange[0], frames.MeasurementCodec()
    payload = frames.MeasurementCodec().pack(sent, frames.Context("r"))
    got, context = receiver.unpack(payload)
    assert context.run == "r" and receiver.unpack(payload)[0].cars is got.cars
    for one, other in ((sent, got), (sent.cars, got.cars)):
        for field in fields(one):
            if field.name != "cars":
                np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name))


def test_the_gate_names_each_fault(setup, exchange):
    gate, good = SetpointFilter("r", setup.controller.layout, 330), exchange[1]

    def packed(run="r", **changes):
        return frames.encode(frames.setpoint_frame(replace(good, **changes), run))

    assert reason(gate.admit, packed("earlier"), 4) == "other_run"
    assert reason(gate.admit, b"\x00" * 2_000_000, 4) == "oversized"
    assert reason(gate.admit, packed()[:-3], 4) == "malformed"
    assert reason(gate.admit, packed(inverter_kvar=np.zeros(3)), 4) == "malformed"
    assert reason(gate.admit, packed(step=4), 4) == "malformed"
    assert reason(gate.admit, packed(battery_kw=np.array([np.nan])), 4) == "non_finite"
    assert reason(gate.admit, packed(expires_s=1e9), 9) == "stale"
    assert gate.admit(packed(), 4)[0].step == 3
    assert reason(gate.admit, packed(), 4) == "repeated"
    assert reason(gate.admit, packed(step=2), 4) == "out_of_order"


def test_a_damaged_frame_is_refused_or_harmless(setup, exchange):
    rng = np.random.default_rng(0)
    whole, refused = frames.encode(frames.setpoint_frame(exchange[1], "r")), 0
    for _ in range(2000):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(len(whole), size=2)] = rng.integers(256, size=2)
        try:
            s, _ = SetpointFilter("r", setup.controller.layout, 330).admit(damaged.tobytes(), 4)
        except frames.Rejected:
            refused += 1
        else:
            assert len(s.inverter_kvar) == 4 and np.isfinite(s.inverter_kvar).all()
    assert refused > 500


def test_device_messages_follow_the_published_schemas_and_the_ratings(setup, exchange):
    state, setpoints = exchange
    devices, layout = setup.connections.devices, setup.controller.layout
    wild = replace(setpoints, inverter_kvar=np.full(4, 1e6), battery_kw=np.array([-1e6]))
    sent = dict(setpoint_messages(devices, layout, TOPICS, "r", wild, 1.0))
    MqttDevices(devices, layout, TOPICS, "r", 1, sent.__setitem__).ask(state, state.available_kw, 0)
    for topic, payload in sent.items():
        published = Path(__file__).parents[3] / "docs/schemas" / f"{topic.split('/')[-1]}.json"
        jsonschema.validate(json.loads(payload), json.loads(published.read_text()))
    field, store = (json.loads(sent[f"t/device/{name}/setpoint"]) for name in ("field", "store"))
    assert (field["kvar"], field["max_kw"], store["kw"]) == (440, 0, -50)
    assert field["time"] == "2025-06-03T12:03:00+02:00"


def test_the_published_schemas_are_current():
    for topic, schema in schemas().items():
        path = Path(__file__).parents[3] / "docs/schemas" / f"{topic}.json"
        assert json.loads(path.read_text()) == schema


def test_the_bench_refuses_bad_reports_and_notices_silence(setup, exchange):
    bench = MqttDevices(
        setup.connections.devices, setup.controller.layout, TOPICS, "r", 2, lambda *message: None
    )
    bench.ask(exchange[0], exchange[0].available_kw, now=10)

    def report(payload=None, device="field", **changes):
        body = payload or msgspec.json.encode({"run": "r", "step": 2, "kw": -100} | changes)
        bench.receive(f"t/device/{device}/report", body, 10.5)

    assert not bench.reports(10)[:, 0].any() and bench.awaited(11)
    report()
    assert bench.reports(11)[0, 0] == -100
    assert reason(report) == "repeated"
    assert reason(lambda: report(step=1)) == "out_of_order"
    assert reason(lambda: report(step=4)) == "malformed"
    assert reason(lambda: report(step=3, kw=-100_000)) == "implausible"
    assert reason(lambda: report(run="earlier")) == "other_run"
    assert reason(lambda: report(device="roof")) == "unknown_device"
    assert reason(report, b'{"run": "r", "step": 3, "kw": NaN}') == "non_finite"
    assert reason(report, b" " * 5000) == "oversized"
    assert np.isnan(bench.reports(12.6)).all() and not bench.awaited(12.6)


def test_a_name_is_one_topic_level():
    assert TOPICS.device("a/+#b ü", "report") == "t/device/a%2F%2B%23b%20%C3%BC/report"
