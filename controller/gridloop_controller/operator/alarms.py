"""Alarms on the measurements, and the board that keeps every alarm's state."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridloop_controller.operator.commands import Refused
from gridloop_feeders.base.arrays import Mask
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Alarm, Measurement

VOLTAGE_HYSTERESIS_PU = 0.003
CLEAR_AFTER_CHECKS = 3


@dataclass(frozen=True)
class Raised:
    key: str
    text: str
    since_s: float
    acknowledged: bool = False


def cars_at_risk(measurement: Measurement) -> Mask:
    """Which cars cannot get their energy even at full rate from now on."""
    cars = measurement.cars
    reachable_kwh = cars.max_kw * (cars.departure_s - measurement.time_s) / 3600
    return measurement.car_remaining_kwh > reachable_kwh + 0.01


class AlarmBoard:
    """An alarm is raised at once, and clears only after several checks in a row without it."""

    def __init__(self, grid: Grid, charger_ids: Sequence[str]) -> None:
        self._grid, self._charger_ids = grid, charger_ids
        self._absent: dict[str, int] = {}
        self.raised: dict[str, Raised] = {}

    def check(
        self, measurement: Measurement, limits_pu: tuple[float, float], others: Iterable[Alarm]
    ) -> tuple[list[Alarm], list[Raised]]:
        """Return the alarms that this check raised, and those that it cleared."""
        found = [*self._voltage(measurement, limits_pu), *self._offline(measurement), *others]
        raised = []
        for alarm in found:
            if alarm.key in self.raised:
                self.raised[alarm.key] = replace(self.raised[alarm.key], text=alarm.text)
            else:
                self.raised[alarm.key] = Raised(alarm.key, alarm.text, measurement.time_s)
                raised.append(alarm)
        present = {alarm.key for alarm in found}
        self._absent = {k: self._absent.get(k, 0) + 1 for k in self.raised if k not in present}
        gone = [key for key, checks in self._absent.items() if checks >= CLEAR_AFTER_CHECKS]
        for key in gone:
            del self._absent[key]
        return raised, [self.raised.pop(key) for key in gone]

    def acknowledge(self, key: str) -> None:
        if key not in self.raised:
            raise Refused("That alarm is not raised.")
        self.raised[key] = replace(self.raised[key], acknowledged=True)

    def _voltage(self, measurement: Measurement, limits_pu: tuple[float, float]) -> list[Alarm]:
        served = self._grid.served
        pu = measurement.voltage_pu[served]
        alarms = []
        for key, excess in (
            ("voltage_low", limits_pu[0] - pu),
            ("voltage_high", pu - limits_pu[1]),
        ):
            if (excess > (-VOLTAGE_HYSTERESIS_PU if key in self.raised else 0)).any():
                worst = int(np.nanargmax(excess))
                node = self._grid.network.node_names[served[worst]]
                side = key.removeprefix("voltage_").capitalize()
                alarms.append(Alarm(key, f"{side} voltage: {pu[worst]:.3f} pu at {node}"))
        return alarms

    def _offline(self, measurement: Measurement) -> list[Alarm]:
        grid, m = self._grid, measurement
        names = [grid.inverters.ids[i] for i in np.flatnonzero(m.inverter_online == 0)]
        names += [grid.batteries.ids[i] for i in np.flatnonzero(m.battery_online == 0)]
        names += [self._charger_ids[i] for i in m.cars.charger[m.car_online == 0]]
        if len(names) > 5:
            return [Alarm("offline", f"{len(names)} devices are silent or tripped")]
        return [Alarm(f"offline:{name}", f"{name} is silent or tripped") for name in names]
