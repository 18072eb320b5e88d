"""Everything that the plant is made from, the future included. No controller is given this."""

from dataclasses import dataclass

from gridloop.feeders.devices import Sessions
from gridloop.feeders.grid import Grid
from gridloop.feeders.opendss.script import Script
from gridloop.feeders.trace import Trace


@dataclass(frozen=True, eq=False)
class World:
    script: Script
    grid: Grid
    load: Trace
    solar: Trace
    sessions: Sessions
