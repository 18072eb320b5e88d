"""Who may use the broker that a run starts for itself, tried with Mosquitto's clients.

The charger in test_restart.py shows that an outside device needs no login.
"""

import json
import subprocess

import psutil

from gridloop.running.launcher import EmbeddedBroker
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport.mqtt_credentials import login_of
from support.loop import LIVE, Running, lab, sets

KEYS = LIVE | {"control.loads": "uncontrolled"}


def health(program, port, *login):
    """Return the feeder's next word, or why the client was turned away."""
    words = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(port), "-C", "1", "-W", "60"]
    done = subprocess.run([*words, "-t", "gridloop/health", *login], capture_output=True, text=True)
    return json.loads(done.stdout)["status"] if done.returncode == 0 else done.stderr


def test_with_no_outside_device_it_needs_a_login(tmp_path, program, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_MQTT_USERNAME", "watcher")
    monkeypatch.setenv("GRIDLOOP_MQTT_PASSWORD", "of-this-test")
    with Running("run", lab(tmp_path), *sets(KEYS), out=tmp_path / "run") as running:
        running.advance(3)
        port = running.mqtt_port()
        assert health(program, port, "-u", "watcher", "-P", "of-this-test") == "running"
        for login in ((), ("-u", "gridloop"), ("-u", "watcher", "-P", "wrong-é")):
            assert "not authorised" in health(program, port, *login)
        assert running.progress()["fallback_steps"] < running.progress()["steps"]


def test_each_run_has_its_own_login_which_shows_nowhere(program):
    brokers = [EmbeddedBroker(private=True) for _ in range(2)]
    try:
        one, other = (broker.reached_by(MqttSettings()) for broker in brokers)
        login = login_of(one, "feeder")
        for settings, admitted in ((one, True), (other, False)):
            words = [program("mosquitto_pub"), "-h", "127.0.0.1", "-t", "a", "-m", "b", "-q", "1"]
            words += ["-p", settings.url.rpartition(":")[2]]
            words += ["-u", login.username, "-P", login.password]
            assert (subprocess.run(words, capture_output=True).returncode == 0) == admitted
        children = [p for p in psutil.Process().children() if p.cmdline()[-1:] == ["MQTT broker"]]
        shown = [repr(one), *(f"{child.cmdline()}{child.environ()}" for child in children)]
        assert len(shown) >= 3 and not any(login.password in text for text in shown)
    finally:
        for broker in brokers:
            broker.stop()
