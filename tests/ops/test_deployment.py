"""The files of ops/, on real servers. Only their paths and ports are changed."""

import configparser
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import paho.mqtt.client as paho
import pytest
import yaml

import gridloop
from gridloop.running.launcher import check_broker
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport.ports import free_block
from support.servers import InfluxDB, Mosquitto, wait_until

pytestmark = pytest.mark.xdist_group("ops")
OPS, BIN = Path(__file__).parents[2] / "ops", Path(sys.executable).parent

# Topic: who writes it, and who reads it besides the viewer.
ACCESS = {
    "setpoints": ("controller", {"feeder"}),
    "journal": ("controller", {"feeder"}),
    "rejoin": ("controller", {"feeder"}),
    "layout": ("controller", {"console"}),
    "state": ("controller", {"console"}),
    "reply": ("controller", {"console"}),
    "health": ("feeder", {"controller", "console"}),
    "command": ("console", {"controller"}),
    "device/pv1/setpoint": ("controller", {"pv1"}),
    "device/pv1/terminal": ("feeder", {"pv1"}),
    "device/pv1/report": ("pv1", {"feeder"}),
    "device/pv1/session": ("pv1", {"feeder"}),
}


class Site:
    """A copy of ops/ with its secrets made."""

    def __init__(self, folder):
        self.folder = folder
        shutil.copytree(OPS, folder, ignore=shutil.ignore_patterns("secrets", ".env", "run"))
        for devices in (["pv1"], ["pv1", "pv2"]):
            subprocess.run(["sh", folder / "make-secrets.sh", *devices], check=True)
        self.ca_file = folder / "secrets" / "ca.crt"

    def variables(self, *names):
        texts = [(self.folder / "secrets" / f"{name}.env").read_text() for name in names]
        return dict(line.split("=") for text in texts for line in text.splitlines())

    def change(self, name, *pairs):
        text = (self.folder / name).read_text()
        for old, new in pairs:
            assert old in text
            text = text.replace(old, str(new))
        (self.folder / name).write_text(text)
        return text

    def assert_no_secret_in(self, *places):
        names = [file.stem for file in self.folder.glob("secrets/*.env")]
        secrets = [v for n in names for k, v in self.variables(n).items() if "PASSWORD" in k]
        files = [f for place in places for f in (place, *place.rglob("*")) if f.is_file()]
        assert len(secrets) == 7 and files
        for file in files:
            content = file.read_bytes()
            assert not any(secret.encode() in content for secret in [*secrets, "PRIVATE KEY"]), file


@pytest.fixture(scope="module")
def site(program, tmp_path_factory):
    program("openssl"), program("mosquitto_passwd")
    folder = tmp_path_factory.mktemp("site")
    site = Site(folder / "ops")
    config = site.change(
        "mosquitto/gridloop.conf",
        ("listener 8883 127.0.0.1", ""),
        ("/etc/mosquitto/gridloop/", f"{site.folder}/secrets/broker/"),
        ("/etc/mosquitto/gridloop.acl", site.folder / "mosquitto" / "gridloop.acl"),
    )
    with (
        Mosquitto(program, folder, config) as site.broker,
        InfluxDB(program, folder, admin=("admin", "admin")) as site.database,
    ):
        password = site.variables("influxdb")["GRIDLOOP_INFLUXDB_PASSWORD"]
        site.database.query("CREATE DATABASE gridloop")
        site.database.query(f"CREATE USER controller WITH PASSWORD '{password}'")
        site.database.query("GRANT WRITE ON gridloop TO controller")
        site.change("scenario.toml", ("8883", site.broker.port), ("8086", site.database.port))
        yield site


def launched(stack, words, log, variables):
    environment = os.environ | variables | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    output = stack.enter_context(log.open("w"))
    process = subprocess.Popen(
        words, stdout=output, stderr=output, env=environment, start_new_session=True
    )

    def end():
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    stack.callback(end)
    return process


@pytest.fixture(scope="module")
def federation(site):
    """The run that the HELICS runner file makes."""
    folder = site.folder / "helics"
    site.change("helics/runner.json", ("23404", free_block()))
    words = [BIN / "helics", "run", "--path", folder / "runner.json"]
    with ExitStack() as stack:
        variables = site.variables("feeder", "controller", "influxdb")
        status = launched(stack, words, folder / "runner.log", variables).wait(200)
    assert status == 0, [log.read_text() for log in folder.glob("*.log")]
    return gridloop.Run(folder / "run")


def test_the_runner_file_closes_the_loop_through_tls(site, federation):
    assert (federation.summary["steps"], federation.summary["fallback_steps"]) == (60, 0)
    points = json.loads((site.folder / "helics" / "head.json").read_text())["points"]
    head = federation.table("head")["kw"].to_pylist()
    assert [float(point["value"]) for point in points] == pytest.approx(head, abs=1e-3)
    site.assert_no_secret_in(site.folder / "helics")


