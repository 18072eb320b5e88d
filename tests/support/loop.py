"""A small synthetic scenario, and a run of the real command that a test can interfere with."""

import json
import queue
import secrets
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import paho.mqtt.client as paho
import psutil

import gridloop
from support.servers import wait_until

FEEDER = """
new circuit.lab basekv=12.47 pu=1.0 bus1=head mvasc3=500 mvasc1=500
new transformer.reg phases=3 windings=2 buses=[head out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 delay=15
new linecode.oh nphases=3 r1=0.5 x1=0.7 r0=0.9 x0=1.8 units=km
new line.trunk bus1=out bus2=mid linecode=oh length=5 units=km
new line.branch bus1=mid bus2=far linecode=oh length=4 units=km
new line.cutout bus1=mid bus2=spur switch=yes
new transformer.pole phases=1 windings=3 buses=[far.2 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[75 75 75] xhl=2 xht=2 xlt=1.4
new load.mill bus1=mid kv=12.47 kw=600 pf=0.9 conn=delta
new load.farm bus1=far.1 phases=1 kv=7.2 kw=150 pf=0.95
new load.shop bus1=spur kv=12.47 kw=90 pf=0.95 status=fixed
new load.home bus1=home.1.2 phases=2 kv=0.208 kw=12 pf=0.97
set voltagebases=[12.47 0.208]
calcvoltagebases
"""
INVERTERS = (
    "id,at_load,kw,kva\nroof,home,20,22\nfield,farm,400,440\nbarn,mill,300,330\nsign,shop,10,11\n"
)
BATTERIES = "id,at_load,kw,kwh\nstore,farm,50,100\n"
SESSIONS = """id,at_load,arrival,departure,energy_kwh,max_kw
van,mill,2025-06-03T11:00:00+02:00,2025-06-03T15:00:00+02:00,80,50
car,home,2025-06-03T12:10:30+02:00,2025-06-03T13:40:30+02:00,6,7.2
"""
SCENARIO = """
[feeder]
model = "lab.dss"
[time]
start = 2025-06-03T12:00:00+02:00
duration = "3h"
step = "60s"
[load.trace]
synthetic = "residential"
[solar]
inverters = "inverters.csv"
[solar.trace]
synthetic = "cloudy"
[ev]
sessions = "sessions.csv"
[battery]
units = "batteries.csv"
[control]
loads = "flatten"
voltage = "ieee1547"
"""
# Twenty steps a second, until the test stops it.
LIVE = {"time.step": "1s", "time.speed": 20, "time.duration": "forever"}
COMMAND = [sys.executable, "-P", "-m", "gridloop"]


def lab(folder, extra=""):
    """Write the scenario and its files, and return the scenario's path."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {"lab.dss": FEEDER, "inverters.csv": INVERTERS, "batteries.csv": BATTERIES}
    for name, text in (files | {"sessions.csv": SESSIONS, "lab.toml": SCENARIO + extra}).items():
        (folder / name).write_text(text)
    return folder / "lab.toml"


def sets(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


def command(*words, **options):
    words = [*COMMAND, *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, timeout=200, **options)


def values(run, table):
    """Return a table without its time column, as an array."""
    return np.column_stack([column.to_numpy() for column in run.table(table).columns[1:]])


def assert_same_numbers(one, other):
    for table in ("voltage_pu", "device_kw", "device_kvar", "taps", "head"):
        np.testing.assert_array_equal(values(one, table), values(other, table), err_msg=table)
    clock = ("wall_s", "latency_ms", "lateness_max_ms", "missed_deadlines", "refused_messages")
    figures = [{k: v for k, v in run.summary.items() if k not in clock} for run in (one, other)]
    assert figures[0] == figures[1]


class Running:
    """`gridloop ... -o OUT` in a process of its own. On exit, whatever is left of it is killed."""

    def __init__(self, *words, out, prefix=(), **options):
        self.out, self._seen = out, set()
        self._log = out.with_name(f"{out.name}.log")
        with self._log.open("w") as log:
            words = [*prefix, *COMMAND, *map(str, words), "-o", str(out)]
            self.process = subprocess.Popen(words, stdout=log, stderr=log, **options)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill_everything()

    @property
    def output(self):
        return self._log.read_text()

    @property
    def run(self):
        return gridloop.Run(self.out)

    def progress(self, feeder=""):
        assert self.process.poll() is None, self.output
        with suppress(OSError):
            return json.loads((self.out / feeder / "progress.json").read_text())
        return {"steps": 0}

    def advance(self, steps, feeder=""):
        """Wait until this many more steps are on disk."""
        target = self.progress(feeder)["steps"] + steps
        wait_until(lambda: self.progress(feeder)["steps"] >= target)

    def wait_for_event(self, kind, count=1, feeder=""):
        def found():
            assert self.process.poll() is None, self.output
            events = gridloop.Run(self.out / feeder).events()
            return [event for event in events if event.kind == kind][count - 1 :]

        return wait_until(found)[0]

    def family(self):
        """Return every process that the run has had, as far as they are still alive."""
        with suppress(psutil.Error):
            self._seen.update(psutil.Process(self.process.pid).children(recursive=True))
        alive = []
        for process in self._seen:
            with suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    alive.append(process)
        return alive

    def child(self, role):
        (found,) = [process for process in self.family() if process.cmdline()[-1:] == [role]]
        return found

    def mqtt_port(self):
        """Return where the embedded broker listens."""
        sockets = self.child("MQTT broker").net_connections()
        return next(each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN)

    def wait(self):
        self.family()
        return self.process.wait(120)

    def interrupt(self):
        self.family()
        self.process.send_signal(signal.SIGINT)
        return self.wait()

    def kill_everything(self):
        family = self.family()
        for stage in ("suspend", "kill"):  # frozen first, so that none sees another die
            for process in family:
                with suppress(psutil.Error):
                    getattr(process, stage)()
            self.process.send_signal(signal.SIGSTOP if stage == "suspend" else signal.SIGKILL)
        self.process.wait()
        wait_until(lambda: not self.family())


class Tap:
    """A plain MQTT client beside the loop."""

    def __init__(self, port, topic, login=None):
        self.messages = queue.SimpleQueue()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if login is not None:
            self.client.username_pw_set(*login)
        subscribed = queue.SimpleQueue()
        self.client.on_connect = lambda client, *_: client.subscribe(topic)
        self.client.on_subscribe = lambda *_: subscribed.put(True)
        self.client.on_message = lambda client, data, message: self.messages.put(message)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        subscribed.get(timeout=30)

    def send(self, topic, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(30)

    def next(self, ending=""):
        while not (message := self.messages.get(timeout=90)).topic.endswith(ending):
            pass
        return message.payload

    def latest(self, ending=""):
        for _ in range(self.messages.qsize()):
            self.messages.get()
        return self.next(ending)

    def order(self, run, **command):
        """Send an operator's command, and return the controller's reply."""
        identity = secrets.token_hex(4)
        self.send("gridloop/command", {"run": run, "id": identity, "command": command})
        while (reply := json.loads(self.next("/reply")))["id"] != identity:
            pass
        return reply


@contextmanager
def tap(port, topic="gridloop/#", login=None):
    listener = Tap(port, topic, login)
    try:
        yield listener
    finally:
        listener.client.disconnect()
        listener.client.loop_stop()
