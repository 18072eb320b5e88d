"""Co-simulation control engine for real-time operation of distribution feeders.

Only the names exported here are public. Each is imported when first used, so that the command
line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridloop.api import run
    from gridloop.controller.loads.fleet import schedule_fleet
    from gridloop.feeders.errors import InputError, RunError
    from gridloop.feeders.grid import Grid
    from gridloop.feeders.signals import Measurement
    from gridloop.optimal import opf
    from gridloop.results import Run

__all__ = ["Grid", "InputError", "Measurement", "Run", "RunError", "opf", "run", "schedule_fleet"]

_HOMES = {
    "Grid": "feeders.grid",
    "InputError": "feeders.errors",
    "Measurement": "feeders.signals",
    "Run": "results",
    "RunError": "feeders.errors",
    "opf": "optimal",
    "run": "api",
    "schedule_fleet": "controller.loads.fleet",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridloop' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gridloop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
