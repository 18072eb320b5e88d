"""Finds where the inverters' curves and the power flow agree, within one long step."""

from collections.abc import Callable

import numpy as np

from gridloop_feeders.base.arrays import Vector

_TOLERANCE = 5e-4  # of an inverter's rating: a twentieth of the 1% to which real ones keep a curve
_MOST_ROUNDS = 300
_LEAST_DAMPING = 1e-3  # enough for a loop gain of a thousand
_FORGIVEN_GROWTH = 4.0  # these steps converge without shrinking the error at every round


def fixed_point(
    respond: Callable[[Vector], Vector | None], start: Vector, damping: float
) -> tuple[bool, float]:
    """Find x = respond(x), and leave `respond` last called there.

    Each round goes a share `damping` of the way, chosen from the last two rounds by Barzilai and
    Borwein's rule. `respond` gives None where there is no power flow. Return whether x was found,
    and the damping to start from next time.
    """
    x, before, best, ceiling = start, None, np.inf, 1.0
    for _ in range(_MOST_ROUNDS):
        if (answer := respond(x)) is None:
            if before is None:
                break
            x = (x + before[0]) / 2
            continue
        error = answer - x
        if (size := float(np.abs(error).max())) < _TOLERANCE:
            return True, damping
        if before is not None:
            moved, shrunk = x - before[0], before[1] - error
            if size > _FORGIVEN_GROWTH * best:
                ceiling, best = max(ceiling / 2, _LEAST_DAMPING), size
            fitting = float(moved @ shrunk) / max(float(shrunk @ shrunk), 1e-300)
            damping = min(max(fitting, _LEAST_DAMPING) if fitting > 0 else damping, ceiling)
        best, before = min(best, size), (x, error)
        x = x + damping * error
    return False, damping
