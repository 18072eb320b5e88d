"""Loads the voltage control class that a scenario names as `file.py:Class` or `module:Class`."""

import copy
import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType

from gridloop_controller.engine.settings import ControlSettings
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.model.grid import Grid

_added_folders: set[str] = set()  # to the import path, for the modules beside a class's file


def user_voltage_control(grid: Grid, settings: ControlSettings) -> object:
    """Return an instance of the user's class, or None if the scenario names a built-in mode."""
    source, colon, name = settings.voltage.rpartition(":")
    if not colon:
        return None
    # Copies, since a plant in this process and the record's scenario are made from the originals.
    grid, options = copy.deepcopy((grid, settings.options))
    try:
        control = getattr(_import(source), name)(grid, **options)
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
    _prefer(str(Path(source).parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _prefer(folder: str) -> None:
    """Let this folder's modules replace those of the same name beside an earlier class."""
    earlier = [entry for entry in sys.path if entry in _added_folders]
    for name, module in list(sys.modules.items()) if earlier else ():
        file = module.__dict__.get("__file__") if isinstance(module, ModuleType) else None
        homes = [f"{entry}{os.sep}{name.partition('.')[0]}" for entry in earlier]
        if str(file).startswith(tuple(home + end for home in homes for end in (".py", os.sep))):
            del sys.modules[name]
    if folder in earlier or folder not in sys.path:
        _added_folders.add(folder)
        others = [entry for entry in sys.path if entry not in earlier]
        sys.path[:] = [*others, folder, *(entry for entry in earlier if entry != folder)]
    importlib.invalidate_caches()
