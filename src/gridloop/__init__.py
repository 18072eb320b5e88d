"""Co-simulation control engine for real-time operation of distribution feeders.

Only the names exported here are public. Each is imported when first used, so that the command
line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridloop.results.run import Run as Run
    from gridloop.running.api import replay as replay
    from gridloop.running.api import run as run
    from gridloop.running.device_inspection import inspect_device as inspect_device
    from gridloop.studies.opf import OpfResult as OpfResult
    from gridloop.studies.opf import opf as opf
    from gridloop.studies.sweeps.results import Sweep as Sweep
    from gridloop.studies.sweeps.run import sweep as sweep
    from gridloop_controller.estimation.covariance import identify_tree as identify_tree
    from gridloop_controller.loads.fleet import FleetPlan as FleetPlan
    from gridloop_controller.loads.fleet import schedule_fleet as schedule_fleet
    from gridloop_feeders.base.errors import InputError as InputError
    from gridloop_feeders.base.errors import RunError as RunError
    from gridloop_feeders.model.grid import Grid as Grid
    from gridloop_feeders.model.signals import Measurement as Measurement

_HOMES = {
    "FleetPlan": "gridloop_controller.loads.fleet",
    "Grid": "gridloop_feeders.model.grid",
    "InputError": "gridloop_feeders.base.errors",
    "Measurement": "gridloop_feeders.model.signals",
    "OpfResult": "gridloop.studies.opf",
    "Run": "gridloop.results.run",
    "RunError": "gridloop_feeders.base.errors",
    "Sweep": "gridloop.studies.sweeps.results",
    "identify_tree": "gridloop_controller.estimation.covariance",
    "inspect_device": "gridloop.running.device_inspection",
    "opf": "gridloop.studies.opf",
    "replay": "gridloop.running.api",
    "run": "gridloop.running.api",
    "schedule_fleet": "gridloop_controller.loads.fleet",
    "sweep": "gridloop.studies.sweeps.run",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'gridloop' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
