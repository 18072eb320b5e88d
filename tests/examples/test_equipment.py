"""One gridloop emulates the example's feeder, and a second controls it in field mode."""

import shutil
import time
from pathlib import Path

import numpy as np
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

import gridloop
from gridloop.results.difference import DIFFERENCE
from gridloop_federates.transport.ports import free_block
from support.loop import Running, sets, values
from support.servers import wait_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "equipment"
LIFETIME_S = 3
# Four times as fast, so that the inverters settle soon.
FAST = {"time.speed": 4, "time.duration": "1h"}


def on_free_ports(folder):
    first = free_block()
    for path in shutil.copytree(EXAMPLE, folder).glob("*.toml"):
        text = path.read_text()
        for number, port in enumerate((5020, 5021, 9000)):
            text = text.replace(f":{port}", f":{first + number}")
        path.write_text(text)
    return first


def latest(running, table, column):
    running.progress()  # fails if it has ended
    return running.run.table(table)[column][-1].as_py()


def test_it_is_controlled_until_kill_9_and_the_record_replays(tmp_path):
    port = on_free_ports(folder := tmp_path / "example")
    feeder = ("run", folder / "feeder.toml", "--direct", *sets(FAST))
    keys = FAST | {"control.setpoint_lifetime": f"{4 * LIFETIME_S}s", "ocpp.fallback_kw": 15}
    keys["control.loads"] = "uncontrolled"  # a plan would depend on the time of day
    controller = ("run", folder / "controller.toml", "--direct", *sets(keys))
    with (
        Running(*feeder, out=tmp_path / "feeder") as plant,
        Running(*controller, out=tmp_path / "controller") as control,
    ):
        plant.advance(1), control.advance(1)
        wait_until(lambda: latest(plant, "voltage_pu", "farm.1") < 1.05)
        plant.wait_for_event("outside_order", count=4)  # all of its devices
        wait_until(lambda: latest(control, "device_kw", "bay") > 21)
        wait_until(lambda: latest(control, "device_kvar", "solar-farm") > 300)
        inverter = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port, timeout=30)
        inverter.scan()
        curves = inverter.models[705][0]
        wait_until(lambda: curves.read() or curves.RvrtRem.value)
        control.kill_everything()
        curves.read()  # by its answer, the last writes have been taken in
        time.sleep(LIFETIME_S)
        curves.read()
        assert curves.RvrtRem.value == 0
        wait_until(lambda: abs(latest(plant, "device_kvar", "solar-farm")) < 1)
        wait_until(lambda: abs(latest(plant, "device_kw", "van") - 15) < 0.2)
        assert latest(plant, "voltage_pu", "farm.1") > 1.07
    again = gridloop.replay(control.out, tmp_path / "again")
    for table in ("setpoint_kvar", "setpoint_kw", "voltage_pu"):
        np.testing.assert_array_equal(values(again, table), values(control.run, table))
    assert not (again.folder / DIFFERENCE).exists()
