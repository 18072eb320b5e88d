"""What passes between plant and controller at each step.

Power drawn from the grid is positive, kvar too: a producing inverter has negative kW, and one
that absorbs vars has positive kvar. `available_kw` and `max_kw` are amounts of production, so
they are positive. A value that no meter read is NaN.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gridloop.feeders.arrays import Indices, Vector
from gridloop.feeders.devices import Plugged


@dataclass(slots=True, eq=False)
class Measurement:
    """What the meters read at one step. Treat the arrays as read-only."""

    step: int
    time_s: float
    head_kw: float
    head_kvar: float
    voltage_pu: Vector  # each node, read through `Network.gauge`
    site_pu: Vector  # terminal voltage at each of `Grid.sites`
    load_kw: Vector  # each of the model's loads; empty unless `[meters]` asks for load meters
    load_kvar: Vector
    taps: Vector  # tap number of each regulator
    capacitors: Vector  # share of each capacitor that is in service
    available_kw: Vector  # each inverter; 0 while it is tripped or silent
    inverter_kw: Vector
    inverter_kvar: Vector
    inverter_online: Vector  # 1, or 0 while it is tripped or silent and obeys nothing
    battery_kw: Vector
    battery_kwh: Vector
    battery_online: Vector
    cars: Plugged  # the same object for as long as no car comes or goes
    car_kw: Vector  # each of `cars`, drawn from this step until the next
    car_remaining_kwh: Vector  # still owed after this step's draw
    car_online: Vector
    # What each regulator's control senses, on its PT's secondary; empty where the plant cannot say.
    relay_v: Vector = field(default_factory=lambda: np.zeros(0))


@dataclass(slots=True, eq=False)
class Setpoints:
    """The answer to the measurement of `step`. It acts from the next step until `expires_s`."""

    step: int
    expires_s: float
    inverter_kvar: Vector
    inverter_max_kw: Vector
    battery_kw: Vector
    charger: Indices  # ascending; a plugged-in car that is not listed falls back
    charger_kw: Vector
    fallback: bool = False  # the safe state: every device follows its own rule
    forecast_kw: float = math.nan  # the head power that the plan expects now without control,
    plan_kw: float = math.nan  # and with it


@dataclass(frozen=True)
class Alarm:
    """A condition that holds now. It keeps its `key` for as long as it lasts."""

    key: str
    text: str
