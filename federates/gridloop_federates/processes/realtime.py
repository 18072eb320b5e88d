"""Keeps the interpreter's pauses, and the run's other processes, out of the steps' way."""

import gc
import os
import sys
from contextlib import suppress

_NICENESS = 5  # a quarter of a core, against a process that wants all of it


def prepare_for_steps() -> None:
    """Call when set-up is done, just before the clock starts."""
    gc.collect()
    gc.freeze()  # a full collection would otherwise walk the whole model, for tens of milliseconds
    sys.setswitchinterval(0.0005)  # a background thread holds a step up no longer than this


def give_way() -> None:
    """Lower this process's priority, so that it yields its core to a step.

    It keeps a share of a busy machine. At idle priority it would get none, and plans or an
    operator's commands would wait for ever.
    """
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
