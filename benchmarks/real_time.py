"""`ieee8500-live` through HELICS and MQTT at 50 steps a second: latency and missed deadlines.

GRIDLOOP_TEST_DATA names the folder of cases. Arguments such as `time.duration=20s` go to `--set`.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from host import steal_reported

import gridloop
from gridloop.scenario.read import parse_sets


def main() -> None:
    scenario = Path(os.environ["GRIDLOOP_TEST_DATA"], "cases/ieee8500-live/scenario.toml")
    with tempfile.TemporaryDirectory() as scratch:
        run = gridloop.run(scenario, scratch, parse_sets(sys.argv[1:]))
        summary, planned = run.summary, np.isfinite(run.table("plan")["plan_kw"].to_numpy())
    missed = summary["missed_deadlines"] / summary["steps"]
    print(f"{summary['steps']} steps in {summary['wall_s']:.3f} s, {planned.sum()} under a plan")
    print(
        "Latency, ms: median {p50:.2f}, p99 {p99:.2f} (target: under 15), most {max:.2f}".format(
            **summary["latency_ms"]
        )
    )
    print(f"Missed deadlines: {summary['missed_deadlines']}, {missed:.2%} (target: under 0.5%)")
    print(f"A step started at most {summary['lateness_max_ms']:.2f} ms late")


if __name__ == "__main__":
    with steal_reported():
        main()
