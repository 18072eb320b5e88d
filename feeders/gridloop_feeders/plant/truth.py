"""Everything that the plant is made from, the future included. No controller is given this."""

from dataclasses import dataclass

from gridloop_feeders.model.devices import Sessions
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.script import Script


@dataclass(frozen=True, eq=False)
class World:
    script: Script
    grid: Grid
    load: Trace
    solar: Trace
    sessions: Sessions
