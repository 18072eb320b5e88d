"""The MQTT client against real brokers that refuse things, and over a link that breaks."""

import ast
import asyncio
import inspect
import json
import queue
import re
import tomllib
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import aiomqtt
import msgspec
import paho.mqtt.client as paho
import pytest

import gridloop
from gridloop.console import live
from gridloop.running.launcher import EmbeddedBroker
from gridloop_controller.operator.commands import Pause
from gridloop_federates.messages.topics import Topics
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport import mqtt, mqtt_connection
from gridloop_federates.transport.mqtt import MqttClient, run_async
from gridloop_federates.transport.mqtt_thread import MqttThread
from gridloop_federates.transport.ports import free_block
from support.loop import LIVE, command, lab, sets, tap
from support.relay import Relay
from support.servers import Mosquitto, wait_until

OPEN = "allow_anonymous true\n"
TOPICS = Topics("gridloop")


def at(port):
    return MqttSettings(f"mqtt://127.0.0.1:{port}")


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


def start_as_controller(port, layout_bytes=3000):
    """Connect as the controller does, which publishes its layout at once."""

    async def start():
        def linked(connected):
            client.publish(TOPICS.layout, bytes(layout_bytes), retain=True)

        client = MqttClient(at(port), "controller", [TOPICS.command], on_change=linked)
        async with client:
            pass

    run_async(start())


@pytest.fixture(scope="module")
def embedded_port():
    """The port of a broker that speaks only MQTT 3.1.1."""
    broker = EmbeddedBroker()
    try:
        yield int(broker.url.rpartition(":")[2])
    finally:
        broker.stop()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        (
            "max_packet_size 2000",
            r"at most 2,000 bytes, and gridloop/layout needs 3,0.*\n.*max_pac",
        ),
        ("message_size_limit 2000", r"bytes on gridloop/layout.*\n.*message_size_limit"),
        ("retain_available false", r"keeps no retained messages.*\n.*retain_available"),
        ("max_qos 0", r"only QoS 0 on gridloop/command.*\n.*max_qos"),
    ],
)
def test_a_limit_of_the_broker_is_named_at_the_start(tmp_path, program, setting, words):
    with Mosquitto(program, tmp_path, OPEN + setting) as broker:
        with pytest.raises(gridloop.RunError, match=words):
            start_as_controller(broker.port)
        if "2000" in setting:
            start_as_controller(broker.port, layout_bytes=1950)


def test_a_refused_subscription_is_named_at_the_start(tmp_path, program):
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"))
    rules = {"defaultACLAccess": {"subscribe": False, "publishClientSend": True}}
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    config = f"{OPEN}plugin {plugin}\nplugin_opt_config_file {tmp_path / 'rules.json'}"
    with (
        Mosquitto(program, tmp_path, config) as broker,
        pytest.raises(gridloop.RunError, match="refuses a subscription to gridloop/command"),
    ):
        start_as_controller(broker.port)


def test_a_broker_of_3_1_1_that_closes_on_a_large_packet_is_named(embedded_port):
    with Relay(embedded_port, passes=lambda data: len(data) < 2000) as relay:
        start_as_controller(relay.port, layout_bytes=1900)
        with pytest.raises(gridloop.RunError, match=r"closes the connection.*\n.*max_packet_size"):
            start_as_controller(relay.port)


def test_the_embedded_broker_turns_mqtt_5_away_at_once(embedded_port, monkeypatch):
    monkeypatch.setattr(mqtt, "_VERSION_5_S", 1000)
    start_as_controller(embedded_port)


def test_a_broker_that_never_answers_mqtt_5_is_spoken_to_in_3_1_1(monkeypatch):
    from amqtt.broker import Broker

    async def connect(port):
        anyone = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}
        await Broker({"listeners": listeners, "plugins": anyone}).start()
        async with MqttClient(at(port), "feeder") as client:
            return client.connected

    monkeypatch.setattr(mqtt, "_VERSION_5_S", 0.2)
    assert run_async(connect(free_block()))


def test_a_message_that_outgrows_the_limit_later_is_raised_once_in_the_feeder(tmp_path, program):
    with Mosquitto(program, tmp_path, OPEN + "message_size_limit 500") as broker:
        feeder = MqttThread(at(broker.port), "feeder", [TOPICS.health])
        feeder.publish(TOPICS.health, bytes(400))
        assert len(feeder.inbox.get(timeout=60).payload) == 400
        with pytest.raises(gridloop.RunError, match="message_size_limit"):
            wait_until(lambda: feeder.publish(TOPICS.health, bytes(600)))
        feeder.publish(TOPICS.health, b"the last words")
        feeder.close()


def test_a_paced_run_whose_setpoints_are_denied_fails_without_restarts(tmp_path, program):
    (tmp_path / "acl").write_text("topic deny gridloop/setpoints\ntopic readwrite #\n")
    with Mosquitto(program, tmp_path, f"{OPEN}acl_file {tmp_path / 'acl'}") as broker:
        keys = LIVE | {"mqtt.url": broker.url, "control.loads": "uncontrolled"}
        done = command("run", lab(tmp_path), "-o", tmp_path / "run", *sets(keys))
    said = " ".join((done.stdout + done.stderr).split())
    assert done.returncode == 1 and "refuses messages on gridloop/setpoints" in said
    assert "acl_file" in said and "restarts" not in said and "Traceback" not in said


