"""Follows the latest plan from step to step, and asks for the next."""

from collections import deque

import numpy as np

from gridloop.controller.interfaces import Outlook, Status
from gridloop.controller.loads.chargers import Draws, round_to_minimum, urgent_kw
from gridloop.controller.loads.guard import Headroom
from gridloop.controller.loads.horizon import Plan, PlanRequest, find_cars
from gridloop.controller.loads.planner import LoadPlanner, whole_steps_s
from gridloop.controller.loads.settings import PlanSettings
from gridloop.controller.loads.substation import Guidance
from gridloop.feeders.arrays import Mask, Vector
from gridloop.feeders.devices import Plugged, deadline_rate_kw
from gridloop.feeders.grid import Grid
from gridloop.feeders.signals import Alarm, Measurement
from gridloop.feeders.storage import possible_kw, stored_after

_HOLD_S = 30.0  # setpoints are worked out this often, and whenever a car comes or goes
_RETRY_S = 60.0  # the least time between plans that are not on the slots' beat
_SHORT_KWH = 0.01
_OVER_KW = 0.5


class Dispatcher:
    """The step's side of every planned mode. With no plan, a car charges at its deadline rate."""

    def __init__(
        self, grid: Grid, settings: PlanSettings, planner: LoadPlanner, perfect: bool = False
    ) -> None:
        self.planner = planner
        self._batteries, self._step_s = grid.batteries, grid.timeline.step_s
        self._slot_s = whole_steps_s(settings.slot, self._step_s)
        self._hold_s = whole_steps_s(min(_HOLD_S, self._slot_s), self._step_s)
        self._early_s = float(settings.finish_early)
        self._limits_pu = grid.limits_pu
        self._figures = {"perfect_forecast": 1.0} if perfect else {}
        self._plan: Plan | None = None
        self._guidance: Guidance | None = None
        self._cars: Plugged | None = None
        self._draws: Draws
        self._answer = np.zeros(0), np.zeros(len(grid.batteries))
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
        most_kw, stored_kwh = self._draws.most_kw.copy(), measurement.battery_kwh
        if hours > 0:
            battery_kw = possible_kw(self._batteries, stored_kwh, battery_kw, hours)
        samples = np.array(self._samples).reshape(-1, 4)
        self._samples.clear()
        if self._guidance is not None and measurement.time_s > self._guidance.expires_s:
            self._guidance = None
        return PlanRequest(
            start_s,
            measurement,
            samples,
            np.maximum(measurement.car_remaining_kwh - np.minimum(car_kw, most_kw) * hours, 0),
            most_kw,
            stored_after(self._batteries, stored_kwh, battery_kw, hours),
            self._limits_pu,
            self._guidance,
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
        if count := int((self._short_kwh > _SHORT_KWH).sum()):
            text = f"{count} car(s) ask for {self._short_kwh.sum():.1f} kWh more than they can draw"
            alarms.append(Alarm("impossible_request", f"{text} before they leave."))
        if (plan := self._plan) is not None:
            figures |= plan.figures
            if count := int((plan.rationed_kwh > _SHORT_KWH).sum()):
                text = f"The network's limits leave {count} car(s) {plan.rationed_kwh.sum():.1f} kWh"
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
        cars, owed, step_s = measured.cars, measured.car_remaining_kwh, self._step_s
        if cars is not self._cars:
            self._draws = Draws(cars, None if self._cars is None else self._draws)
            self._cars = cars
        devices_kw = measured.car_kw.sum() + measured.inverter_kw.sum() + measured.battery_kw.sum()
        net = float(measured.head_kw - devices_kw), float(measured.available_kw.sum())
        if measured.time_s >= self._look_s:
            self._look_s = self._next_beat_s(measured.time_s + step_s, self._hold_s) - step_s
            self._samples.append((measured.time_s, *net, measured.head_kw))
            self._draws.look(measured, step_s)

        from_s, most_kw = measured.time_s + step_s, self._draws.most_kw
        until_s = self._look_s + 1.5 * step_s
        kw = deadline_rate_kw(cars, owed, from_s)
        battery_kw = np.zeros(len(self._batteries))
        planned, rationed = np.zeros((2, len(cars)), bool)
        plan, period = self._plan, self._period(from_s)
        if plan is not None and period is not None:
            until_s = min(until_s, plan.edges_s[period + 1])
            planned, at = find_cars(cars, plan.cars)
            kw[planned], battery_kw = plan.car_kw[period, at], plan.battery_kw[period]
            rationed[planned] = plan.rationed_kwh[at] > _SHORT_KWH
        self._answer_until_s = until_s - 1.5 * step_s

        stay_s = cars.departure_s - from_s
        least_kw = urgent_kw(owed, most_kw, stay_s, until_s - from_s, self._early_s)
        least_kw[rationed] = 0
        kw = np.maximum(kw, least_kw) * ((owed > 0) & (stay_s > 0))
        kw = round_to_minimum(self._draws.probing(kw), cars.min_kw, least_kw > 1e-6)
        if plan is not None and plan.headroom is not None and period is not None:
            room_kw = plan.headroom.room_now(period, *net)
            kw = self._guard(plan.headroom, room_kw, measured, kw, least_kw, planned)
        self._draws.offer(kw)
        self._short_kwh = np.maximum(owed - most_kw * np.maximum(stay_s, 0) / 3600, 0)
        self._answer = kw, battery_kw

    def _period(self, time_s: float) -> int | None:
        if self._plan is None:
            return None
        edges_s = self._plan.edges_s
        period = max(int(edges_s.searchsorted(time_s + self._step_s / 2)) - 1, 0)
        return period if period < len(edges_s) - 1 else None

    def _guard(
        self,
        headroom: Headroom,
        room_kw: Vector,
        measured: Measurement,
        kw: Vector,
        least_kw: Vector,
        planned: Mask,
    ) -> Vector:
        """Cut what can wait. If a firm limit needs more, cut newcomers and ask for a plan."""
        cars, owed = measured.cars, measured.car_remaining_kwh
        silent = measured.car_online == 0
        if silent.any():
            kw = np.where(silent, deadline_rate_kw(cars, owed, measured.time_s) * (owed > 0), kw)
        if headroom.excess_kw(room_kw, cars.site, kw).max() <= 1e-3:
            return kw
        charging_s = owed * 3600 / np.maximum(self._draws.most_kw, 1e-9)
        slack_s = np.maximum(cars.departure_s - measured.time_s - charging_s, 1)
        least_kw = np.where(silent, kw, np.maximum(least_kw, cars.min_kw * (least_kw > 1e-6)))
        kw = headroom.trim(room_kw, cars.site, kw, least_kw, slack_s)
        firm_kw = np.where(headroom.firm, room_kw, np.inf)
        if headroom.excess_kw(firm_kw, cars.site, kw).max() > _OVER_KW:
            kw = headroom.trim(firm_kw, cars.site, kw, least_kw * (planned | silent), slack_s)
            self._replan_soon()
        return np.where(kw < cars.min_kw, 0, kw)
