"""What the loop asks of a plant, be it simulated or real."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.chargers import Announcement, Stay
from gridloop_feeders.powerflow.losses import SolvedVoltages


@dataclass(slots=True, eq=False)
class Outside:
    """All that reaches the plant from outside at one step."""

    setpoints: Setpoints | None = None
    reports: Matrix | None = None  # see `device_reports`
    announcements: Sequence[Announcement] = ()
    source_pu: float | None = None
    unheeding: Sequence[int] = ()  # rows of `reports` whose devices do not follow their orders
    orders: Matrix | None = None  # see `outside_orders`
    metered: Matrix | None = None  # the value and the age in seconds of each point of a field plant


@dataclass(frozen=True)
class Notice:
    """Something that happened in the plant, for the record's events."""

    kind: str
    text: str
    data: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class Reading:
    """The truth about one step. When it did not converge, its voltages and head power are NaN."""

    state: Measurement
    converged: bool
    flow: SolvedVoltages | None  # for `Plant.losses_kw`, which is left off the step's path
    load: float  # the load trace's multiplier, weighted by rating where it has several columns
    solar: float
    sun_kw: Vector  # what the trace offers each inverter, whatever an external one reports
    acting: Setpoints | None  # None while the devices follow their fallback
    noise_pu: float = 0.0  # scripted, for the meters to add
    stays: Sequence[Stay] = ()  # of the cars that left at this step
    notices: Sequence[Notice] = ()


class Plant(Protocol):
    @property
    def requested_kwh(self) -> float:
        """What all the cars that have come so far asked for."""

    def step(self, step: int, outside: Outside) -> Reading: ...

    def losses_kw(self, readings: Sequence[Reading]) -> Vector:
        """Return the losses of these steps, NaN if unknown. The record's thread calls this."""

    def loading_pu(self, readings: Sequence[Reading]) -> Matrix:
        """The same for each of `Network.rated`, with a row for each step."""

    def last_stays(self, time_s: float) -> list[Stay]:
        """End the run at `time_s`, and return the stays that no reading has carried."""

    def close(self) -> None: ...


class PlantRecipe(Protocol):
    """All that a plant is made from. It can be pickled, for the process that runs it."""

    @property
    def grid(self) -> Grid: ...

    def build(self, read_loads: bool = False) -> Plant:
        """Make the plant. With `read_loads`, its readings hold each load's power."""
