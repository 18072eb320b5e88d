"""Alarms on the measurements, and the board that keeps every alarm's state."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridloop_controller.operator.commands import Refused
from gridloop_feeders.base.arrays import Indices, Mask, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import NO_SUPPLY_PU
from gridloop_feeders.model.signals import Alarm, Measurement

VOLTAGE_HYSTERESIS_PU = 0.003
LOADING_HYSTERESIS_PU = 0.02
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

    def __init__(
        self, grid: Grid, charger_ids: Sequence[str], loading_limit_pu: float = 1.0
    ) -> None:
        self._grid, self._charger_ids, self._loading_limit_pu = grid, charger_ids, loading_limit_pu
        self._absent: dict[str, int] = {}
        self.raised: dict[str, Raised] = {}

    def check(
        self, measurement: Measurement, limits_pu: tuple[float, float], others: Sequence[Alarm]
    ) -> tuple[list[Alarm], list[Raised]]:
        """Return the alarms that this check raised, and those that it cleared."""
        found = [
            *self._outage(measurement),
            *self._voltage(measurement, limits_pu),
            *self._overload(measurement),
            *self._offline(measurement, {alarm.data.get("device") for alarm in others}),
            *others,
        ]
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
        pu[pu < NO_SUPPLY_PU] = np.nan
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

    def _outage(self, measurement: Measurement) -> list[Alarm]:
        dead = measurement.voltage_pu < NO_SUPPLY_PU
        if not dead[self._grid.served].any():
            return []
        network, legs = self._grid.network, self._grid.load_legs
        loads = len(np.unique(legs.site[dead[legs.plus] & network.live[legs.plus]]))
        operated = [network.elements[int(index)] for index in measurement.switched]
        opened = [
            each for each in operated if each.is_closed and dead[each.nodes[each.nodes >= 0]].any()
        ]
        cause = " and ".join(each.name.partition(".")[2] for each in opened)
        cause = f"Switch {cause} open" if opened else "Outage"
        return [Alarm("outage", f"{cause}: {loads} load(s) without supply")]

    def _overload(self, measurement: Measurement) -> list[Alarm]:
        limit_pu = self._loading_limit_pu * (
            1 + LOADING_HYSTERESIS_PU * (-1 if "overload" in self.raised else 1)
        )
        if not (count := int((measurement.loading_pu > limit_pu).sum())):
            return []
        network, worst = self._grid.network, int(np.nanargmax(measurement.loading_pu))
        name, others = (
            network.elements[network.rated[worst]].name,
            f", and {count - 1} more" * (count > 1),
        )
        return [
            Alarm(
                "overload",
                f"Overload: {name} at {measurement.loading_pu[worst]:.0%} of its rating{others}",
            )
        ]

    def _offline(self, measurement: Measurement, explained: Collection[str | None]) -> list[Alarm]:
        """Devices with no supply are part of the outage, and have no alarm of their own."""
        grid, m = self._grid, measurement
        dead = m.site_pu < NO_SUPPLY_PU

        def silent(online: Vector, site: Indices) -> Indices:
            return np.flatnonzero((online == 0) & ~dead[site])

        names = [grid.inverters.ids[i] for i in silent(m.inverter_online, grid.inverters.site)]
        names += [grid.batteries.ids[i] for i in silent(m.battery_online, grid.batteries.site)]
        alarms = []
        for i in silent(m.car_online, m.cars.site):
            name = self._charger_ids[m.cars.charger[i]]
            if m.cars.energy_kwh[i] == 0 and m.car_kw[i] > 0:
                text = f"{name} draws {m.car_kw[i]:.1f} kW with no session"
                alarms.append(Alarm(f"no_session:{name}", text))
            else:
                names.append(name)
        names = [name for name in names if name not in explained]
        if len(names) > 5:
            return [*alarms, Alarm("offline", f"{len(names)} devices are silent or tripped")]
        return alarms + [Alarm(f"offline:{name}", f"{name} is silent or tripped") for name in names]
