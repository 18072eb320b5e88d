"""Devices that an operator holds at a set power for a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridloop_controller.operator.commands import Override, Refused
from gridloop_feeders.base.arrays import Mask, Matrix
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement, Setpoints


@dataclass(frozen=True)
class Hold:
    device: str
    kind: str
    index: int
    kw: float | None
    kvar: float | None
    until_s: float


class Overrides:
    def __init__(self, grid: Grid, charger_ids: Sequence[str]) -> None:
        self._grid = grid
        kinds = {
            "inverter": grid.inverters.ids,
            "battery": grid.batteries.ids,
            "charger": charger_ids,
        }
        self._devices = {n: (kind, i) for kind, ids in kinds.items() for i, n in enumerate(ids)}
        self.holds: dict[str, Hold] = {}

    def hold_for(self, command: Override, latest: Measurement, given_s: float, again: bool) -> Hold:
        """Check a command against the device's rating. One given `again` may wait for a car."""
        if command.device not in self._devices:
            raise Refused(f"There is no device {command.device!r}.")
        kind, index = self._devices[command.device]
        if command.kw is None and (command.kvar is None or kind != "inverter"):
            raise Refused("Give the power to hold.")
        ranges = self._ranges(kind, index, latest, again)
        for unit, value in (("kW", command.kw), ("kvar", command.kvar)):
            low, high = ranges.get(unit, (0.0, 0.0))
            if value is not None and not low <= value <= high:
                raise Refused(f"This {kind} takes {low:g} to {high:g} {unit}, not {value:g}.")
        until_s = given_s + command.duration_s
        return Hold(command.device, kind, index, command.kw, command.kvar, until_s)

    def expire(self, time_s: float) -> list[Hold]:
        """End the holds whose time is up, and return them."""
        return [self.holds.pop(h.device) for h in [*self.holds.values()] if time_s >= h.until_s]

    def apply(self, setpoints: Setpoints) -> None:
        """Write the holds into the setpoints. A held device follows no curve and no schedule."""
        for hold in self.holds.values():
            if hold.kind == "inverter":
                setpoints.inverter_kvar = _with(setpoints.inverter_kvar, hold.index, hold.kvar)
                most_kw = hold.kw and -hold.kw
                setpoints.inverter_max_kw = _with(setpoints.inverter_max_kw, hold.index, most_kw)
                if (curves := setpoints.curves) is not None:
                    setpoints.curves = replace(curves, pinned=np.append(curves.pinned, hold.index))
                continue
            battery = hold.kind == "battery"
            name = "battery_kw" if battery else "charger_kw"
            where = hold.index if battery else setpoints.charger == hold.index
            setattr(setpoints, name, _with(getattr(setpoints, name), where, hold.kw))
            if (schedule := setpoints.schedule) is not None:
                later: dict[str, Any] = {name: _with(getattr(schedule, name), where, hold.kw)}
                setpoints.schedule = replace(schedule, **later)

    def _ranges(
        self, kind: str, index: int, latest: Measurement, again: bool
    ) -> dict[str, tuple[float, float]]:
        if kind == "inverter":
            kva = float(self._grid.inverters.kva[index])
            return {"kW": (-kva, 0.0), "kvar": (-kva, kva)}
        if kind == "battery":
            kw = float(self._grid.batteries.kw[index])
            return {"kW": (-kw, kw)}
        rating = latest.cars.max_kw[latest.cars.charger == index]
        if not len(rating):
            if again:
                return {"kW": (0.0, np.inf)}  # a charger draws no more than its rating
            raise Refused("No car is plugged in there.")
        return {"kW": (0.0, float(rating[0]))}


def _with(values: Matrix, where: int | Mask, value: float | None) -> Matrix:
    if value is not None:
        values = values.copy()  # the method that made the array may keep it
        values[..., where] = value
    return values
