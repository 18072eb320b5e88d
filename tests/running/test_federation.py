"""Our federates in a federation that HELICS's own tools make up."""

import itertools
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from gridloop.scenario.project import load_setup
from gridloop_federates.transport.helics_units import size_in
from gridloop_federates.transport.ports import free_block
from support import loop
from support.loop import Running, lab, sets, values
from support.servers import Mosquitto


@pytest.fixture
def federation(tmp_path):
    """Start a HELICS tool; return the broker's address with it."""
    tools = next(Path(find_spec("helics").origin).parent.rglob("helics_broker")).parent
    port = free_block()
    with ExitStack() as stack:

        def start(tool, *words):
            joining = [f"--broker=127.0.0.1:{port}"]
            where = (
                [f"--port={port}", "--local_interface=127.0.0.1"] if tool == "broker" else joining
            )
            words = [tools / f"helics_{tool}", *words, *where]
            process = stack.enter_context(subprocess.Popen(words, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        yield start, f"127.0.0.1:{port}"


def recorded(path, key):
    points = json.loads(path.read_text())["points"]
    return {point["time"]: json.loads(point["value"]) for point in points if point["key"] == key}


def test_a_player_drives_the_source_and_a_recorder_reads_the_head(tmp_path, federation, program):
    start, address = federation
    lines = ["60 grid/source double 0.98", "300 grid/source 0.93", "420 grid/source -7"]
    (tmp_path / "sag.txt").write_text("\n".join(lines) + "\n")
    start("broker", "--federates=4")
    start("player", "sag.txt")
    (tmp_path / "wanted.txt").write_text("sub gridloop/head_kw\n")
    recorder = start("recorder", "wanted.txt", "--output=head.json")
    with Mosquitto(program, tmp_path) as broker:
        keys = {
            "mqtt.url": broker.url,
            "time.duration": "10min",
            "helics.source_key": "grid/source",
        }
        words = (lab(tmp_path), "--broker", address, *sets(keys))
        with (
            Running("federate", "feeder", *words, out=tmp_path / "run") as feeder,
            Running("federate", "controller", *words, out=tmp_path / "spool") as controller,
        ):
            assert (feeder.wait(), controller.wait()) == (0, 0), feeder.output + controller.output
    recorder.wait(60)
    run = feeder.run
    source = run.table("voltage_pu")["head.1"].to_numpy()
    np.testing.assert_allclose(source, [1] + [0.98] * 4 + [0.93] * 5, atol=0.002)
    head = list(recorded(tmp_path / "head.json", "gridloop/head_kw").values())
    np.testing.assert_allclose(head, values(run, "head")[:, 0], atol=1e-3)
    assert run.summary["fallback_steps"] == 0 and run.summary["refused_messages"] == {
        "malformed": 1
    }


def test_another_tool_can_be_the_plant(tmp_path, federation):
    start, address = federation
    path = lab(tmp_path)
    nodes = len(load_setup(path).controller.layout.nodes)
    car = [{"id": "van", "departure_s": 3600, "remaining_kwh": 9, "max_kw": 11}]
    points = [
        {"time": 60, "key": "gridloop/head_kw", "type": "double", "value": 100},
        {"time": 60, "key": "gridloop/sessions", "type": "string", "value": json.dumps(car)},
        *(
            {"time": t, "key": "gridloop/voltage_pu", "type": "vector", "value": str([pu] * nodes)}
            for t, pu in ((60, 1.0), (120, 1.05))
        ),
    ]
    (tmp_path / "plant.json").write_text(json.dumps({"points": points}))
    start("broker", "--federates=3")
    start("player", "plant.json")
    wanted = [f"sub gridloop/setpoint/{key}\n" for key in ("inverter_kvar", "charger_kw")]
    (tmp_path / "wanted.txt").write_text("".join(wanted))
    recorder = start("recorder", "wanted.txt", "--output=told.json")
    keys = {"helics.plant": "external", "control.loads": "uncontrolled"}
    words = ("federate", "controller", path, "--broker", address, *sets(keys))
    with Running(*words, out=tmp_path / "spool") as controller:
        assert controller.wait() == 0, controller.output
    recorder.wait(60)
    kvar = list(recorded(tmp_path / "told.json", "gridloop/setpoint/inverter_kvar").values())
    np.testing.assert_allclose(kvar, [[0] * 4, 0.22 * np.array([22, 440, 330, 11])], atol=0.01)
    assert recorded(tmp_path / "told.json", "gridloop/setpoint/charger_kw")[60] == {"van": 11}


@contextmanager
def other_tool(folder, address, times, publish, subscribe, wait=False):
    """Yield a function that waits for the tool's end, and returns what it has read."""
    plan = {"times": times, "publish": publish, "subscribe": subscribe, "wait": wait}
    (folder / "plan.json").write_text(json.dumps(plan))
    words = [sys.executable, "-P", Path(loop.__file__).with_name("other_tool.py"), address]
    with subprocess.Popen([*words, folder / "plan.json"], stdout=subprocess.PIPE) as tool:

        def read():
            said = json.loads(tool.communicate(timeout=120)[0].splitlines()[-1])
            return {key: list(map(json.loads, texts)) for key, texts in said.items()}

        try:
            yield read
        finally:
            tool.kill()


def test_two_feeders_share_a_source_that_reads_them_and_speaks_in_phasors(
    tmp_path, federation, program
):
    start, address = federation
    start("broker", "--federates=5")
    pu = [1.02, 0.98, 0.6, 1.0]
    kv = [(7.2 * each * np.cos(0.5), -7.2 * each * np.sin(0.5)) for each in pu]
    publish, heads = {"bus": ("complex", "kV", kv)}, ["east/head_kw", "west/head_kw"]
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(program, tmp_path))
        read = stack.enter_context(other_tool(tmp_path, address, [0, 60, 120, 180], publish, heads))
        keys = {"mqtt.url": broker.url, "time.duration": "4min", "helics.source_key": "bus"}
        keys["control.loads"] = "uncontrolled"
        words, running = (lab(tmp_path), "--broker", address, *sets(keys)), {}
        for name, role in itertools.product(("east", "west"), ("feeder", "controller")):
            own, out = sets({"helics.name": name, "mqtt.prefix": name}), tmp_path / (name + role)
            running[name, role] = stack.enter_context(
                Running("federate", role, *words, *own, out=out)
            )
        for each in running.values():
            assert each.wait() == 0, each.output
        heard = read()
    for name in ("east", "west"):
        run = running[name, "feeder"].run
        np.testing.assert_allclose(run.table("voltage_pu")["head.1"].to_numpy(), pu, atol=0.004)
        np.testing.assert_allclose(heard[f"{name}/head_kw"], values(run, "head")[:, 0], atol=1e-3)
        assert any("line to neutral" in event.text for event in run.events())


@pytest.mark.parametrize(("ours", "its_s"), [("1s", 900), ("1h", 60)])
def test_a_plant_is_met_at_its_own_step_and_in_its_own_units(tmp_path, federation, ours, its_s):
    """The slow plant also waits for the current time, and the fast one speaks in phasors."""
    start, address = federation
    start("broker", "--federates=2")
    path, slow = lab(tmp_path), its_s == 900
    base_v = load_setup(path).case.world.grid.network.node_base_v
    times, pu = [its_s * step for step in range(5)], [1, 1, 1.05, 1, 1.05]
    volts = [(base_v * each).tolist() for each in pu]
    phasors = [[(0.6 * v, 0.8 * v) for v in each] for each in volts]
    publish = {
        "gridloop/voltage_pu": ("vector", "V", volts) if slow else ("complex_vector", "V", phasors),
        "gridloop/head_kw": ("double", "MW", [0.1] * 5),
        "gridloop/available_kw": ("vector", "W", [[2e4, 4e5, 3e5, 1e4]] * 5),
    }
    keys = {"helics.plant": "external", "control.loads": "uncontrolled", "time.step": ours}
    words = ("federate", "controller", path, "--broker", address, *sets(keys))
    kvar = "gridloop/setpoint/inverter_kvar"
    with (
        other_tool(tmp_path, address, times, publish, [kvar], wait=slow) as read,
        Running(*words, out=tmp_path / "spool") as controller,
    ):
        assert controller.wait() == 0, controller.output
        told = read()[kvar]
    curve = 0.22 * np.array([22, 440, 330, 11])  # IEEE 1547 at 1.05 pu, long after its response
    np.testing.assert_allclose(told, np.outer([0, 0, 1, 0, 1], curve), atol=0.01)
    assert f"The plant's step is {its_s // 60}min, not {ours}" in controller.output


def test_a_unit_that_cannot_be_converted_is_refused(tmp_path, federation):
    start, address = federation
    start("broker", "--federates=2")
    publish = {"gridloop/voltage_pu": ("vector", "A", []), "gridloop/head_kw": ("double", "", [])}
    keys = {"helics.plant": "external", "control.loads": "uncontrolled"}
    words = ("federate", "controller", lab(tmp_path), "--broker", address, *sets(keys))
    with (
        other_tool(tmp_path, address, [], publish, []),
        Running(*words, out=tmp_path / "spool") as controller,
    ):
        assert controller.wait() == 1
    assert "gridloop/voltage_pu is published in 'A'" in controller.output


RELAY = """
import sys
from gridloop_federates.transport.helics_adapter import Federate

federate = Federate("relay", sys.argv[1], "127.0.0.1")
source, relayed = federate.input("source", "pu", required=True), federate.output("out", "double")
federate.start(every_step=True, after_others=True)
relayed.publish(pu := source.numbers().item())
print(pu, federate.advance(60))
federate.leave(patience_s=2)
"""
WAITER = """
import sys, helics as h

info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreInitString(info, f"--broker={sys.argv[1]} --local_interface=127.0.0.1")
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, True)
me = h.helicsCreateValueFederate("waiter", info)
relayed = h.helicsFederateRegisterSubscription(me, "out", "")
h.helicsFederateEnterExecutingMode(me)
print(h.helicsInputGetDouble(relayed))
h.helicsFederateDisconnect(me)
"""


def printed(script, *words):
    return subprocess.check_output([sys.executable, "-c", script, *words], text=True, timeout=60)


def test_a_source_that_leaves_at_time_zero_is_heard(tmp_path, federation):
    start, address = federation
    start("broker", "--federates=2")
    with other_tool(tmp_path, address, [0], {"source": ("double", "", [0.98])}, []):
        assert printed(RELAY, address) == "0.98 60.0\n"


def test_a_federate_that_waits_for_us_has_the_first_step_at_time_zero(tmp_path, federation):
    start, address = federation
    start("broker", "--federates=3")
    with (
        other_tool(tmp_path, address, [0, 60], {"source": ("double", "", [0.98, 1])}, []),
        ThreadPoolExecutor() as pool,
    ):
        relay = pool.submit(printed, RELAY, address)
        assert printed(WAITER, address).split()[-1] == "0.98"
        assert relay.result() == "0.98 60.0\n"


def test_units_have_their_sizes():
    for ours, sizes in {
        "kW": {"W": 1e-3, "MW": 1e3, "KW": 1, "Megawatts": 1e3, "": 1, "mW": None, "kWh": None},
        "kVAR": {"VAr": 1e-3, "Mvar": 1e3, "kVA": 1, "kW": None},
        "kWh": {"Wh": 1e-3, "MWh": 1e3, "MJ": 1 / 3.6, "kW": None},
        "pu": {"p.u.": 1, "%": 0.01, "A": None},
        "V": {"kV": 1e3, "volts": 1, "": None, "VA": None},
    }.items():
        assert {declared: size_in(ours, declared) for declared in sizes} == pytest.approx(sizes)


def test_a_controller_on_its_own_names_the_feeder_that_died(tmp_path, federation, program):
    start, address = federation
    start("broker", "--federates=2")
    with Mosquitto(program, tmp_path) as broker:
        keys = {"mqtt.url": broker.url, "time.speed": 600, "time.stall_timeout": "3s"}
        words = (lab(tmp_path), "--broker", address, *sets(keys))
        with (
            Running("federate", "feeder", *words, out=tmp_path / "run") as feeder,
            Running("federate", "controller", *words, out=tmp_path / "spool") as controller,
        ):
            feeder.advance(5)
            feeder.kill_everything()
            assert controller.wait() == 1
            assert "feeder federate (gridloop_feeder) has been silent" in controller.output
