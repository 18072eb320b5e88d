"""Volt/var control: the cloudy day, six other feeders, and the cost of a step.

    GRIDLOOP_TEST_DATA=FOLDER python benchmarks/voltage_control.py [day] [feeders] [speed]

With no argument it runs all three parts.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import gridloop
from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop_controller.engine.modes import build_voltage_control
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import PlantSpec, SimulatedPlant

DATA = Path(os.environ.get("GRIDLOOP_TEST_DATA") or sys.exit("Set GRIDLOOP_TEST_DATA."))
CLOUDY = DATA / "cases" / "ieee123-cloudy" / "scenario.toml"
LIVE = DATA / "cases" / "ieee8500-live" / "scenario.toml"
FEEDERS = {  # the master file, and the solar penetration
    "IEEE 13": ("ieee/13Bus/IEEE13Nodeckt.dss", 2.0),
    "IEEE 34": ("ieee/34Bus/ieee34Mod1.dss", 1.5),
    "IEEE 37": ("ieee/37Bus/ieee37.dss", 2.0),
    "European LV": ("ieee/LVTestCase/Master.dss", 2.0),
    "ckt5": ("epri/ckt5/Master_ckt5.dss", 2.5),
    "IEEE 8500": ("ieee/8500-Node/Master.dss", 1.0),
}
# The cloudy day's traces from 11:00, without its inverters and cars.
CLOUDY_HOUR = {
    "time.start": "2019-06-03T11:00:00-07:00",
    "time.duration": "1h",
    "feeder.coordinates": None,
    "solar.inverters": None,
    "ev": None,
    "control.loads": "uncontrolled",
}


def report(
    label: str, overrides: dict[str, object], target: str = "", *, path: Path = CLOUDY, look=None
) -> None:
    """Run a case and print a line of its figures. `look` is then shown the run."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failed certificates show here as alarms
        run = gridloop.run(path, Path(folder) / "run", overrides, direct=True)
        alarms = {e.data["key"].partition(":")[0] for e in run.events() if e.kind == "alarm"}
        s = run.summary
        print(
            f"{label:34} {s['node_minutes_outside']:9.1f} node-min {s['tap_steps']:5} taps "
            f"{s['solar_curtailed_kwh'] / s['solar_available_kwh']:7.2%} curtailed "
            f"{s['inverter_kvarh']:6.0f} kvarh "
            f"{s['voltage_min_pu']:.3f}-{s['voltage_max_pu']:.3f} pu "
            f"loading {s['loading_max_pu'] or 0:.2f} {s['cars_short']} cars short "
            f"{s['inverter_trips']} trips  {' '.join(sorted(alarms))}  {target}",
            flush=True,
        )
        if look:
            look(run)


def day() -> None:
    print("ieee123-cloudy at 1 s")
    target = "target: at most 1 and 200, under 0.5%"
    for mode, aim in (
        ("coordinated", target),
        ("local", "target: beats ieee1547"),
        ("ieee1547", ""),
    ):
        report(mode, {"control.voltage": mode, "control.loads": "uncontrolled"}, aim)
    report("as the file stands", {}, target)


def feeders() -> None:
    print("One cloudy hour at 5 s; target: coordinated under ieee1547, with no oscillation")
    for name, (master, penetration) in FEEDERS.items():
        model = str(DATA / "data" / "feeders" / master)
        case = CLOUDY_HOUR | {"feeder.model": model, "solar.penetration": penetration}
        for mode in ("off", "ieee1547", "coordinated"):
            report(f"{name}, {mode}", case | {"time.step": "5s", "control.voltage": mode})


def time_steps(label: str, path: Path, mode: str, steps: int, overrides: dict[str, object]) -> None:
    case = build_case(read_scenario(path, overrides), path)
    grid, plant = case.world.grid, SimulatedPlant(PlantSpec(case.world))
    started = time.process_time()
    control = build_voltage_control(mode, grid, case.scenario.control)
    built_s, taken, setpoints, none = time.process_time() - started, [], None, np.zeros(0)
    for step in range(steps):
        measurement = plant.step(step, Outside(setpoints)).state
        started = time.thread_time()
        answer = control.step(measurement)
        taken.append(1e6 * (time.thread_time() - started))
        setpoints = Setpoints(step, np.inf, *answer, none, none.astype(int), none)
    print(
        f"{label:16} {mode:12} {len(grid.network.node_bus):7} nodes "
        f"{len(grid.inverters):6} inverters "
        f"{np.mean(taken):7.0f} µs a step, {max(taken):6.0f} at worst; built in {built_s:.1f} s",
        flush=True,
    )


def speed() -> None:
    print("CPU time of the control alone; target on ieee8500-live: 1,500 µs, and 4,000 at worst")
    for mode in ("ieee1547", "local", "coordinated"):
        time_steps("ieee123-cloudy", CLOUDY, mode, 3000, {"time.start": CLOUDY_HOUR["time.start"]})
    time_steps("ieee8500-live", LIVE, "coordinated", 500, {})
    for buses in (4_000, 40_000):
        model = f"synthetic:{buses}"
        case = CLOUDY_HOUR | {"feeder.model": model, "solar.penetration": 1.5}
        time_steps(model, CLOUDY, "coordinated", 20, case)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (day, feeders, speed)}
    for name in sys.argv[1:] or parts:
        parts.get(name, lambda: sys.exit(__doc__))()
