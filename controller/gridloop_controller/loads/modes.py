"""The load controls that a scenario can name."""

from collections.abc import Callable

import numpy as np

from gridloop_controller.base.control import LoadControl, Planner
from gridloop_controller.base.interfaces import Foresight
from gridloop_controller.forecast.interface import Forecaster
from gridloop_controller.loads.settings import LoadMode, NetworkSettings, PlanSettings
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement


class Uncontrolled(LoadControl):
    """Every car charges at full rate from its arrival. Batteries idle."""

    def __init__(self, grid: Grid) -> None:
        self._idle = np.zeros(len(grid.batteries))

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        return measurement.cars.max_kw, self._idle


def build_load_control(
    mode: LoadMode,
    grid: Grid,
    plan: PlanSettings,
    network: NetworkSettings,
    foresight: Foresight,
    forecaster: Forecaster,
    period_steps: int = 1,
) -> LoadControl:
    """Return the load control that `control.loads` names."""
    if mode == "uncontrolled":
        return Uncontrolled(grid)
    # The planned modes bring in scipy.optimize, which is slow to import.
    from gridloop_controller.loads.dispatch import Dispatcher
    from gridloop_controller.loads.distributed import Distributed
    from gridloop_controller.loads.flatten import Flatten, Static
    from gridloop_controller.loads.mpc import NetworkMpc
    from gridloop_controller.loads.planner import LoadPlanner

    methods: dict[str, Callable[[], Planner]] = {
        "static": Static,
        "flatten": Flatten,
        "distributed": lambda: Distributed(plan),
        "network": lambda: NetworkMpc(grid, network, foresight),
    }
    planner = LoadPlanner(grid, plan, foresight, forecaster, methods[mode]())
    return Dispatcher(grid, plan, planner, perfect=foresight.perfect, period_steps=period_steps)
