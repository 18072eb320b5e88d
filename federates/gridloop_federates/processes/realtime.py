"""Keeps the interpreter's pauses, and the run's other processes, out of the steps' way."""

import gc
import os
import sys
from contextlib import suppress


def prepare_for_steps() -> None:
    """Call when set-up is done, just before the clock starts."""
    gc.collect()
    gc.freeze()  # a full collection would otherwise walk the whole model, for tens of milliseconds
    sys.setswitchinterval(0.0005)  # a background thread holds a step up no longer than this


def give_way(wholly: bool) -> None:
    """Lower this process's priority, so that it takes no core from a step.

    One that gives way `wholly` is preempted the moment that a step wakes, and can starve on a
    busy machine. That does not suit one that carries an operator's commands.
    """
    if hasattr(os, "nice"):
        os.nice(19 if wholly else 5)
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE if wholly else os.SCHED_BATCH, os.sched_param(0))
