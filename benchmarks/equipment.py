"""A field controller with 500 SunSpec inverters and 500 charge points: deadlines and memory.

    python benchmarks/equipment.py [--steps 120] [--speed 1] [--lifetime 5s] [--devices 500]

A second gridloop on the same machine emulates the synthetic feeder, with a TCP connection for each
device. Steps are of 1 s. With `--speed`, the controller steps faster, but the devices are still
read once a second. The inverters' lifetime of 5 s is the default at this step, and the chargers
keep theirs of 60 s. `--steps 3600` is an hour.
"""

import argparse
import itertools
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import tomli_w
from host import steal_reported

import gridloop

HOUSES_PER_TRANSFORMER = 10
FIRST_PORT = 12_000  # below those that the system hands to clients
CLOSING_SAMPLES = 8  # left out, for its processes are ending
STAY = "2025-06-03T12:00:00-07:00,2025-06-03T20:00:00-07:00"


def free_ports() -> Iterator[int]:
    for port in itertools.count(FIRST_PORT):
        with suppress(OSError):
            socket.create_server(("127.0.0.1", port)).close()
            yield port


def feeder_model(houses: int) -> str:
    lines = ["New Circuit.town basekv=12.47 pu=1.035 bus1=pole0 mvasc3=200 mvasc1=200"]
    for n in range(1, 2 + (houses - 1) // HOUSES_PER_TRANSFORMER):
        lines += [
            f"New Line.span{n} bus1=pole{n - 1} bus2=pole{n} r1=0.45 x1=0.7 r0=0.9 x0=1.8 "
            "length=0.2 units=km",
            f"New Transformer.t{n} buses=[pole{n} street{n}] kvs=[12.47 0.4] kvas=[200 200] xhl=4",
        ]
    lines += [
        f"New Load.house{n} bus1=street{1 + n // HOUSES_PER_TRANSFORMER} kv=0.4 kw=2 pf=0.95"
        for n in range(houses)
    ]
    return "\n".join([*lines, "Set voltagebases=[12.47 0.4]", "Calcvoltagebases", ""])


def write_scenarios(folder: Path, houses: int, steps: int, speed: float, lifetime: str) -> None:
    tables = {
        "inverters": ("id,at_load,kw,kva", "roof{0},house{0},10,11"),
        "chargers": ("id,at_load,max_kw", "bay{0},house{0},11"),
        "sessions": (
            "id,at_load,arrival,departure,energy_kwh,max_kw",
            f"bay{{0}},house{{0}},{STAY},40,11",
        ),
    }
    for name, (head, row) in tables.items():
        (folder / f"{name}.csv").write_text("\n".join([head, *map(row.format, range(houses))]))
    (folder / "town.dss").write_text(feeder_model(houses))
    central, *ports = itertools.islice(free_ports(), houses + 1)
    inverters = [
        {"device": f"roof{n}", "url": f"sunspec://127.0.0.1:{port}/1"}
        for n, port in enumerate(ports)
    ]
    bays = [f"bay{n}" for n in range(houses)]
    emulator = {
        "feeder": {"model": "town.dss"},
        "time": {"start": STAY.split(",")[0], "duration": "8h", "step": "1s"},
        "solar": {"inverters": "inverters.csv", "trace": {"synthetic": "cloudy"}},
        "ev": {"sessions": "sessions.csv"},
        "control": {"loads": "uncontrolled", "voltage": "off"},
        "emulate": inverters + [{"device": b, "url": f"ws://127.0.0.1:{central}"} for b in bays],
    }
    controller = {
        "feeder": {"model": "town.dss", "plant": "field"},
        "time": {"start": "now", "duration": f"{steps}s", "step": "1s", "speed": speed},
        "solar": {"inverters": "inverters.csv"},
        "ev": {"chargers": "chargers.csv"},
        "control": {"loads": "flatten", "voltage": "coordinated", "shadow": False},
        "ocpp": {"listen": f"127.0.0.1:{central}", "energy_kwh": 40, "stay": "8h"},
        "equipment": [each | {"poll": "1s", "lifetime": lifetime} for each in inverters]
        + [{"device": bay, "url": f"ocpp://{bay}/1"} for bay in bays],
    }
    for name, scenario in (("emulator", emulator), ("controller", controller)):
        (folder / f"{name}.toml").write_text(tomli_w.dumps(scenario))


@contextmanager
def running(folder: Path, name: str, *options: str) -> Iterator[psutil.Popen]:
    """Enter once its first steps are on disk."""
    words = [sys.executable, "-m", "gridloop", "run", f"{name}.toml", "-o", name, *options]
    with psutil.Popen(words, cwd=folder, stdout=subprocess.DEVNULL) as process:
        try:
            while not (folder / name / "steps.arrows").exists():
                if process.poll() is not None:
                    sys.exit(f"The {name} did not start.")
                time.sleep(0.2)
            yield process
        finally:
            if process.poll() is None:
                process.terminate()


def usage(process: psutil.Process) -> tuple[float, float]:
    """Return the resident MB and the processor seconds of a process and its children."""
    family = [process, *process.children(recursive=True)]
    rss_mb = sum(each.memory_info().rss for each in family) / 1e6
    return rss_mb, sum(sum(each.cpu_times()[:2]) for each in family)


def measure(folder: Path) -> None:
    samples = []
    with running(folder, "emulator", "--direct") as emulator, running(folder, "controller") as run:
        began = time.perf_counter()
        while run.poll() is None:
            with suppress(psutil.Error):
                samples.append((time.perf_counter() - began, *usage(run), usage(emulator)[1]))
            time.sleep(1)
    elapsed_s, rss_mb, own_s, emulator_s = np.transpose(samples[:-CLOSING_SAMPLES])
    tenths = " ".join(f"{part.mean():.0f}" for part in np.array_split(rss_mb, 10))
    print(f"The controller's processes in each tenth of the run, resident MB: {tenths}")
    own, other = (np.ptp(used_s) / np.ptp(elapsed_s) for used_s in (own_s, emulator_s))
    print(f"Cores in use: {own:.2f} by the controller, {other:.2f} by the emulator")


def describe(run: gridloop.Run, devices: int) -> None:
    summary, equipment = run.summary, run.summary["equipment"]
    print(f"{summary['status']}: {summary['steps']} steps in {summary['wall_s']:.1f} s")
    missed = np.flatnonzero(run.table("loop")["missed"].to_numpy()).tolist()
    print(f"Missed deadlines: {summary['missed_deadlines']} (target: 0), at steps {missed[:20]}")
    latency = "median {p50:.1f}, p99 {p99:.1f}, most {max:.1f}".format(**summary["latency_ms"])
    print(f"Latency, ms: {latency}; a step began at most {summary['lateness_max_ms']:.1f} late")
    written = sum(count > 0 for count in equipment["writes"].values())
    print(
        f"Of {devices} devices, {len(equipment['never_heard'])} were never heard, "
        f"{len(equipment['troubled'])} raised an alarm, and {written} were sent "
        f"{summary['equipment_writes']} orders in all"
    )
    kw = run.table("device_kw")  # by day, only a silent inverter counts as giving nothing
    silent = np.array([kw[name].to_numpy() == 0 for name in run.record.layout.inverters.ids])
    print(f"Inverters with no current reading: {silent.mean():.2%} of device-steps")
    if alarms := [event for event in run.events() if event.kind == "alarm"]:
        print(f"The last alarm, at step {alarms[-1].step}: {alarms[-1].text}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--speed", type=float, default=1.0)
    parser.add_argument("--lifetime", default="5s", help="of an inverter's order")
    parser.add_argument("--devices", type=int, default=500, help="of each protocol")
    parser.add_argument("--keep", type=Path, help="a new folder for the scenarios and records")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := given.keep or Path(scratch)).mkdir(exist_ok=True)
        write_scenarios(folder, given.devices, given.steps, given.speed, given.lifetime)
        measure(folder)
        describe(gridloop.Run(folder / "controller"), 2 * given.devices)


if __name__ == "__main__":
    with steal_reported():
        main()
