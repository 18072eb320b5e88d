"""Time and memory to load a year of one-second samples, and how they grow with its length.

The recording is synthetic. Each load runs in a process of its own, and keeps the whole year.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

START = datetime.fromisoformat("2023-01-01T00:00:00-07:00")
TARGET_S, TARGET_GB = 30, 2
FORMS = {
    "ISO times with offset": ("%Y-%m-%dT", "-07:00,", "."),
    "day first, decimal comma": ("%d/%m/%Y ", ";", ","),
}


def write(path: Path, days: int, form: str) -> None:
    date, between, mark = FORMS[form]
    values = np.random.default_rng(0).uniform(0, 1000, 86400)
    day = "".join(
        f"@{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}{between}{value:.2f}\n"
        for s, value in enumerate(values)
    ).replace(".", mark)
    with path.open("w") as file:
        file.write(f"time{between[-1]}GHI (W/m2)\n")
        for number in range(days):
            file.write(day.replace("@", (START + timedelta(number)).strftime(date)))


def load(path: Path, days: int) -> None:
    from gridloop_feeders.inputs.settings import TraceSettings
    from gridloop_feeders.inputs.traces import Use, load_trace
    from gridloop_feeders.model.timeline import Timeline

    use = Use("solar", Timeline(START, 1.0, days * 86400), ["pv"], np.ones(1))
    wall, cpu = time.perf_counter(), time.process_time()
    trace, _ = load_trace(TraceSettings(file=path, timezone="-07:00"), use)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if len(trace.time_s) != days * 86400 or trace.time_s[-1] != days * 86400 - 1:
        raise SystemExit("the recording was misread")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([wall, cpu, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)]))


def measure(folder: Path, days: int, form: str) -> list[float]:
    path = folder / "trace.csv"
    write(path, days, form)
    command = [sys.executable, __file__, str(path), str(days)]
    wall, cpu, gb = json.loads(subprocess.check_output(command))
    rows = days * 86400
    print(f"{form:26}{rows:>12,}{wall:8.1f}{cpu:8.1f}{gb:9.2f}{cpu / rows * 1e9:12.0f}", flush=True)
    return [wall, cpu, gb]


def main() -> None:
    print(f"{'':26}{'rows':>12}{'wall s':>8}{'CPU s':>8}{'peak GB':>9}{'CPU ns/row':>12}")
    usual, european = FORMS
    with tempfile.TemporaryDirectory() as folder:
        quarter, half, year = (measure(Path(folder), days, usual) for days in (91, 182, 365))
        other = measure(Path(folder), 365, european)
    wall, _, gb = np.maximum(year, other)
    print(
        f"A year: {wall:.1f} s (target {TARGET_S}) and {gb:.2f} GB (target {TARGET_GB}) at worst."
    )
    for name, at in (("time", 1), ("memory", 2)):
        ratio = (year[at] - half[at]) / (half[at] - quarter[at])
        print(f"The second doubling adds {ratio:.1f} times the {name} of the first (linear: 2).")


if __name__ == "__main__":
    load(Path(sys.argv[1]), int(sys.argv[2])) if sys.argv[1:] else main()
