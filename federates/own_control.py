"""Loads the voltage control class that a scenario names as `file.py:Class` or `module:Class`."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from gridloop.controller.interfaces import VoltageControl
from gridloop.controller.settings import ControlSettings
from gridloop.feeders.errors import InputError, problem
from gridloop.feeders.grid import Grid


def own_voltage_control(grid: Grid, settings: ControlSettings) -> VoltageControl | None:
    source, colon, name = settings.voltage.rpartition(":")
    if not colon:
        return None
    try:
        control: VoltageControl = getattr(_import(source), name)(grid, **settings.options)
    except Exception as error:  # the user's code can raise anything
        what = f"{name} could not be made ({type(error).__name__}: {error})."
        remedy = (
            f"control.voltage must name a class that is built as {name}(grid, **control.options)."
        )
        raise InputError(problem(source, None, what, remedy)) from None
    if not callable(getattr(control, "step", None)):
        remedy = "Give it step(self, measurement), which returns (kvar, max_kw)."
        raise InputError(problem(source, None, f"{name} has no method `step`.", remedy))
    return control


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        return importlib.import_module(source)
    spec = importlib.util.spec_from_file_location("gridloop_own_control", source)
    if spec is None or spec.loader is None:
        raise ImportError(source)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if (folder := str(Path(source).parent)) not in sys.path:
        sys.path.append(folder)  # for the modules beside it
    spec.loader.exec_module(module)
    return module
