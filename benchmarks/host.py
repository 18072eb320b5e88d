"""How busy a virtual machine's host was, which decides much of a loop's latency."""

from collections.abc import Iterator
from contextlib import contextmanager

import psutil


@contextmanager
def steal_reported() -> Iterator[None]:
    psutil.cpu_times_percent()
    yield
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    print(f"The host withheld {stolen:.0f}% of the processors' time")
