"""Settles whether a run keeps its state, and where."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from gridloop.scenario.case import Case
from gridloop.scenario.equipment import is_shadow
from gridloop.scenario.schema import Scenario
from gridloop_federates.state import orders
from gridloop_feeders.base.errors import Problems

_PRESENT = timedelta(minutes=15)  # longer than the largest model takes to load
_WALL_CLOCK = 'time.start = "now" and time.speed = 1'


def state_folder(
    case: Case, member: str | None, problems: Problems
) -> tuple[Path | None, list[str]]:
    """Return the folder, if there is to be one, and any note for the user.

    Only a run on the wall clock has a state: any other must follow from its scenario alone.
    """
    scenario, settings, time = case.scenario, case.scenario.state, case.scenario.time
    real = bool(scenario.equipment) or scenario.feeder.plant == "field"
    asked = settings.keep or settings.folder is not None
    if settings.keep is False or not (asked or real):
        return None, []
    if time.speed != 1 or abs(time.start - datetime.now(UTC)) > _PRESENT:
        if settings.keep:
            what = "only a run on the wall clock can take up where another left off."
            problems.add(case.path, "`state.keep`", what, f"Set {_WALL_CLOCK}, or leave it out.")
        return None, [f"Nothing is kept for a restart: that needs {_WALL_CLOCK}."]
    if scenario.helics.plant == "external":
        what = "another tool's plant keeps its own time, which need not be the wall clock's."
        problems.add(case.path, "`state`", what, "Set state.keep = false.")
    folder = (settings.folder or case.path.absolute().with_suffix(".state")) / (member or "")
    there = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if there.is_dir() and os.access(there, os.W_OK | os.X_OK):
        return folder, ["Sessions, forecasts and standing orders are kept for a restart."]
    if asked:
        what = f"the state cannot be kept in {folder}: {there} is not a folder to write in."
        remedy = "Give another place, or set state.keep = false."
        problems.add(case.path, "`state.folder`", what, remedy)
    return None, [f"Nothing is kept for a restart: {folder.name} cannot be made. Set state.folder."]


def orders_replace(scenario: Scenario) -> dict[str, object]:
    """Return the scenario's own values of what an operator's orders can change."""
    return {
        orders.SHADOW: is_shadow(scenario),
        orders.LOADS: scenario.control.loads,
        orders.VOLTAGE: Path(scenario.control.voltage).name,
        orders.LIMITS: scenario.feeder.voltage_limits_pu,
    }
