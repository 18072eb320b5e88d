"""Three feeders under one substation: on one host, and each in a network namespace."""

import os
import secrets
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
from conftest import missing

import gridloop
from support.loop import COMMAND, SESSIONS, Running, assert_same_numbers, lab, sets
from support.servers import wait_until

pytestmark = pytest.mark.xdist_group("feeders")
NAMES = ("north", "east", "south")
FEEDERS = """
[substation]
interval = "10min"
[[feeders]]
name = "north"
[[feeders]]
name = "east"
seed = 1
load.scale = 1.5
[[feeders]]
name = "south"
seed = 2
control.voltage = "off"
"""
HUB = "10.77.0.1"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return lab(tmp_path_factory.mktemp("feeders"), FEEDERS)


@pytest.fixture(scope="module")
def one_host(path):
    return gridloop.run(path, path.parent / "run")


def test_the_loop_equals_the_direct_run_and_adds_up(one_host, path, tmp_path):
    direct = gridloop.run(path, tmp_path / "direct", direct=True)
    for name in NAMES:
        assert_same_numbers(one_host.feeders[name], direct.feeders[name])
    heads = sum(run.table("head")["kw"].to_numpy() for run in direct.feeders.values())
    assert one_host.summary["head_peak_kw"] == heads.max()
    assert one_host.summary["cars_served"] == 6


def test_the_coordinator_flattens_the_total(tmp_path):
    """One feeder has a bus to charge, and learns of the other's sun only by the coordinator."""
    feeders = """
[substation]
interval = "10min"
[[feeders]]
name = "cars"
solar.trace.scale = 1e-6
[[feeders]]
name = "works"
load.scale = 2
solar.penetration = 1
ev.sessions = "few.csv"
"""
    keys = {"solar.trace.synthetic": "clear", "time.duration": "8h", "control.plan.horizon": "8h"}
    path = lab(tmp_path, feeders)
    (tmp_path / "sessions.csv").write_text(
        "id,at_load,arrival,departure,energy_kwh,max_kw\n"
        "bus,mill,2025-06-03T12:00:00+02:00,2025-06-03T20:00:00+02:00,2000,600\n"
    )
    (tmp_path / "few.csv").write_text(SESSIONS)
    together = gridloop.run(path, tmp_path / "together", keys, direct=True).summary
    alone = gridloop.run(path, tmp_path / "alone", keys | {"substation": None}, direct=True).summary
    assert together["net_load_std_kw"] < 0.97 * alone["net_load_std_kw"]
    assert together["cars_short"] == 0


def test_it_replays(one_host, tmp_path):
    again = gridloop.replay(one_host.folder, tmp_path / "again")
    assert again.table("head") == one_host.table("head")


def test_a_feeder_cannot_have_its_own_clock(tmp_path):
    with pytest.raises(gridloop.InputError, match="feeder 3: `time` is the same for all"):
        gridloop.run(lab(tmp_path, FEEDERS + 'time.step = "1s"'), tmp_path / "run")


@pytest.fixture(scope="module")
def hosts(program, tmp_path_factory):
    """A hub with Mosquitto, and a host for each feeder, joined by a bridge inside the hub."""
    ip, tag = program("ip"), secrets.token_hex(3)
    if os.geteuid() != 0:
        missing("network namespaces need root")
    space = {name: f"gridloop-{tag}-{name}" for name in ("hub", *NAMES)}

    def on(name, *words):
        subprocess.run([ip, "-n", space[name], *words], check=True)

    with ExitStack() as stack:
        for name in space:
            subprocess.run([ip, "netns", "add", space[name]], check=True)
            stack.callback(subprocess.run, [ip, "netns", "delete", space[name]], check=True)
            on(name, "link", "set", "lo", "up")
        on("hub", "link", "add", "lan", "up", "type", "bridge")
        on("hub", "address", "add", f"{HUB}/24", "dev", "lan")
        for number, name in enumerate(NAMES, 2):
            on("hub", "link", "add", name, "type", "veth", "peer", "lan", "netns", space[name])
            on("hub", "link", "set", name, "master", "lan", "up")
            on(name, "address", "add", f"10.77.0.{number}/24", "dev", "lan")
            on(name, "link", "set", "lan", "up")
        inside = {name: [ip, "netns", "exec", space[name]] for name in space}
        config = tmp_path_factory.mktemp("hub") / "mosquitto.conf"
        config.write_text(f"listener 1883 {HUB}\nallow_anonymous true\nset_tcp_nodelay true\n")
        broker = stack.enter_context(
            subprocess.Popen([*inside["hub"], program("mosquitto"), "-c", config])
        )
        stack.callback(broker.kill)
        yield inside, on


@contextmanager
def across(hosts, path, folder, overrides):
    inside = hosts[0]
    common = sets(overrides | {"mqtt.url": f"mqtt://{HUB}", "helics.substation": f"{HUB}:23500"})
    with ExitStack() as stack:
        words = [*inside["hub"], *COMMAND, "federate", "substation", path, *common]
        hub = stack.enter_context(subprocess.Popen(words, stderr=subprocess.PIPE, text=True))
        stack.callback(hub.terminate)
        assert "Waiting at" in hub.stderr.readline()
        yield {
            name: stack.enter_context(
                Running(
                    *("run", path, "--feeder", name, *common),
                    *("--set", f"helics.interface=10.77.0.{number}"),
                    out=folder / name,
                    prefix=inside[name],
                )
            )
            for number, name in enumerate(NAMES, 2)
        }


def test_three_hosts_give_the_numbers_of_one(one_host, hosts, path, tmp_path):
    with across(hosts, path, tmp_path, {}) as runs:
        for name, r in runs.items():
            assert r.wait() == 0, r.output
            assert_same_numbers(r.run, one_host.feeders[name])


def test_a_feeder_that_is_cut_off_falls_back_while_the_others_go_on(hosts, path, tmp_path):
    paced = {"time.speed": 300, "time.duration": "forever", "substation.interval": "5min"}
    with across(hosts, path, tmp_path, paced | {"time.stall_timeout": "5s"}) as runs:
        runs["east"].advance(5)
        hosts[1]("hub", "link", "set", "east", "down")
        runs["east"].advance(35)
        cut = {name: r.progress()["fallback_steps"] for name, r in runs.items()}
        hosts[1]("hub", "link", "set", "east", "up")
        runs["east"].wait_for_event("controlled")
        wait_until(lambda: any(e.data == {"key": "substation"} for e in runs["east"].run.events()))
        assert [r.interrupt() for r in runs.values()] == [0] * 3
    assert cut["east"] >= 25 and cut["north"] == cut["south"] == 0
    assert not any(e.data == {"key": "substation"} for e in runs["north"].run.events())
