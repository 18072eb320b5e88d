"""State estimation on IEEE 123 with a fifth of the served nodes metered at 0.2% noise.

The plant is OpenDSS. Each load wanders 30% about a common swing, under fast synthetic clouds, and
the inverters' own voltages are withheld. Each seed places the meters anew.
"""

import os
import sys
from pathlib import Path

import numpy as np

from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.meters import MeterSettings, metered_nodes
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.plant.events import Switch

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.models import observe, restless_world

SEEDS = range(5)
FIFTH = {"voltage_share": 0.2, "noise_pu": 0.002, "use_inverters": False}
CHANGES = (
    *({name: False} for name in ("sw2", "sw3", "sw4", "sw5")),
    *({name: True} for name in ("sw7", "sw8")),
    *({name: False, "sw7": True} for name in ("sw3", "sw5")),
)


def main() -> None:
    data = Path(os.environ["GRIDLOOP_TEST_DATA"]) / "data/feeders/ieee/123Bus"
    script = read_model(data / "IEEE123Switches.dss")
    network = extract_network(script)

    days = [restless_world(script, network, seed, 288, step_s=300) for seed in SEEDS]
    plain = [observe(day, MeterSettings(**FIFTH), seed) for seed, day in enumerate(days)]
    rms = [seen.rms_pu for seen in plain]
    print(f"RMS error over a day: mean {np.mean(rms):.4f}, worst {max(rms):.4f} pu (target 0.003)")
    print(f"False alarms in {len(days)} days: {sum(len(seen.keys) for seen in plain)}")

    worlds = [restless_world(script, network, seed, 28) for seed in SEEDS]
    rejected = 0
    for seed, world in enumerate(worlds):
        meters = np.flatnonzero(metered_nodes(MeterSettings(**FIFTH), world.grid, seed))
        node = network.node_names[np.random.default_rng(seed).choice(meters)]
        seen = observe(world, MeterSettings(**FIFTH, bias_pu={node: 0.05}), seed)
        rejected += seen.keys == {f"meter:{node}"}
    print(f"A meter 0.05 pu out is rejected and named: {rejected} of {len(worlds)}")

    print("Switches named rightly / wrongly:    a fifth metered   with inverters")
    for change in CHANGES:
        events = [
            Switch(at=Duration(70), line=line, closed=state) for line, state in change.items()
        ]
        right = "topology:" + "+".join(f"line.{line}" for line in change)
        label = ", ".join(f"{line} {'closed' if on else 'open'}" for line, on in change.items())
        row = f"  {label:30}"
        for inverters in (False, True):
            settings = MeterSettings(**FIFTH | {"use_inverters": inverters})
            last = [observe(w, settings, seed, events).alarms[-1] for seed, w in enumerate(worlds)]
            named = [key for alarms in last for key in alarms if key.startswith("topology:")]
            row += f"{named.count(right):>12} / {len(named) - named.count(right)}"
        print(row, flush=True)


if __name__ == "__main__":
    main()
