"""A Modbus device whose SunSpec map is pysunspec2's, and a bench that connects gridloop to it."""

import json
import socketserver
import struct
import threading
import time
from contextlib import closing, contextmanager, suppress
from importlib.resources import files

import numpy as np
import tomli_w
from sunspec2.device import Model

from gridloop.scenario.project import load_setup
from gridloop_federates.devices.sunspec.client import SunSpecClient
from gridloop_feeders.model.signals import Setpoints
from support.scenarios import write
from support.servers import wait_until

FEEDER = """\
New Circuit.yard basekv=11 pu=1.03 bus1=head
New Transformer.yard buses=[head yard] kvs=[11 0.4157] kvas=[100 100] xhl=4
New Line.lane bus1=yard bus2=house r1=0.3 x1=0.2 r0=0.6 x0=0.4 length=1
New Load.house bus1=house kv=0.4157 kw=3 pf=0.95
New Load.shed bus1=yard kv=0.4157 kw=5 pf=0.95
Set voltagebases=[11 0.4157]
Calcvoltagebases
"""
SUNS, END = [0x5375, 0x6E53], [0xFFFF, 0]
COMMON = {"ID": 1, "Mn": "Maker", "Md": "Box", "SN": "7"}
_TIMED = {"Ena": 0, "EnaRvrt": 1, "RvrtTms": 0}


def file_1547():
    """Return the models of pysunspec2's own device file."""
    text = (files("sunspec2") / "tests/test_data/device_1547.json").read_text()
    return [model for model in json.loads(text)["models"] if model["ID"] != END[0]]


