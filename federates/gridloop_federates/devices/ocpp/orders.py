"""Turns the controller's setpoints, which are in the run's time, into each charger's plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop_federates.devices.ocpp.connector import Connector
from gridloop_federates.devices.ocpp.profiles import Plan
from gridloop_feeders.model.signals import Measurement, Setpoints

_NOTHING_KWH = 0.01


@dataclass(frozen=True, eq=False)
class Order:
    setpoints: Setpoints
    given_s: float  # on the monotonic clock
    valid_for_s: float


@dataclass(frozen=True, eq=False)
class Observed:
    state: Measurement
    at_s: float  # on the monotonic clock
    speed: float

    def run_time_s(self, monotonic_s: float) -> float:
        return self.state.time_s + (monotonic_s - self.at_s) * self.speed

    def monotonic_s(self, run_time_s: float) -> float:
        return self.at_s + (run_time_s - self.state.time_s) / self.speed


def hand_out(
    connectors: Sequence[Connector],
    lifetimes_s: Sequence[float],
    order: Order | None,
    seen: Observed,
    step_s: float,
) -> None:
    """Give each connector that has a car its plan. With no order, that is its fallback alone."""
    cars, remaining_kwh = seen.state.cars, seen.state.car_remaining_kwh.tolist()
    position = {charger: i for i, charger in enumerate(cars.charger.tolist())}
    arrival_s, departure_s = cars.arrival_s.tolist(), cars.departure_s.tolist()
    energy_kwh, max_kw = cars.energy_kwh.tolist(), cars.max_kw.tolist()
    following = order is not None and not order.setpoints.fallback
    later_s, rates = _rates(order.setpoints, seen) if order and following else ((), {})
    for connector, lifetime_s in zip(connectors, lifetimes_s, strict=True):
        session, steering = connector.session, connector.steering
        if session is None or (i := position.get(connector.device.index)) is None:
            continue
        session.delivered_kwh = energy_kwh[i] - remaining_kwh[i]
        hours = max(departure_s[i] - seen.state.time_s, 1e-6) / 3600
        deadline_kw = min(max(remaining_kwh[i] / hours, steering.least_kw), max_kw[i])
        fallback_kw = deadline_kw if (given := connector.given.fallback_kw) is None else given
        if order is None or not following:
            steering.wanted = Plan((), (fallback_kw,))
            continue
        kw = rates.get(connector.device.index)
        if kw is None or arrival_s[i] > (order.setpoints.step + 0.5) * step_s:
            if seen.state.time_s < arrival_s[i] + 2 * step_s:
                continue  # the controller's answer to its arrival may be on the way
            kw = [min(deadline_kw, _allowance_kw(order.setpoints, seen, i))] * (len(later_s) + 1)
        if session.guessed and remaining_kwh[i] <= _NOTHING_KWH:  # it may want more after all
            kw = [max(each, steering.least_kw) for each in kw]
        expires_s = order.given_s + lifetime_s
        kept = [n for n, s in enumerate(later_s) if s < expires_s and kw[n + 1] != kw[n]]
        steering.half_life_s = lifetime_s / 2
        steering.wanted = Plan(
            from_s=(*(later_s[n] for n in kept), expires_s),
            kw=(kw[0], *(kw[n + 1] for n in kept), fallback_kw),
        )


def _rates(setpoints: Setpoints, seen: Observed) -> tuple[Sequence[float], dict[int, list[float]]]:
    """Return when the rates change, and each listed charger's rates from the first on."""
    later_s, kw = [], setpoints.charger_kw[None]
    if (schedule := setpoints.schedule) is not None:
        later_s = [seen.monotonic_s(time_s) for time_s in schedule.from_s.tolist()]
        kw = np.vstack([kw, schedule.charger_kw])
    return later_s, dict(zip(setpoints.charger.tolist(), kw.T.tolist(), strict=True))


def _allowance_kw(setpoints: Setpoints, seen: Observed, position: int) -> float:
    """Return a car's share of what its site allows those that the controller has not heard of."""
    if setpoints.newcomer_kw is None:
        return math.inf
    cars = seen.state.cars
    site = cars.site[position]
    newcomers = np.isin(cars.charger[cars.site == site], setpoints.charger, invert=True).sum()
    return float(setpoints.newcomer_kw[site]) / max(int(newcomers), 1)