def test_every_query_of_the_dashboard_finds_points(site, federation):
    def ask(query):
        return site.database.query(re.sub(r"\$(\w+)", lambda found: values[found[1]], query))

    dashboard = json.loads((OPS / "grafana" / "dashboards" / "gridloop.json").read_text())
    hour = "time >= '2025-06-03T19:00:00Z' AND time < '2025-06-03T20:00:00Z'"
    values = {"timeFilter": hour, "__interval": "10s"}
    for variable in dashboard["templating"]["list"]:
        values[variable["name"]] = ask(variable["query"])[0]["value"]
    (source,) = yaml.safe_load((OPS / "grafana/datasources/influxdb.yaml").read_text())[
        "datasources"
    ]
    for panel in dashboard["panels"]:
        assert panel["datasource"]["uid"] == source["uid"]
        for target in panel["targets"]:
            rows = ask(target["query"])
            assert rows and None not in rows[0].values(), panel["title"]


def test_the_service_runs_until_it_is_stopped(site, tmp_path):
    unit = (OPS / "systemd" / "gridloop@.service").read_text()
    names = re.findall(r"EnvironmentFile=-?/etc/gridloop/secrets/(\w+)\.env", unit)
    parser = configparser.ConfigParser(strict=False, interpolation=None)
    parser.read_string(unit)
    line = parser["Service"]["ExecStart"]
    places = {"/opt/gridloop/bin": BIN, "/etc/gridloop": site.folder, "/var/lib/gridloop": tmp_path}
    for old, new in (places | {"%i": "scenario", "%%": "%", "$$": "$"}).items():
        line = line.replace(old, str(new))
    with ExitStack() as stack:
        process = launched(stack, shlex.split(line), tmp_path / "journal", site.variables(*names))

        def has_stepped():
            assert process.poll() is None, (tmp_path / "journal").read_text()
            return any(tmp_path.glob("scenario-*/loop.arrows"))

        wait_until(has_stepped, "a step", 120)
        process.terminate()
        assert process.wait(30) == 0, (tmp_path / "journal").read_text()
    (folder,) = tmp_path.glob("scenario-*")
    assert gridloop.Run(folder).summary["status"] == "stopped"
    site.assert_no_secret_in(tmp_path)


def test_systemd_accepts_the_units(program):
    words = [program("systemd-analyze"), "verify", *OPS.glob("systemd/*.service")]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0 and "gridloop" not in done.stdout + done.stderr, done.stderr


def test_compose_keeps_to_loopback_and_finds_what_it_names(site):
    text = (site.folder / "compose.yaml").read_text()
    for service in yaml.safe_load(text)["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert not source.startswith(".") or (site.folder / source).exists()
    given = re.findall(r"^(\w+)=", (site.folder / ".env").read_text(), re.MULTILINE)
    assert set(re.findall(r"\$\{(\w+)", text)) == set(given)


def test_each_role_reaches_only_its_own_topics(site):
    files = {role: role for role in ("feeder", "controller", "console", "viewer")}
    clients, heard, ready = {}, set(), []
    with ExitStack() as stack:
        for role, file in (files | {"pv1": "device-pv1", "pv2": "device-pv2"}).items():
            client = clients[role] = paho.Client(paho.CallbackAPIVersion.VERSION2, userdata=role)
            client.username_pw_set(*site.variables(file).values())
            client.tls_set(site.ca_file)
            client.on_message = lambda _, role, m: heard.add((m.topic, m.payload.decode(), role))
            client.on_subscribe = client.on_unsubscribe = lambda *_: ready.append(True)
            client.connect("127.0.0.1", site.broker.port)
            client.subscribe("#", qos=1)
            client.loop_start()
            stack.callback(client.disconnect)
        wait_until(lambda: len(ready) == len(clients))
        prefixes = ("gridloop", "gridloop/north")
        for role, client in clients.items():
            for topic in ("other", *(f"{p}/{name}" for p in prefixes for name in ACCESS)):
                last = client.publish(topic, role, qos=1)
            last.wait_for_publish(30)
        for client in clients.values():
            client.unsubscribe("#")  # its answer follows all that was delivered
        wait_until(lambda: len(ready) == 2 * len(clients))
    assert {entry for entry in heard if not entry[1].startswith("{")} == {  # a run's layout stays
        (f"{prefix}/{topic}", writer, reader)
        for prefix in prefixes
        for topic, (writer, readers) in ACCESS.items()
        for reader in readers | {"viewer"}
    }


@pytest.mark.parametrize(
    ("password", "trusting", "words"),
    [("mistaken", True, "authori[sz]ed"), (None, False, "certificate verify failed")],
)
def test_a_refused_connection_says_why(site, password, trusting, words, monkeypatch):
    user, right = site.variables("feeder").values()
    monkeypatch.setenv("GRIDLOOP_MQTT_USERNAME", user)
    monkeypatch.setenv("GRIDLOOP_MQTT_PASSWORD", password or right)
    settings = MqttSettings(site.broker.url, ca_file=site.ca_file if trusting else None)
    with pytest.raises(gridloop.RunError, match=words) as caught:
        check_broker(settings, "feeder")
    assert (password or right) not in str(caught.value)
