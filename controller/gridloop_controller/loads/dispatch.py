"""Follows the latest plan from step to step, and asks for the next."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gridloop_controller.base.control import LoadControl
from gridloop_controller.base.interfaces import Guidance, Outlook, Status
from gridloop_controller.loads.chargers import CarLimits, round_to_minimum, urgent_kw
from gridloop_controller.loads.headroom import Headroom
from gridloop_controller.loads.horizon import Plan, PlanRequest, find_cars
from gridloop_controller.loads.planner import LoadPlanner, whole_steps_s
from gridloop_controller.loads.settings import PlanSettings
from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.model.devices import Plugged, deadline_rate_kw
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Alarm, Measurement
from gridloop_feeders.model.storage import possible_kw, stored_after

_HOLD_S = 30.0  # setpoints are worked out this often, and whenever a car comes or goes
_RETRY_S = 60.0  # the least time between plans that are not on the slots' beat
_RESPONSES = 5  # feedback's time constant fits this many times in a slot
_SHORT_KWH = 0.01
_OVER_KW = 0.5


class Rates(NamedTuple):
    """Setpoints before the network's limits are applied, and how far each car can yield."""

    car_kw: Vector
    battery_kw: Vector
    least_kw: Vector  # for the deadline to stay within reach
    slack_s: Vector
    planned: Mask


