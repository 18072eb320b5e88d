"""Load control on the published cases: how flat it makes them, and what it costs.

GRIDLOOP_TEST_DATA names the folder of cases. Times are CPU times.
"""

import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop_controller.forecast.usual_day import UsualDayForecaster
from gridloop_controller.loads.modes import build_load_control
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import PlantSpec, SimulatedPlant


@dataclass
class Trial:
    net_kw: list[float] = field(default_factory=list)
    step_s: list[float] = field(default_factory=list)
    plan_s: list[float] = field(default_factory=list)
    short_kwh: float = 0.0

    @property
    def flatness(self) -> str:
        std_kw = np.reshape(self.net_kw, (144, -1)).mean(axis=1).std()
        return f"ten-minute std {std_kw:,.0f} kW, {self.short_kwh:.3f} kWh short"


def trial(name: str, overrides: dict[str, object]) -> Trial:
    """Run a case with its load control alone; the inverters give no vars."""
    path = Path(os.environ["GRIDLOOP_TEST_DATA"]) / "cases" / name / "scenario.toml"
    case = build_case(read_scenario(path, overrides), path)
    grid, settings, result = case.world.grid, case.scenario.control, Trial()
    plant, step_s = SimulatedPlant(PlantSpec(case.world)), grid.timeline.step_s
    control: Any = build_load_control(
        settings.loads,
        grid,
        settings.plan,
        settings.network,
        case.foresight,
        UsualDayForecaster(grid, case.foresight),
    )
    if planner := getattr(control, "planner", None):
        planner.warm_up()
    inverters = np.zeros(len(grid.inverters)), grid.inverters.kva
    setpoints, plan, due, load_kw = None, None, 0, grid.network.loads.kw.sum()
    for step in range(grid.timeline.steps or 0):
        reading = plant.step(step, Outside(setpoints))
        state, request, start = reading.state, None, time.thread_time()
        if plan is not None and step >= due:
            plan = control.adopt(plan)
        car_kw, battery_kw = control.step(state)
        if planner and plan is None:
            due = step + settings.lead_steps(step_s)
            request = control.request(state, due * step_s)
        result.step_s.append(time.thread_time() - start)
        if planner and request is not None:
            plan = planner(request)
            result.plan_s.append(time.thread_time() - start)
        setpoints = Setpoints(step, np.inf, *inverters, battery_kw, state.cars.charger, car_kw)
        result.net_kw.append(load_kw * reading.load + state.car_kw.sum() - state.available_kw.sum())
    stays = plant.chargers.take_finished()
    result.short_kwh = sum(stay.requested_kwh - stay.delivered_kwh for stay in stays)
    return result


def main() -> None:
    print("ieee123-cloudy (target for flatten and network: 1,060 kW, nobody short)")
    for mode in ("flatten", "network"):
        day = trial("ieee123-cloudy", {"control.loads": mode})
        print(
            f"  {mode}: {day.flatness}; {np.mean(day.step_s) * 1e6:.0f} µs a step, "
            f"{len(day.plan_s)} plans in {sum(day.plan_s):.1f} s"
        )
    perfect = {"load.forecast.perfect": True, "solar.forecast.perfect": True}
    others = {mode: {"control.loads": mode} for mode in ("uncontrolled", "static", "distributed")}
    others["flatten, perfect forecast"] = {"control.loads": "flatten", **perfect}
    for label, keys in others.items():
        day = trial("ieee123-cloudy", keys | {"time.step": "10s"})
        print(f"  {label}, 10 s steps: {day.flatness}")
    live = trial("ieee8500-live", {"time.step": "10s", "time.duration": "75min"})
    print(
        f"ieee8500-live, network: first plan {live.plan_s[0]:.2f} s, slowest of "
        f"{len(live.plan_s)} {max(live.plan_s):.2f} s (target 5); "
        f"slowest step {max(live.step_s) * 1e3:.1f} ms"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
