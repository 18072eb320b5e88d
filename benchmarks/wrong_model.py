"""A copy of a feeder's model as a utility's records might have it."""

from pathlib import Path

import numpy as np

from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss.engine import compiled


def write_wrong_model(master: Path, folder: Path, error: float, seed: int) -> str:
    """Write the model with each line's length and each load off by up to `error`, at random."""
    script, rng = read_model(master), np.random.default_rng(seed)
    edits = []
    with compiled(script) as dss:
        for line in (line for line in dss.Line if not line.Switch):
            edits.append(
                f"edit line.{line.Name} length={line.Length * rng.uniform(1 - error, 1 + error)}"
            )
        for load in dss.Load:
            factor = rng.uniform(1 - error, 1 + error)
            edits.append(f"edit load.{load.Name} kw={load.kW * factor} kvar={load.kvar * factor}")
    path = folder / f"wrong-{seed}.dss"
    path.write_text("\n".join([script.text(), *edits, ""]))
    return str(path)
