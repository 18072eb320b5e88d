"""How time and memory grow, on synthetic feeders: `python benchmarks/scaling.py [PART]...`.

The parts are `nodes`, `days`, `million` and `help`. All but `million` run by default. Runs go
through HELICS and MQTT, and memory is the resident size of all of a run's processes together.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import gridloop

DEMO = Path(gridloop.__file__).with_name("demo.toml")
COMMAND = [sys.executable, "-m", "gridloop"]


def measure(keys: dict[str, object]) -> tuple[dict, int, list[tuple[int, float]]]:
    """Run the demo with these keys. Return its summary, its nodes, and MB against steps."""
    with tempfile.TemporaryDirectory() as out:
        words = [*COMMAND, "run", DEMO, "-o", out, *(f"--set={k}={v}" for k, v in keys.items())]
        memory = []
        with psutil.Popen(words, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                time.sleep(0.5)
                with suppress(OSError, psutil.Error):
                    steps = json.loads(Path(out, "progress.json").read_bytes())["steps"]
                    family = [process, *process.children(recursive=True)]
                    memory.append((steps, sum(each.memory_info().rss for each in family) / 1e6))
        run = gridloop.Run(out)
        assert run.passed, run.summary["error"]
        return run.summary, len(run.record.layout.nodes), memory


def show(label: str, summary: dict, memory: list[tuple[int, float]]) -> None:
    step_ms = 1e3 * summary["wall_s"] / summary["steps"]
    print(f"{label}: {step_ms:.2f} ms a step, {max(mb for _, mb in memory):.0f} MB", flush=True)


def nodes() -> None:
    for buses in (500, 5_000, 50_000):
        keys = {"feeder.model": f"synthetic:{buses}", "ev.synthetic.count": buses // 5}
        noon = {"time.start": "2025-06-03T12:00:00-07:00", "time.step": "1s"}
        lasting = {"time.duration": f"{max(2_000_000 // buses, 300)}s", "solar.penetration": 1}
        summary, count, memory = measure(keys | noon | lasting)
        show(f"{count:,} nodes", summary, memory)


def days() -> None:
    for count in (1, 10):
        summary, _, memory = measure({"time.duration": f"{count}d"})
        show(f"{count} days, {summary['steps']:,} steps", summary, memory)


def million() -> None:
    keys = {"feeder.model": "synthetic:30", "ev.synthetic.count": 20, "record.every": "1min"}
    summary, _, memory = measure(keys | {"time.step": "1s", "time.duration": "1000000s"})
    show(f"{summary['steps']:,} steps", summary, memory)
    for mark in (100_000, 250_000, 500_000, 750_000, 990_000):
        print(f"  after {mark:,} steps: {next(mb for at, mb in memory if at >= mark):.1f} MB")


def help_() -> None:
    seconds = []
    for _ in range(9):
        began = time.perf_counter()
        subprocess.run([*COMMAND, "--help"], check=True, stdout=subprocess.DEVNULL)
        seconds.append(time.perf_counter() - began)
    print(f"gridloop --help: median {sorted(seconds)[4]:.3f} s (target: under 0.3)")


if __name__ == "__main__":
    parts = {"nodes": nodes, "days": days, "million": million, "help": help_}
    for name in sys.argv[1:] or ["nodes", "days", "help"]:
        parts[name]()
