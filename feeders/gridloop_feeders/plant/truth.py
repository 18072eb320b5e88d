"""Everything that the plant is made from, the future included. No controller is given this."""

from dataclasses import dataclass, field

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.devices import Sessions
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.opendss.unhonoured import ModelUse


@dataclass(frozen=True, eq=False)
class ReactiveLoad:
    """The loads' kvar, where it does not follow their kW."""

    trace: Trace
    rated_kvar: Vector  # what the trace multiplies


@dataclass(frozen=True, eq=False)
class World:
    script: Script
    grid: Grid
    load: Trace
    solar: Trace
    sessions: Sessions
    load_kvar: ReactiveLoad | None = None
    use: ModelUse = field(default_factory=ModelUse)
