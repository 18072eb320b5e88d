"""Co-simulation control engine for real-time operation of distribution feeders.

Only the names exported here are public. Each is imported when first used, so that the command
line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridloop.api import replay as replay
    from gridloop.api import run as run
    from gridloop.controller.estimation.covariance import identify_tree as identify_tree
    from gridloop.controller.loads.fleet import FleetPlan as FleetPlan
    from gridloop.controller.loads.fleet import schedule_fleet as schedule_fleet
    from gridloop.feeders.errors import InputError as InputError
    from gridloop.feeders.errors import RunError as RunError
    from gridloop.feeders.grid import Grid as Grid
    from gridloop.feeders.signals import Measurement as Measurement
    from gridloop.optimal import OpfResult as OpfResult
    from gridloop.optimal import opf as opf
    from gridloop.results import Run as Run
    from gridloop.sweeps.results import Sweep as Sweep
    from gridloop.sweeps.run import sweep as sweep

_HOMES = {
    "FleetPlan": "controller.loads.fleet",
    "Grid": "feeders.grid",
    "InputError": "feeders.errors",
    "Measurement": "feeders.signals",
    "OpfResult": "optimal",
    "Run": "results",
    "RunError": "feeders.errors",
    "Sweep": "sweeps.results",
    "identify_tree": "controller.estimation.covariance",
    "opf": "optimal",
    "replay": "api",
    "run": "api",
    "schedule_fleet": "controller.loads.fleet",
    "sweep": "sweeps.run",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridloop' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gridloop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