def series_700():
    """That device (10 kW, 240 V, giving 9.8 kW), with the controls that its 704 leaves out."""
    controls = {"ID": 704, "WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "VarSet": 0, "VarSet_SF": 0}
    controls |= {"WSet": 0, "WSet_SF": 0, "VarSetMod": 0, "WSetMod": 0}
    controls |= {n + end: v for n in ("WMaxLimPct", "VarSet", "WSet") for end, v in _TIMED.items()}
    kept = [model for model in file_1547() if model["ID"] in (1, 701, 702, 705)]
    return [*kept[:3], controls, kept[3]]


def series_100(inverter=103):
    """A 10 kW inverter that gives 8 kW and supplies 1 kvar at 1.02 pu."""
    ac = {"W": 8000, "VAr": 1000, "St": 4} | {f"PhVph{phase}": 244.8 for phase in "ABC"}
    if inverter < 110:
        ac |= {"W": 800, "W_SF": 1, "VAr_SF": 0, "V_SF": -1} | {f"PhVph{p}": 2448 for p in "ABC"}
    controls = {"ID": 123, "WMaxLimPct": 10000, "WMaxLimPct_SF": -2, "VArPct_SF": -1}
    controls |= {"WMaxLim_Ena": 0, "VArPct_Ena": 0, "VArMaxPct": 0, "VArPct_Mod": 0}
    curves = {"ID": 126, "ActCrv": 1, "ModEna": 1, "RvrtTms": 0, "NCrv": 2, "NPt": 4, "V_SF": -1}
    return [
        COMMON,
        {"ID": inverter} | ac,
        {"ID": 120, "WRtg": 1000, "WRtg_SF": 1, "VArRtgQ1": 40, "VArRtgQ4": -50, "VArRtg_SF": 2},
        controls | {"WMaxLimPct_RvrtTms": 0, "VArPct_RvrtTms": 0},
        curves | {"DeptRef_SF": 0, "curve": [{"ReadOnly": 0}, {"ReadOnly": 0}]},
    ]


def _flattened(group, prefix=""):
    yield from ((prefix + name, point) for name, point in group.points.items())
    for name, inner in group.groups.items():
        each = enumerate(inner, 1) if isinstance(inner, list) else [("", inner)]
        for number, one in each:
            yield from _flattened(one, f"{prefix}{name}{number}.")


class Refuse(Exception):
    """Answer with this Modbus exception; with none, do not answer."""


def refusing(*code):
    def refuse(*_):
        raise Refuse(*code)

    return refuse


class Device:
    """`device[704, "VarSet"]` is a point's raw value. `written` lists each write of a point.

    A model is a dict of pysunspec2's, or a list of registers. `on_read` and `on_write` add quirks.
    """

    def __init__(self, models=(), base=40000, end=END, registers=None):
        self.points, self.written, self.reads = {}, [], []
        self.words = dict(registers or {})
        self.on_read = self.on_write = lambda *_: None
        self._names, words = {}, list(SUNS)
        for data in models:
            if isinstance(data, list):
                words += data
                continue
            first = len(words)
            for name, point in _flattened(Model(data["ID"], data=data)):
                self.points[data["ID"], name] = (base + len(words), point)
                self._names[base + len(words)] = (data["ID"], name)
                words += struct.unpack(f">{point.len}H", point.get_mb())
            words[first + 1] = len(words) - first - 2
        if models:
            self.words |= dict(enumerate(words + list(end), base))

    def __getitem__(self, key):
        address, point = self.points[key]
        held = [self.words[address + i] for i in range(point.len)]
        return point.info.data_to(struct.pack(f">{point.len}H", *held))

    def __setitem__(self, key, value):
        address, point = self.points[key]
        point.value = value
        self.words |= dict(enumerate(struct.unpack(f">{point.len}H", point.get_mb()), address))

    def writes_of(self, name):
        return [(at, value) for at, key, value in self.written if key == name]

    def read(self, address, count):
        self.reads.append((address, count))
        if (words := self.on_read(address, count)) is not None:
            return words
        if not all(address + i in self.words for i in range(count)):
            raise Refuse(2)
        return [self.words[address + i] for i in range(count)]

    def write(self, address, words):
        self.words |= dict(enumerate(words, address))
        for at in range(address, address + len(words)):
            if key := self._names.get(at):
                self.written.append((time.perf_counter(), key[1], self[key]))
                self.on_write(key[1], self[key])
            elif not self._names:
                self.written.append((time.perf_counter(), at, self.words[at]))


def after_polls(device, count):
    reads = len(device.reads)
    wait_until(lambda: len(device.reads) >= reads + count)


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.connections += 1
        with suppress(OSError):
            while len(header := self.rfile.read(7)) == 7:
                number, _, length, unit = struct.unpack(">HHHB", header)
                request = self.rfile.read(length - 1)
                try:
                    reply = request[:1] + self._answer(unit, request)
                except Refuse as refusal:
                    if not refusal.args:
                        continue
                    reply = bytes([request[0] | 0x80, *refusal.args])
                self.wfile.write(struct.pack(">HHHB", number, 0, len(reply) + 1, unit) + reply)

    def _answer(self, unit, request):
        if (device := self.server.units.get(unit)) is None:
            raise Refuse(11)
        function, address, count = struct.unpack_from(">BHH", request)
        if function in (3, 4):
            words = device.read(address, count)
            return struct.pack(f">B{len(words)}H", 2 * len(words), *words)
        device.write(
            address, [count] if function == 6 else struct.unpack(f">{count}H", request[6:])
        )
        return request[1:5]


@contextmanager
def served(*devices):
    """Serve these as units 1, 2, ... of one loopback port. `url` lacks the unit."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Handler) as server:
        server.daemon_threads, server.connections = True, 0
        server.units = dict(enumerate(devices, 1))
        server.url = f"sunspec://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def yard(folder, **sections):
    """Write a scenario with the inverters `roof` and `barn` and the battery `store`, all 10 kW."""
    write(folder, "yard.dss", FEEDER)
    write(folder, "inverters.csv", "id,at_load,kw,kva\nroof,house,10,11\nbarn,shed,10,11\n")
    write(folder, "batteries.csv", "id,at_load,kw,kwh,initial_kwh\nstore,house,10,20,10\n")
    scenario = {
        "feeder": {"model": "yard.dss"},
        "time": {"start": "2025-06-03T12:00:00+02:00", "duration": "20s", "step": "1s"},
        "solar": {"inverters": "inverters.csv"},
        "battery": {"units": "batteries.csv"},
    }
    for name, section in sections.items():
        scenario[name] = scenario.get(name, {}) | section if isinstance(section, dict) else section
    return write(folder, "scenario.toml", tomli_w.dumps(scenario))


def field_yard(folder, **sections):
    """The same with no simulator, at ten steps a second."""
    return yard(folder, feeder={"plant": "field"}, time={"step": "100ms"}, **sections)


class Bench:
    """Gives the client its orders by hand. Power drawn from the grid is positive."""

    def __init__(self, client):
        self.client = client

    def order(self, kvar=0.0, max_kw=11.0, kw=0.0, valid_s=600.0, **more):
        each = {"inverter_kvar": np.full(2, kvar), "inverter_max_kw": np.full(2, max_kw)}
        cars = {"charger": np.zeros(0, int), "charger_kw": np.zeros(0)}
        told = Setpoints(step=0, expires_s=1e9, battery_kw=np.array([kw]), **each, **cars, **more)
        self.client.send(told, valid_s)

    def report(self, row=0):
        """Return kW, kvar, available kW and stored kWh, once there are any."""
        now = time.perf_counter
        found = wait_until(lambda: [r for r in [self.client.reports(now())[row]] if r[0] == r[0]])
        return found[0].tolist()

    def troubles(self):
        found = self.client.troubles(time.perf_counter())
        return {trouble.kind: f"{trouble.device} {trouble.text}" for trouble in found}

    def alarm(self, kind):
        return wait_until(lambda: self.troubles().get(kind), f"a device that is {kind}")


@contextmanager
def bench(folder, *entries, **sections):
    quick = {"device": "roof", "poll": "20ms", "write_interval": "10ms", "settling_time": "1h"}
    equipment = [quick | entry for entry in entries]
    spec = load_setup(yard(folder, equipment=equipment, **sections)).connections.equipment
    with closing(SunSpecClient(spec.links, spec.terms)) as client:
        yield Bench(client)


@contextmanager
def bench_of(folder, device, /, **entry):
    with served(device) as server, bench(folder, {"url": f"{server.url}/1"} | entry) as opened:
        yield opened