class Dispatcher(LoadControl):
    """The step's side of every planned mode. With no plan, a car charges at its deadline rate."""

    def __init__(
        self, grid: Grid, settings: PlanSettings, planner: LoadPlanner, perfect: bool = False
    ) -> None:
        self.planner = planner
        self._batteries, self._step_s = grid.batteries, grid.timeline.step_s
        self._slot_s = whole_steps_s(settings.slot, self._step_s)
        self._hold_s = whole_steps_s(min(_HOLD_S, self._slot_s), self._step_s)
        self._early_s = float(settings.finish_early)
        gain = _RESPONSES * self._hold_s / self._slot_s
        self._gain = gain if settings.feedback and gain <= 1 else 0.0
        self._net_kw = np.nan  # load less solar, smoothed
        self._limits_pu = grid.limits_pu
        self._figures = {"perfect_forecast": 1.0} if perfect else {}
        self._plan: Plan | None = None
        self._guidance: Guidance | None = None
        self._cars: Plugged | None = None
        self._car_limits: CarLimits
        self._answer: tuple[Vector, Vector] = np.zeros(0), np.zeros(len(grid.batteries))
        self._samples: deque[tuple[float, float, float, float]] = deque(maxlen=10_000)
        self._short_kwh = np.zeros(0)
        self._answer_until_s = self._look_s = self._asked_s = self._next_plan_s = -np.inf

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        if measurement.cars is not self._cars or measurement.time_s >= self._answer_until_s:
            self._refresh(measurement)
        return self._answer

    def request(self, measurement: Measurement, effective_s: float) -> PlanRequest | None:
        start_s = effective_s + self._step_s
        if start_s < self._next_plan_s:
            return None
        self._asked_s = start_s
        self._next_plan_s = start_s + _RETRY_S  # unless this plan comes
        car_kw, battery_kw = self.step(measurement)
        hours = (effective_s - measurement.time_s) / 3600
        most_kw, stored_kwh = self._car_limits.most_kw.copy(), measurement.battery_kwh
        if hours > 0:
            battery_kw = possible_kw(self._batteries, stored_kwh, battery_kw, hours)
        samples = np.array(self._samples).reshape(-1, 4)
        self._samples.clear()
        if self._guidance is not None and measurement.time_s > self._guidance.expires_s:
            self._guidance = None
        return PlanRequest(
            start_s=start_s,
            measurement=measurement,
            samples=samples,
            remaining_kwh=np.maximum(
                measurement.car_remaining_kwh - np.minimum(car_kw, most_kw) * hours, 0
            ),
            most_kw=most_kw,
            battery_kwh=stored_after(self._batteries, stored_kwh, battery_kw, hours),
            limits_pu=self._limits_pu,
            guidance=self._guidance,
        )

    def adopt(self, plan: Plan) -> None:
        self._plan, self._answer_until_s = plan, -np.inf
        self._next_plan_s = self._next_beat_s(plan.edges_s[0], self._slot_s)

    def guide(self, guidance: Guidance) -> None:
        """Plan with the substation's guidance until it expires."""
        if self._guidance is None:
            self._replan_soon()
        self._guidance = guidance

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        self._limits_pu = low_pu, high_pu
        self._replan_soon()

    def outlook(self) -> Outlook | None:
        return None if self._plan is None else self._plan.outlook

    def status(self) -> Status:
        alarms, figures = [], dict(self._figures)
        if len(short := self._short_kwh[self._short_kwh > _SHORT_KWH]):
            text = f"{len(short)} car(s) ask for {short.sum():.1f} kWh more than they can draw"
            alarms.append(Alarm("impossible_request", f"{text} before they leave."))
        if (plan := self._plan) is not None:
            figures |= plan.figures
            if count := int((plan.rationed_kwh > _SHORT_KWH).sum()):
                text = (
                    f"The network's limits leave {count} car(s) {plan.rationed_kwh.sum():.1f} kWh"
                )
                alarms.append(Alarm("shortage", f"{text} short in the present plan."))
            if plan.broken:
                alarms.append(Alarm("limit_not_held", f"The plan cannot hold {plan.broken[0]}."))
        return Status(tuple(alarms), figures)

    def _next_beat_s(self, time_s: float, period_s: float) -> float:
        """Return the next multiple of `period_s`, less half a step against rounding errors."""
        half_s = self._step_s / 2
        return ((time_s + half_s) // period_s + 1) * period_s - half_s

    def _replan_soon(self) -> None:
        self._next_plan_s = min(self._next_plan_s, self._asked_s + _RETRY_S)

    def _refresh(self, measured: Measurement) -> None:
        net = self._observe(measured)
        cars, owed, step_s = measured.cars, measured.car_remaining_kwh, self._step_s
        from_s, until_s = measured.time_s + step_s, self._look_s + 1.5 * step_s
        most_kw, stay_s = self._car_limits.most_kw, np.maximum(cars.departure_s - from_s, 0)
        kw = deadline_rate_kw(cars, owed, from_s)
        battery_kw: Vector = np.zeros(len(self._batteries))
        least_kw = urgent_kw(owed, most_kw, stay_s, until_s - from_s, self._early_s)
        charging_s = owed * 3600 / np.maximum(most_kw, 1e-9)
        wanting = (owed > 0) & (stay_s > 0)
        plan, period = self._plan, self._period(from_s)
        if plan is None or period is None:
            kw = self._practical(cars, np.maximum(kw, least_kw) * wanting, least_kw)
        else:
            until_s = min(until_s, plan.edges_s[period + 1])
            planned, at = find_cars(cars, plan.cars)
            kw[planned], battery_kw = plan.car_kw[period, at], plan.battery_kw[period]
            least_kw[planned] *= plan.rationed_kwh[at] <= _SHORT_KWH
            kw = np.maximum(kw, least_kw) * wanting
            if plan.merit and period == 0 and self._gain and math.isfinite(self._net_kw):
                levels = plan.merit.car_levels(planned, at, cars.departure_s, charging_s)
                top_kw = np.minimum(most_kw, owed * 3600 / self._hold_s) * wanting
                kw = plan.merit.adjust(self._net_kw, kw, least_kw, top_kw, levels)
            kw = self._practical(cars, kw, least_kw)
            if plan.headroom is not None:
                room_kw = plan.headroom.room_now(period, *net)
                rates = Rates(kw, battery_kw, least_kw, stay_s - charging_s, planned)
                kw, battery_kw = self._guard(plan.headroom, room_kw, measured, rates)
        self._car_limits.offer(kw)
        self._short_kwh = owed - most_kw * stay_s / 3600
        self._answer, self._answer_until_s = (kw, battery_kw), until_s - 1.5 * step_s

    def _observe(self, measured: Measurement) -> tuple[float, float]:
        """Learn from the measurement, and return its load and available solar power."""
        if measured.cars is not self._cars:
            self._car_limits = CarLimits(
                measured.cars, None if self._cars is None else self._car_limits
            )
            self._cars = measured.cars
        devices_kw = measured.car_kw.sum() + measured.inverter_kw.sum() + measured.battery_kw.sum()
        load_kw, solar_kw = float(measured.head_kw - devices_kw), float(measured.available_kw.sum())
        if (time_s := measured.time_s) >= self._look_s:
            self._look_s = self._next_beat_s(time_s + self._step_s, self._hold_s) - self._step_s
            self._samples.append((time_s, load_kw, solar_kw, measured.head_kw))
            self._car_limits.look(measured, self._step_s)
            if self._plan is not None and self._plan.merit is not None:
                self._net_kw += self._plan.merit.trend_kw_per_s * self._hold_s
            change = self._gain * (load_kw - solar_kw - self._net_kw)
            self._net_kw = load_kw - solar_kw if math.isnan(change) else self._net_kw + change
        return load_kw, solar_kw

    def _practical(self, cars: Plugged, kw: Vector, least_kw: Vector) -> Vector:
        return round_to_minimum(self._car_limits.probing(kw), cars.min_kw, least_kw > 1e-6)

    def _period(self, time_s: float) -> int | None:
        if self._plan is None:
            return None
        edges_s = self._plan.edges_s
        period = max(int(edges_s.searchsorted(time_s + self._step_s / 2)) - 1, 0)
        return period if period < len(edges_s) - 1 else None

    def _guard(
        self, headroom: Headroom, room_kw: Vector, measured: Measurement, rates: Rates
    ) -> tuple[Vector, Vector]:
        """Cut what can wait, then call on batteries. If a firm limit needs more, cut newcomers."""
        cars, owed, units = measured.cars, measured.car_remaining_kwh, self._batteries
        car_kw, silent = rates.car_kw, measured.car_online == 0
        if silent.any():
            fallback_kw = deadline_rate_kw(cars, owed, measured.time_s) * (owed > 0)
            car_kw = np.where(silent, fallback_kw, car_kw)
        site, kw = np.append(cars.site, units.site), np.append(car_kw, rates.battery_kw)
        if headroom.excess_kw(room_kw, site, kw).max() <= 1e-3:
            return rates.car_kw, rates.battery_kw
        least_kw = np.maximum(rates.least_kw, cars.min_kw * (rates.least_kw > 1e-6))
        least_kw = np.where(silent, car_kw, least_kw)
        lowest_kw = possible_kw(units, measured.battery_kwh, -units.kw, self._hold_s / 3600)
        lowest_kw = lowest_kw * measured.battery_online
        slack_s = np.append(np.maximum(rates.slack_s, 1), np.zeros(len(units)))
        kw = headroom.trim(room_kw, site, kw, np.append(least_kw, lowest_kw), slack_s)
        firm_kw = np.where(headroom.firm, np.maximum(room_kw, 0), np.inf)
        if headroom.excess_kw(firm_kw, site, kw).max() > _OVER_KW:
            least_kw = np.append(least_kw * (rates.planned | silent), lowest_kw)
            kw = headroom.trim(firm_kw, site, kw, least_kw, slack_s)
            self._replan_soon()
        car_kw, battery_kw = np.split(kw, [len(cars)])
        return np.where(car_kw < cars.min_kw, 0, car_kw), battery_kw
