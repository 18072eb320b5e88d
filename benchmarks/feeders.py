"""Time to read and describe generated feeders, which should grow linearly with their size."""

import pickle
import tempfile
import time
from pathlib import Path

from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss.extract import extract_network

NAMES = (
    *(f"synthetic:{buses}" for buses in (10, 1000, 6000, 20000, 57000)),
    *(f"synthetic-balanced:{buses}" for buses in (10, 2000, 20000)),
)


def main() -> None:
    extract_network(read_model(NAMES[0]))  # loads the engine
    print(f"{'':26}{'nodes':>8}{'parse s':>9}{'solve s':>9}{'µs/node':>9}{'pickle MB':>11}  pu")
    for name in NAMES:
        with tempfile.TemporaryDirectory() as folder:
            master = Path(folder) / "master.dss"
            master.write_text(read_model(name).text(), encoding="utf-8")
            start = time.process_time()
            script = read_model(master)
        parsed = time.process_time()
        network = extract_network(script)
        done = time.process_time()
        pu = network.gauge.magnitude_pu(network.voltage_v)
        print(
            f"{name:26}{len(pu):8}{parsed - start:9.2f}{done - parsed:9.2f}"
            f"{(done - start) / len(pu) * 1e6:9.0f}{len(pickle.dumps(network)) / 1e6:11.1f}"
            f"  {pu.min():.3f} to {pu.max():.3f} (target 0.95 to 1.05)",
            flush=True,
        )


if __name__ == "__main__":
    main()
