"""What passes between plant and controller at each step.

Power drawn from the grid is positive, kvar too: a producing inverter has negative kW, and one
that absorbs vars has positive kvar. `available_kw` and `max_kw` are amounts of production, so
they are positive. A value that no meter read is NaN.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.curves import InverterCurves
from gridloop_feeders.model.devices import Plugged


@dataclass(slots=True, eq=False)
class Measurement:
    """What the meters read at one step. A user's class is given a copy; other code must not write.

    Power drawn from the grid is positive, and a value that no meter read is NaN.

    Attributes:
        step: The step's number, from 0.
        time_s: Seconds since `Grid.timeline.start`.
        head_kw: Active power that the source supplies.
        head_kvar: Reactive power that the source supplies.
        voltage_pu: Each of `Grid.network.node_names`; line to line on an ungrounded system.
        site_pu: Terminal voltage at each of `Grid.sites`.
        load_kw: Each of the model's loads; empty unless `[meters]` asks for load meters.
        load_kvar: The same loads' reactive power.
        taps: Tap number of each regulator.
        capacitors: Share of each capacitor that is in service.
        available_kw: What the sun offers each inverter; 0 while it is tripped or silent.
        inverter_kw: Negative while an inverter produces.
        inverter_kvar: Positive while an inverter absorbs.
        inverter_online: 1, or 0 while it is tripped or silent and obeys nothing.
        battery_kw: Positive while a battery charges.
        battery_kwh: Energy in each battery.
        battery_online: As `inverter_online`.
        cars: Those plugged in; the same object for as long as no car comes or goes.
        car_kw: What each of `cars` draws from this step until the next.
        car_remaining_kwh: Energy still owed after this step's draw.
        car_online: As `inverter_online`.
        relay_v: What each regulator's control senses, on its PT's secondary; empty where the
            plant cannot say.
        loading_pu: Each of `Grid.network.rated`, as a share of its normal rating. It is read every
            ten seconds, and is empty at the steps between or where the plant cannot say.
        switched: Those of `Grid.network.elements` that are known to be open where the model has
            them closed, or the reverse.
    """

    step: int
    time_s: float
    head_kw: float
    head_kvar: float
    voltage_pu: Vector
    site_pu: Vector
    load_kw: Vector
    load_kvar: Vector
    taps: Vector
    capacitors: Vector
    available_kw: Vector
    inverter_kw: Vector
    inverter_kvar: Vector
    inverter_online: Vector
    battery_kw: Vector
    battery_kwh: Vector
    battery_online: Vector
    cars: Plugged
    car_kw: Vector
    car_remaining_kwh: Vector
    car_online: Vector
    relay_v: Vector = field(default_factory=lambda: np.zeros(0))
    loading_pu: Vector = field(default_factory=lambda: np.zeros(0))
    switched: Vector = field(default_factory=lambda: np.zeros(0))

    @property
    def base_load_kw(self) -> float:
        """The head's power less that of cars, inverters and batteries: loads and losses."""
        devices_kw = self.car_kw.sum() + self.inverter_kw.sum() + self.battery_kw.sum()
        return float(self.head_kw - devices_kw)


@dataclass(frozen=True, eq=False)
class LoadSchedule:
    """Later rates of the listed chargers, and of the batteries. The last ones hold on."""

    from_s: Vector  # ascending
    charger_kw: Matrix  # [period, charger]
    battery_kw: Matrix  # [period, battery]


@dataclass(slots=True, eq=False)
class Setpoints:
    """The answer to the measurement of `step`. It acts from the next step until `expires_s`.

    A device that follows no curve or schedule needs only its kvar and kW here.
    """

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
    # How many plans each planner has had adopted, late and failed since the controller started.
    plans: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    curves: InverterCurves | None = None  # followed instead of `inverter_kvar` by those that can
    schedule: LoadSchedule | None = None
    newcomer_kw: Vector | None = None  # for each site: what its cars that are not listed may draw
    taps: Vector | None = None  # commanded of each regulator; None leaves them to their relays
    capacitors: Vector | None = None  # the same: 1 in service, 0 out, or NaN to leave one alone

    def at(self, time_s: float) -> "Setpoints":
        """Return these setpoints with the rates that their schedule has for this time."""
        schedule = self.schedule
        if schedule is None or (row := schedule.from_s.searchsorted(time_s + 1e-6) - 1) < 0:
            return self
        return replace(
            self, charger_kw=schedule.charger_kw[row], battery_kw=schedule.battery_kw[row]
        )


@dataclass(frozen=True)
class Alarm:
    """A condition that holds now. It keeps its `key` for as long as it lasts."""

    key: str
    text: str
    data: dict[str, str] = field(default_factory=dict, compare=False)  # for the record alone
