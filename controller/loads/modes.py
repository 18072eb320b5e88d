"""The load controls that a scenario can name."""

from collections.abc import Callable

import numpy as np

from gridloop.controller.interfaces import Foresight, LoadControl, Outlook, Status
from gridloop.controller.loads.settings import LoadMode, NetworkSettings, PlanSettings
from gridloop.feeders.arrays import Vector
from gridloop.feeders.grid import Grid
from gridloop.feeders.signals import Measurement


class Uncontrolled:
    """Every car charges at full rate from its arrival. Batteries idle."""

    def __init__(self, grid: Grid) -> None:
        self._idle = np.zeros(len(grid.batteries))

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        return measurement.cars.max_kw, self._idle

    def status(self) -> Status:
        return Status()

    def outlook(self) -> Outlook | None:
        return None


def build_load_control(
    mode: LoadMode, grid: Grid, plan: PlanSettings, network: NetworkSettings, foresight: Foresight
) -> LoadControl:
    """Return the load control that `control.loads` names."""
    if mode == "uncontrolled":
        return Uncontrolled(grid)
    # The planned modes bring in scipy.optimize, which is slow to import.
    from gridloop.controller.loads.dispatch import Dispatcher
    from gridloop.controller.loads.distributed import Distributed
    from gridloop.controller.loads.flatten import Static, plan_flat
    from gridloop.controller.loads.horizon import Horizon, Plan
    from gridloop.controller.loads.network import NetworkMpc
    from gridloop.controller.loads.planner import LoadPlanner

    methods: dict[str, Callable[[], Callable[[Horizon], Plan]]] = {
        "static": Static,
        "flatten": lambda: plan_flat,
        "distributed": lambda: Distributed(plan),
        "network": lambda: NetworkMpc(grid, network, foresight),
    }
    planner = LoadPlanner(grid, plan, foresight, methods[mode]())
    return Dispatcher(grid, plan, planner, foresight.perfect)
