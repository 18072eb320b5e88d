"""Keeps the interpreter's own pauses out of the steps."""

import gc
import sys


def prepare_for_steps() -> None:
    """Call when set-up is done, just before the clock starts."""
    gc.collect()
    gc.freeze()  # a full collection would otherwise walk the whole model, for tens of milliseconds
    sys.setswitchinterval(0.0005)  # a background thread holds a step up no longer than this
