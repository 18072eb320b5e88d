"""Emulated devices, as pysunspec2's client and mbpoll find them."""

import subprocess
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
from pytest import approx
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from gridloop.scenario.project import load_setup
from gridloop_federates.devices.sunspec.emulator import SunSpecEmulator
from gridloop_federates.transport.ports import free_block
from gridloop_feeders.plant.interface import Outside
from support.servers import wait_until
from support.sunspec import bench, yard


class Served:
    """A plant at unity power factor, stepped by hand, with `roof` and `store` as units 1 and 2."""

    def __init__(self, emulator, plant, port):
        self.emulator, self.plant, self.port, self.steps = emulator, plant, port, 0

    def step(self, later_s=0.0):
        orders = self.emulator.orders(now := time.perf_counter() + later_s)
        reading = self.plant.step(self.steps, Outside(orders=orders))
        self.emulator.show(reading.state, reading.sun_kw, now)
        self.emulator.orders(now)  # returns once the step is shown
        self.steps += 1
        return reading.state

    def scan(self, unit=1):
        client = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", self.port, timeout=30)
        client.scan()
        return client


@contextmanager
def emulated(folder, url=None):
    port = free_block()
    url = url or f"sunspec://127.0.0.1:{port}/{{}}"
    entries = [{"device": name, "url": url.format(n)} for n, name in ((1, "roof"), (2, "store"))]
    setup = load_setup(
        yard(folder, emulate=entries, control={"ieee1547": {"mode": "power-factor"}})
    )
    spec = setup.connections.equipment
    with closing(SunSpecEmulator(spec.emulated, spec.terms)) as emulator:
        yield Served(emulator, setup.feeder.plant.build(), port)


def put(model, **values):
    for name, value in values.items():
        getattr(model, name).cvalue = value
        model.write()


def test_pysunspec2_reads_the_simulations_truth(tmp_path):
    with emulated(tmp_path) as served:
        state, inverter, battery = served.step(), served.scan(), served.scan(2)
    assert [m.model_id for m in inverter.model_list] == [1, 701, 702, 703, 704, 705]
    assert inverter.common[0].SN.value == "roof"
    ac, capacity = inverter.models[701][0], inverter.models[702][0]
    assert (ac.W.cvalue, capacity.WMaxRtg.cvalue, capacity.VAMaxRtg.cvalue) == (10e3, 10e3, 11e3)
    assert ac.LNV.cvalue == approx(240 * state.site_pu[served.plant._grid.inverters.site[0]], 1e-3)
    assert battery.models[713][0].SoC.cvalue == 50


def test_outside_orders_act_until_their_timers_end(tmp_path):
    with emulated(tmp_path) as served:
        own = served.step()
        inverter, battery = (served.scan(unit).models[704][0] for unit in (1, 2))
        put(inverter, WMaxLimPctRvrtTms=600, WMaxLimPct=40, WMaxLimPctEna=1)
        put(inverter, VarSetMod=4, VarSet=-3000, VarSetEna=1)  # with no timer
        put(battery, WSetRvrtTms=600, WSet=2500, WSetEna=1)
        told, later = served.step(), served.step(later_s=601)
        inverter.read()
    assert (told.inverter_kw[0], told.inverter_kvar[0], told.battery_kw[0]) == approx((-4, 3, -2.5))
    assert told.inverter_kw[1] == own.inverter_kw[1] and told.site_pu.max() < own.site_pu.max()
    assert (later.inverter_kw[0], later.inverter_kvar[0], later.battery_kw[0]) == approx(
        (-10, 3, 0)
    )
    assert inverter.WMaxLimPctEna.value == 0


def test_an_outside_curve_follows_the_simulated_voltage(tmp_path):
    with emulated(tmp_path) as served:
        served.step()
        curves = (client := served.scan()).models[705][0]
        for point, (volts, vars_) in zip(
            curves.Crv[1].Pt, [(90, 0), (100, 0), (105, -40), (110, -80)], strict=False
        ):
            point.V.cvalue, point.Var.cvalue = volts, vars_
        put(curves, AdptCrvReq=0)
        curves.Crv[1].write()
        for point in curves.Crv[1].Pt[:4]:  # its points have no `write` of their own
            address = curves.model_addr + point.V.offset
            client.write(address, point.V.get_mb() + point.Var.get_mb())
        put(curves, AdptCrvReq=2, Ena=1)
        state = [served.step() for _ in range(15)][-1]
        pu, most = state.site_pu[served.plant._grid.inverters.site[0]], client.models[702][0]
    assert state.inverter_kvar[0] == approx(8 * (pu - 1) * most.VarMaxAbs.cvalue / 1e3, 0.01)
    assert state.inverter_kvar[0] > 1


def mbpoll(program, *words):
    done = subprocess.run(
        [program("mbpoll"), "-0", "-1", "-o", "10", *map(str, words)],
        capture_output=True,
        text=True,
    )
    lines = (line.split() for line in done.stdout.splitlines() if line.startswith("["))
    return [int(line[1]) for line in lines] if done.returncode == 0 else done.stderr


def test_mbpoll_reads_writes_and_is_refused_what_a_device_would_refuse(tmp_path, program):
    with emulated(tmp_path) as served:
        served.step()
        models, host = served.scan().models, ("-p", served.port, "127.0.0.1")

        def at(model, name):
            return "-r", models[model][0].model_addr + getattr(models[model][0], name).offset

        assert mbpoll(program, "-r", 40000, "-c", 3, *host) == [0x5375, 0x6E53, 1]
        assert mbpoll(program, *at(701, "W"), *host) == [10_000]
        assert mbpoll(program, *at(704, "WMaxLimPctEna"), *host, 1, 250) == []
        assert "Illegal data value" in mbpoll(program, *at(704, "WMaxLimPct"), *host, 1001)
        assert "Illegal data address" in mbpoll(program, *at(701, "W"), *host, 5)
        assert "Illegal data address" in mbpoll(program, "-r", 30000, *host)
        assert "failed" in mbpoll(program, "-a", 9, "-r", 40000, *host)
        assert served.step().inverter_kw[0] == approx(-2.5)


@pytest.fixture
def serial_pair(tmp_path, program):
    ends = [tmp_path / "near", tmp_path / "far"]
    with subprocess.Popen([program("socat"), *(f"pty,raw,echo=0,link={e}" for e in ends)]) as socat:
        try:
            wait_until(lambda: all(end.exists() for end in ends))
            yield ends
        finally:
            socat.kill()


def test_rtu_on_a_serial_line_serves_mbpoll_and_our_own_client(tmp_path, program, serial_pair):
    near, far = serial_pair
    with emulated(tmp_path, f"sunspec+rtu://{far}/{{}}?baud=115200") as served:
        served.step()
        line = ("-m", "rtu", "-b", 115200, "-P", "none", "-a", 2)
        assert mbpoll(program, *line, "-r", 40000, "-c", 2, near) == [0x5375, 0x6E53]
        url = f"sunspec+rtu://{near}/{{}}?baud=115200"
        entries = {"url": url.format(1)}, {"device": "store", "url": url.format(2)}
        with bench(tmp_path, *entries) as rig:
            assert rig.report(0)[0] == -10 and rig.report(1)[3] == 10
            rig.order(kvar=2, max_kw=7, kw=-3)
            wanted = [[np.nan, 7, 2], [-3, np.nan, np.nan]]
            orders = served.emulator.orders
            wait_until(lambda: np.allclose(orders(time.perf_counter()), wanted, equal_nan=True))
