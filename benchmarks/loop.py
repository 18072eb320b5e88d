"""`ieee123-cloudy` through the whole loop, beside the floor and the script that users write today.

GRIDLOOP_TEST_DATA names the folder of cases. Arguments such as `time.duration=2h` go to `--set`.
"""

import os
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import bare_loop
import numpy as np
from host import steal_reported

import gridloop
from gridloop.running.launcher import EmbeddedBroker
from gridloop.scenario.project import load_setup
from gridloop.scenario.read import parse_sets
from gridloop_controller.engine.engine import Engine
from gridloop_federates.messages import frames
from gridloop_federates.processes.parent import Process
from gridloop_federates.transport import helics_broker
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import SimulatedPlant

SCENARIO = Path(os.environ["GRIDLOOP_TEST_DATA"], "cases/ieee123-cloudy/scenario.toml")
SIMPLE = {"control.loads": "uncontrolled", "control.voltage": "ieee1547"}


def mean_sizes() -> tuple[Path, tuple[int, int, int]]:
    """Return the model; and the devices, and the bytes of the two messages, of a mean step."""
    setup = load_setup(SCENARIO, SIMPLE | {"time.step": "15min"})
    engine, codec, sizes = Engine(setup.controller.control), frames.MeasurementCodec(), []
    with closing(SimulatedPlant(setup.feeder.plant)) as plant:
        for step in range(96):
            state = plant.step(step, Outside()).state
            answer = frames.encode(frames.setpoint_frame(engine.step(state), "run"))
            sent = codec.pack(state, frames.Context("run"))
            sizes.append((len(state.inverter_kw) + len(state.cars), len(sent), len(answer)))
    return Path(setup.case.scenario.feeder.model), tuple(map(round, np.mean(sizes, axis=0)))


def baseline(usual: bool, steps: int, master: Path, sizes: tuple[int, int, int]) -> list[float]:
    """Return the milliseconds of a step, and those of its OpenDSS part."""
    with ExitStack() as stack:
        mqtt, helics = EmbeddedBroker(), Process("HELICS broker", helics_broker.serve)
        stack.callback(mqtt.stop)
        stack.callback(helics.stop, 0)
        ports = (helics.take("address").rpartition(":")[2], int(mqtt.url.rpartition(":")[2]))
        job = bare_loop.Job(usual, master, steps, *sizes, *ports)
        sides = [
            Process(s.__name__, partial(s, job)) for s in (bare_loop.feeder, bare_loop.controller)
        ]
        for side in sides:
            stack.callback(side.stop, 0)
        return [1e3 * seconds for seconds in sides[0].take("seconds")]


def main() -> None:
    overrides, (master, sizes) = parse_sets(sys.argv[1:]), mean_sizes()
    print("A mean step: {} devices, {} bytes by HELICS, {} by MQTT".format(*sizes))
    before, solve_ms = baseline(False, 10_000, master, sizes)
    with tempfile.TemporaryDirectory() as scratch:
        run = gridloop.run(SCENARIO, Path(scratch, "loop"), overrides)
        summary = run.summary
        megabytes = sum(file.stat().st_size for file in run.folder.rglob("*")) / 1e6
        after, _ = baseline(False, 10_000, master, sizes)
        began = time.perf_counter()
        gridloop.run(SCENARIO, Path(scratch, "direct"), SIMPLE | overrides, direct=True)
        direct_s = time.perf_counter() - began
    usual_ms, usual_solve_ms = baseline(True, 200, master, sizes)
    floor_ms, step_ms = (before + after) / 2, 1e3 * summary["wall_s"] / summary["steps"]
    print(f"Floor: {floor_ms:.3f} ms a step ({before:.3f} before the run, {after:.3f} after)")
    print(f"Usual script: {usual_ms:.3f} ms a step")
    print(f"  of which OpenDSS: {solve_ms:.3f} and {usual_solve_ms:.3f} ms")
    print("gridloop: {:.3f} ms a step, {steps} steps in {wall_s:.1f} s".format(step_ms, **summary))
    print(f"  {step_ms / floor_ms:.2f} times the floor (target: at most 1.5)")
    print(f"  {usual_ms / step_ms:.1f} times faster than the usual script (target: at least 10)")
    print(f"  median latency {summary['latency_ms']['p50']:.3f} ms")
    print(f"  record {megabytes:.0f} MB (target: under 200)")
    print("  {node_minutes_outside:.2f} node-minutes outside, {tap_steps} taps".format(**summary))
    print(f"Direct, ieee1547 and uncontrolled: {direct_s:.1f} s in all (target: under 20)")


if __name__ == "__main__":
    with steal_reported():
        main()