@contextmanager
def breakable(program, tmp_path):
    with (
        Mosquitto(program, tmp_path) as broker,
        Relay(broker.port) as relay,
        tap(broker.port) as peer,
    ):
        yield relay, peer


def test_events_sent_to_a_client_that_is_cut_off_arrive_and_old_values_do_not(tmp_path, program):
    events = [TOPICS.device("bay", "session"), TOPICS.command, TOPICS.reply]
    wanted = [TOPICS.any_device("session"), TOPICS.command, TOPICS.reply, TOPICS.setpoints]
    with breakable(program, tmp_path) as (relay, peer):
        client = MqttThread(at(relay.port), "feeder", wanted)
        relay.cut()
        assert client.inbox.get(timeout=60) is False
        for topic in (TOPICS.setpoints, *events):
            peer.send(topic, b"meanwhile")
        relay.mend()
        heard = []
        while (arrival := client.inbox.get(timeout=60)) is not True:
            heard.append(arrival.topic)
        peer.send(TOPICS.setpoints, b"now")
        while (arrival := client.inbox.get(timeout=60)).payload != b"now":
            heard.append(arrival.topic)
        client.close()
    assert heard == events


def test_events_sent_by_a_client_that_is_cut_off_arrive_and_old_values_do_not(tmp_path, program):
    async def send(relay):
        async with MqttClient(at(relay.port), "controller") as client:
            relay.passes = lambda data: False  # the first is lost on its way
            client.publish_each(TOPICS.reply, b"in flight")
            await until(lambda: not client.connected)
            client.publish(TOPICS.setpoints, b"stale")
            client.publish_each(TOPICS.reply, b"meanwhile")
            relay.mend()
            await until(lambda: client.connected)
            client.publish(TOPICS.setpoints, b"current")

    with breakable(program, tmp_path) as (relay, peer):
        run_async(send(relay))
        assert [peer.next() for _ in range(3)] == [b"in flight", b"meanwhile", b"current"]


def test_a_client_that_leaves_has_the_broker_forget_its_session(tmp_path, program):
    with Mosquitto(program, tmp_path, OPEN) as broker:
        MqttThread(at(broker.port), "feeder", [TOPICS.command]).close()
        (name,) = set(re.findall(r"gridloop-feeder-\w+", broker.log.read_text()))
        present = queue.SimpleQueue()
        successor = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        successor.on_connect = lambda client, data, flags, *_: present.put(flags.session_present)
        successor.connect("127.0.0.1", broker.port)
        wait_until(lambda: successor.loop(0.1) is None or not present.empty())
    assert present.get() is False


def test_the_console_repeats_an_order_that_a_restarted_controller_never_heard(
    tmp_path, program, monkeypatch
):
    monkeypatch.setattr(live, "_REPEAT_S", 0.02)
    monkeypatch.setattr(live, "CONFIRM_S", 60)
    orders = []

    async def give(port):
        def hear(topic, payload, retained):
            orders.append(json.loads(payload))

        console = live.LiveLoop(at(port))
        console._topics[""] = TOPICS
        async with console.mqtt, MqttClient(at(port), "controller", [TOPICS.command], hear):
            given = asyncio.create_task(console.order("", "run", Pause()))
            await until(lambda: orders)
            await asyncio.sleep(0.1)
            assert len(orders) == 1  # not before the controller has shown that it is ready
            await until(lambda: console._in_control.add("run") or len(orders) > 1)
            given.cancel()

    with Mosquitto(program, tmp_path) as broker:
        run_async(give(broker.port))
    assert orders[0] == orders[1] and orders[0]["command"] == msgspec.to_builtins(Pause())


def test_the_private_names_that_we_use_are_listed_and_are_as_we_expect():
    async def their_names():
        return set(dir(aiomqtt.Client("127.0.0.1")))  # it does not connect

    tree = ast.parse(inspect.getsource(mqtt_connection))
    used = {getattr(node, "attr", getattr(node, "name", "")) for node in ast.walk(tree)}
    private = {name for name in used & run_async(their_names()) if name.startswith("_")}
    assert private == set(mqtt_connection.PRIVATE_NAMES)
    for name in private & set(vars(mqtt_connection.Connection)):
        ours, theirs = (getattr(c, name) for c in (mqtt_connection.Connection, aiomqtt.Client))
        assert list(inspect.signature(ours).parameters) == list(
            inspect.signature(theirs).parameters
        )

    from amqtt.broker import Broker

    arguments = list(inspect.signature(Broker._broadcast_message).parameters)
    assert arguments == ["self", "session", "topic", "data", "force_qos"]


@pytest.mark.parametrize("library", ["aiomqtt", "amqtt"])
def test_a_library_whose_inside_we_use_is_held_to_one_minor_version(library):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    major, minor = map(int, version(library).split(".")[:2])
    assert f"{library}>={major}.{minor},<{major}.{minor + 1}" in project["dependencies"]
