"""What passes between the dispatcher and a planner, and the problem that a method is given."""

from dataclasses import dataclass, field

import numpy as np

from gridloop_controller.base.interfaces import Guidance, Outlook
from gridloop_controller.forecast.windows import Windows
from gridloop_controller.loads.headroom import Headroom
from gridloop_controller.loads.merit import Merit
from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.signals import Measurement


@dataclass(frozen=True, eq=False)
class PlanRequest:
    """The cars and batteries as they will be at `start_s`, and what was measured lately."""

    start_s: float
    measurement: Measurement
    samples: Matrix  # rows of time, load, available solar and head power since the last request
    remaining_kwh: Vector
    most_kw: Vector  # each car's rate limit, lowered where it was seen to draw less
    battery_kwh: Vector
    limits_pu: tuple[float, float]
    guidance: Guidance | None


@dataclass(frozen=True, eq=False)
class Horizon:
    """One planning problem, on equal slots."""

    request: PlanRequest
    slot_s: float
    edges_s: Vector
    load_kw: Vector
    solar_kw: Vector
    offset_kw: Vector  # added to the head before flattening: the substation's signal less a target
    cars: Windows  # all start at 0
    expected: Windows  # the pseudo-load: cars still to come

    @property
    def slots(self) -> int:
        return len(self.load_kw)

    @property
    def middles_s(self) -> Vector:
        return self.edges_s[:-1] + self.slot_s / 2

    @property
    def trend_kw_per_s(self) -> float:
        """How fast load less solar is expected to change at first."""
        return float(np.diff((self.load_kw - self.solar_kw)[:2]).sum() / self.slot_s)

    @property
    def base_kw(self) -> Vector:
        return self.load_kw - self.solar_kw + self.offset_kw


@dataclass(frozen=True, eq=False)
class Plan:
    edges_s: Vector  # of its periods
    cars: Plugged
    car_kw: Matrix  # [period, car], for as long as the car is charging
    battery_kw: Matrix  # [period, battery]
    rationed_kwh: Vector  # what the network's limits deny each car
    outlook: Outlook
    merit: Merit | None = None
    headroom: Headroom | None = None
    broken: tuple[str, ...] = ()  # limits that the plan cannot hold, worst first
    figures: dict[str, float] = field(default_factory=dict)


def make_plan(horizon: Horizon, mean_kw: Matrix, added_kw: Vector) -> Plan:
    """Return the plan in which cars draw `mean_kw[car, slot]`, and all devices `added_kw`."""
    slots = mean_kw.shape[1]
    presence = horizon.cars.presence(np.arange(slots + 1))
    rate = np.divide(mean_kw, presence, out=np.zeros_like(presence), where=presence > 1e-9)
    forecast = horizon.load_kw - horizon.solar_kw
    return Plan(
        edges_s=horizon.edges_s[: slots + 1],
        cars=horizon.request.measurement.cars,
        car_kw=np.ascontiguousarray(rate.T),
        battery_kw=np.zeros((slots, len(horizon.request.battery_kwh))),
        rationed_kwh=np.zeros(len(rate)),
        outlook=Outlook(horizon.edges_s[:-1], forecast, forecast + added_kw),
    )


def find_cars(cars: Plugged, among: Plugged) -> tuple[Mask, Indices]:
    """Return which of `cars` are also `among` the others, and where those are found."""
    if not len(among):
        return np.zeros(len(cars), bool), np.zeros(0, np.intp)
    at = np.minimum(among.charger.searchsorted(cars.charger), len(among) - 1)
    found = (among.charger[at] == cars.charger) & (among.arrival_s[at] == cars.arrival_s)
    return found, at[found]


def carry_over(earlier: Horizon, mean_kw: Matrix, horizon: Horizon) -> tuple[Mask, Matrix]:
    """Return which cars an earlier plan had, and all schedules on the new slots, 0 if new."""
    found, at = find_cars(horizon.request.measurement.cars, earlier.request.measurement.cars)
    whole, part = divmod((horizon.edges_s[0] - earlier.edges_s[0]) / horizon.slot_s, 1)
    rest = mean_kw[at, int(whole) : int(whole) + horizon.slots + 1]
    moved = np.zeros((len(found), horizon.slots + 1))
    moved[found, : rest.shape[1]] = rest
    return found, (1 - part) * moved[:, :-1] + part * moved[:, 1:]
