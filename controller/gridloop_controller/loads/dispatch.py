"""Follows the latest plan from step to step, and asks for the next."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridloop_controller.base.control import LoadControl
from gridloop_controller.base.interfaces import Guidance, Outlook, Status
from gridloop_controller.loads.chargers import CarLimits, round_to_minimum, unheeding_kw, urgent_kw
from gridloop_controller.loads.horizon import Plan, PlanRequest, find_cars
from gridloop_controller.loads.planner import LoadPlanner, whole_steps_s
from gridloop_controller.loads.ramp import Ramp
from gridloop_controller.loads.settings import PlanSettings
from gridloop_controller.loads.trimming import Wish, hold_limits
from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.devices import Plugged, deadline_rate_kw
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import NO_SUPPLY_PU
from gridloop_feeders.model.signals import Alarm, LoadSchedule, Measurement
from gridloop_feeders.model.storage import possible_kw, stored_after

_HOLD_S = 30.0  # setpoints are worked out this often, and whenever a car comes or goes
_RETRY_S = 60.0  # the least time between plans that are not on the slots' beat
_RESPONSES = 5  # feedback's time constant fits this many times in a slot
_SHORT_KWH = 0.01
_MOST_PERIODS = 60  # of a schedule, so that a long interval does not make a long message


class Rates(NamedTuple):
    """What cars and batteries are to draw, and the time at which that must be worked out again."""

    car_kw: Vector
    battery_kw: Vector
    until_s: float
    newcomer_kw: Vector | None = None


class Dispatcher(LoadControl):
    """The step's side of every planned mode. With no plan, a car charges at its deadline rate."""

    def __init__(
        self,
        grid: Grid,
        settings: PlanSettings,
        planner: LoadPlanner,
        *,
        perfect: bool = False,
        period_steps: int = 1,
    ) -> None:
        """`period_steps` lie between messages."""
        self.planner = planner
        self._batteries, self._step_s = grid.batteries, grid.timeline.step_s
        self._slot_s = whole_steps_s(settings.slot, self._step_s)
        self._hold_s = whole_steps_s(min(_HOLD_S, self._slot_s), self._step_s)
        self._early_s = float(settings.finish_early)
        self._period_s, self._ramp_s = period_steps * self._step_s, float(settings.ramp)
        self._look_every_s = max(self._hold_s, self._period_s)
        gain = _RESPONSES * self._look_every_s / self._slot_s
        self._gain = gain if settings.feedback and gain <= 1 else 0.0
        self._net_kw = np.nan  # load less solar, smoothed
        self._limits_pu = grid.limits_pu
        self._figures = {"perfect_forecast": 1.0} if perfect else {}
        self._plan: Plan | None = None
        self._guidance: Guidance | None = None
        self._cars: Plugged | None = None
        self._car_limits: CarLimits
        self._rates = Rates(np.zeros(0), np.zeros(len(grid.batteries)), -np.inf)
        self._schedule: LoadSchedule | None = None
        self._ramp: Ramp | None = None
        self._nominal_kw = max(float(grid.network.loads.kw.sum()), 1.0)
        self._adopted, self._switched, self._offline = False, b"", 0
        self._samples: deque[tuple[float, float, float, float]] = deque(maxlen=10_000)
        self._short_kwh = np.zeros(0)
        self._rationed: Indices = np.zeros(0, np.intp)  # the chargers that any plan has denied
        self._look_s = self._asked_s = self._next_plan_s = -np.inf

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        due = measurement.time_s >= self._rates.until_s - 1.5 * self._step_s
        offline = len(measurement.cars) - np.count_nonzero(measurement.car_online)
        if offline != self._offline:
            self._offline, due = int(offline), True
            self._replan_soon()
        if due or self._adopted or measurement.cars is not self._cars or self._schedule:
            self._refresh(measurement)
        return self._rates.car_kw, self._rates.battery_kw

    def schedule(self) -> LoadSchedule | None:
        return self._schedule

    def newcomer_kw(self) -> Vector | None:
        return self._rates.newcomer_kw

    def request(self, measurement: Measurement, effective_s: float) -> PlanRequest | None:
        start_s = effective_s + self._step_s
        if (switched := measurement.switched.tobytes()) != self._switched:
            self._switched, self._next_plan_s = switched, -np.inf
        if start_s < self._next_plan_s:
            return None
        self._asked_s = start_s
        self._next_plan_s = start_s + _RETRY_S  # unless this plan comes
        if measurement.cars is not self._cars:
            self._refresh(measurement)
        car_kw, battery_kw = self._rates[:2]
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
        self._plan, self._adopted = plan, True
        chargers = plan.cars.charger
        self._rationed = chargers[
            (plan.rationed_kwh > _SHORT_KWH) | np.isin(chargers, self._rationed)
        ]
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
        """A plan's rationing is a forecast, so the alarms wait until a shortfall is certain."""
        alarms, figures = [], dict(self._figures)
        short = self._short_kwh > _SHORT_KWH
        if self._cars is not None and short.any():
            rationed = np.isin(self._cars.charger, self._rationed)
            if len(kwh := self._short_kwh[short & ~rationed]):
                text = f"{len(kwh)} car(s) ask for {kwh.sum():.1f} kWh more than they can draw"
                alarms.append(Alarm("impossible_request", f"{text} before they leave."))
            if len(kwh := self._short_kwh[short & rationed]):
                text = f"The network's limits leave {len(kwh)} car(s) at least {kwh.sum():.1f} kWh"
                alarms.append(Alarm("shortage", f"{text} short."))
        if (plan := self._plan) is not None:
            figures |= plan.figures | {"rationed_kwh": float(plan.rationed_kwh.sum())}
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
        """Work out the rates for the next step, and how they go on until the next message."""
        net, step_s = self._observe(measured), self._step_s
        from_s, end_s = measured.time_s + step_s, measured.time_s + self._period_s + step_s / 2
        if self._adopted and self._ramp_s > step_s:
            self._ramp = Ramp(measured, self._ramp_s, step_s)
        self._adopted = False
        rates = self._rates_from(from_s, measured, net)
        if (ramp_s := self._time_to_reach_s(rates, from_s)) > step_s:
            self._ramp = Ramp(measured, ramp_s, step_s)
            rates = self._rates_from(from_s, measured, net)
        self._rates = rates
        self._car_limits.offer(rates.car_kw)
        stay_s = np.maximum(measured.cars.departure_s - from_s, 0)
        short_kwh = measured.car_remaining_kwh - self._car_limits.most_kw * stay_s / 3600
        self._short_kwh = short_kwh * ~(measured.site_pu[measured.cars.site] < NO_SUPPLY_PU)
        later: list[tuple[float, Rates]] = []
        while self._period_s > step_s and rates.until_s < end_s:
            until_s = from_s + whole_steps_s(
                max(rates.until_s - from_s, self._period_s / _MOST_PERIODS), step_s
            )
            measured = self._after(measured, rates, (until_s - from_s) / 3600)
            from_s, rates = until_s, self._rates_from(until_s, measured, net)
            self._car_limits.offer(rates.car_kw)
            later.append((from_s, rates))
        self._schedule = None
        if later:
            self._schedule = LoadSchedule(
                from_s=np.array([from_s for from_s, _ in later]),
                charger_kw=np.array([rates.car_kw for _, rates in later]),
                battery_kw=np.array([rates.battery_kw for _, rates in later]),
            )

    def _time_to_reach_s(self, rates: Rates, from_s: float) -> float:
        """Between plans, the cars' total moves by at most the feeder's load in a ramp's time."""
        if self._ramp is not None and from_s < self._ramp.end_s + self._step_s:
            return 0.0
        change_kw = abs(float(rates.car_kw.sum() - self._rates.car_kw.sum()))
        return self._ramp_s * min(change_kw / self._nominal_kw, 1)

    def _after(self, measured: Measurement, rates: Rates, hours: float) -> Measurement:
        """Return the cars and batteries as they will be after drawing these rates."""
        drawn_kwh = np.minimum(rates.car_kw, self._car_limits.most_kw) * hours
        stored_kwh = stored_after(self._batteries, measured.battery_kwh, rates.battery_kw, hours)
        remaining_kwh = np.maximum(measured.car_remaining_kwh - drawn_kwh, 0)
        return replace(measured, car_remaining_kwh=remaining_kwh, battery_kwh=stored_kwh)

    def _rates_from(self, from_s: float, measured: Measurement, net: tuple[float, float]) -> Rates:
        cars, owed = measured.cars, measured.car_remaining_kwh
        lag_s = self._step_s * (self._period_s == self._step_s)  # the beat's reading comes first
        until_s = self._next_beat_s(from_s - lag_s, self._hold_s) + self._step_s / 2 + lag_s
        most_kw, stay_s = self._car_limits.most_kw, np.maximum(cars.departure_s - from_s, 0)
        kw = deadline_rate_kw(cars, owed, from_s)
        battery_kw: Vector = np.zeros(len(self._batteries))
        held_s = max(until_s - from_s, self._period_s / _MOST_PERIODS)
        least_kw = urgent_kw(owed, most_kw, stay_s, held_s, self._early_s)
        charging_s = owed * 3600 / np.maximum(most_kw, 1e-9)
        wanting = (owed > 0) & (stay_s > 0)
        plan, period = self._plan, self._period(from_s)
        if plan is None or period is None:
            kw = self._practical(cars, np.maximum(kw, least_kw) * wanting, least_kw)
            return Rates(kw, battery_kw, until_s)
        until_s = min(until_s, plan.edges_s[period + 1])
        planned, at = find_cars(cars, plan.cars)
        kw[planned], battery_kw = plan.car_kw[period, at], plan.battery_kw[period]
        least_kw[planned] *= plan.rationed_kwh[at] <= _SHORT_KWH
        kw = np.maximum(kw, least_kw) * wanting
        if plan.merit and period == 0 and self._gain and math.isfinite(self._net_kw):
            levels = plan.merit.car_levels(planned, at, cars.departure_s, charging_s)
            top_kw = np.minimum(most_kw, owed * 3600 / self._hold_s) * wanting
            kw = plan.merit.adjust(self._net_kw, kw, least_kw, top_kw, levels)
        if self._ramp is not None and from_s < self._ramp.end_s:
            kw, battery_kw = self._ramp.towards(cars, kw, battery_kw, from_s)
            kw, until_s = (
                np.maximum(kw, least_kw) * wanting,
                min(until_s, from_s + self._ramp.tread_s),
            )
        kw = self._practical(cars, kw, least_kw)
        if (headroom := plan.headroom) is None:
            return Rates(kw, battery_kw, until_s)
        room_kw = headroom.room_now(period, *net)
        wish = Wish(kw, battery_kw, least_kw, stay_s - charging_s, planned)
        kw, battery_kw, newcomers_cut = hold_limits(
            headroom, room_kw, measured, wish, self._batteries, self._hold_s
        )
        if newcomers_cut:
            self._replan_soon()
        site = np.append(cars.site, self._batteries.site)
        drawn_kw = np.append(np.maximum(kw, unheeding_kw(measured)), battery_kw)
        left_kw = -headroom.excess_kw(room_kw, site, drawn_kw)
        return Rates(kw, battery_kw, until_s, headroom.shares_kw(left_kw))

    def _observe(self, measured: Measurement) -> tuple[float, float]:
        """Learn from the measurement, and return its load and available solar power."""
        if measured.cars is not self._cars:
            self._car_limits = CarLimits(
                measured.cars, None if self._cars is None else self._car_limits
            )
            self._cars = measured.cars
        load_kw, solar_kw = measured.base_load_kw, float(measured.available_kw.sum())
        if (time_s := measured.time_s) >= self._look_s:
            self._look_s = (
                self._next_beat_s(time_s + self._step_s, self._look_every_s) - self._step_s
            )
            self._samples.append((time_s, load_kw, solar_kw, measured.head_kw))
            self._car_limits.look(measured, self._step_s)
            if self._plan is not None and self._plan.merit is not None:
                self._net_kw += self._plan.merit.trend_kw_per_s * self._look_every_s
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
