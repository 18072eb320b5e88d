"""The controller's HELICS keys when another tool is the plant."""

import statistics
from typing import Any

import msgspec
import numpy as np

from gridloop_federates.messages.frames import Rejected
from gridloop_federates.messages.layout import Layout
from gridloop_federates.settings import HelicsSettings
from gridloop_federates.transport.helics_adapter import END_OF_TIME_S, Federate
from gridloop_federates.transport.helics_keys import PLANT_KEYS, SETPOINT_KEYS
from gridloop_feeders.base.arrays import Indices, Vector, sum_by
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement, Setpoints

_LEAST_STEP_S = 1e-3  # as for `time.step`; publications closer than this are of one step
_INTERVALS = 3  # their median is the plant's step, since the first is often an odd one
_EARLY_STEPS = 0.25  # a publication may come this much before its step


class _Car(msgspec.Struct):
    id: str
    departure_s: float
    remaining_kwh: float
    max_kw: float
    kw: float = 0.0
    min_kw: float = 0.0


class ForeignPlantKeys:
    """The plant speaks only the standard keys, and keeps its own time.

    `step_s` starts as the scenario's, and becomes the plant's as its first publications show it.
    """

    def __init__(
        self, settings: HelicsSettings, grid: Grid, layout: Layout, charger_site: Indices
    ) -> None:
        self._settings, self._grid, self._layout = settings, grid, layout
        self._charger_site = charger_site
        self._charger = {id_: index for index, id_ in enumerate(layout.chargers.ids)}
        inverters, batteries = np.zeros(len(grid.inverters)), np.zeros(len(grid.batteries))
        self._values: dict[str, Vector] = {
            **dict.fromkeys(("head_kw", "head_kvar"), np.zeros(1)),
            **dict.fromkeys(("available_kw", "inverter_kw", "inverter_kvar"), inverters),
            "voltage_pu": np.full(len(layout.nodes), np.nan),
            "taps": np.array([regulator.tap for regulator in grid.network.regulators], float),
            "battery_kw": batteries,
            "battery_kwh": grid.batteries.initial_kwh,
        }
        self._cars: list[_Car] = []
        self._first_seen: dict[str, tuple[float, float]] = {}
        self.step_s = layout.step_s
        self._first_times_s: list[float] = []
        self._joined = False

    def join(self) -> None:
        """Wait until the whole federation is ready, unless that is done."""
        if self._joined:
            return
        settings, name, self._joined = self._settings, self._settings.name, True
        self.federate = federate = Federate(
            f"{name}_controller", settings.broker or "", settings.interface
        )
        self._inputs = {
            key: federate.input(f"{name}/{key}", unit, required=key in ("voltage_pu", "head_kw"))
            for key, (_, unit) in PLANT_KEYS.items()
        }
        self._sessions = federate.input(f"{name}/sessions")
        self._outputs = {
            key: federate.output(f"{name}/setpoint/{key}", "vector", unit)
            for key, unit in SETPOINT_KEYS.items()
        }
        self._charger_kw = federate.output(f"{name}/setpoint/charger_kw", "string")
        federate.start(after_others=True)

    def wait_for_voltages(self) -> bool:
        """Wait until the plant publishes its next step. Return False once it has left."""
        while not self._inputs["voltage_pu"].updated:
            if self.federate.time_s >= END_OF_TIME_S:
                return False
            self.federate.advance(END_OF_TIME_S)
        times_s, now_s = self._first_times_s, self.federate.time_s
        if len(times_s) <= _INTERVALS and (not times_s or now_s - times_s[-1] > _LEAST_STEP_S / 2):
            times_s.append(now_s)
            if len(times_s) in (2, _INTERVALS + 1):
                step_s = round(statistics.median(np.diff(times_s).tolist()), 5)  # less any ticks
                self.step_s = step_s if abs(step_s / self.step_s - 1) > 0.01 else self.step_s
        return True

    def measurement(self) -> Measurement:
        """Return the step that the plant has published, in our units."""
        fresh = {key: self._numbers(key) for key, input_ in self._inputs.items() if input_.updated}
        for key, values in fresh.items():
            if len(values) != len(self._values[key]):
                raise Rejected(f"{key} has {len(values)} values, not {len(self._values[key])}")
            unread = np.nan if key == "voltage_pu" else self._values[key]
            self._values[key] = np.where(np.isnan(values), unread, values)
        if self._sessions.updated:
            self._read_sessions()
        return self._measurement()

    def answer(self, setpoints: Setpoints) -> None:
        for key, output in self._outputs.items():
            output.publish(getattr(setpoints, key))
        ids = [self._layout.chargers.ids[index] for index in setpoints.charger]
        rates = dict(zip(ids, setpoints.charger_kw.tolist(), strict=True))
        self._charger_kw.publish(msgspec.json.encode(rates).decode())

    def _numbers(self, key: str) -> Vector:
        input_, network = self._inputs[key], self._grid.network
        values = input_.numbers(len(self._values[key]))
        if input_.in_volts and len(values) == len(network.node_base_v):
            if np.iscomplexobj(values):
                return network.gauge.magnitude_pu(values.astype(complex))
            values = values / network.node_base_v
        if not np.iscomplexobj(values):
            return values.real
        return (
            np.abs(values) if key == "voltage_pu" else values.imag if "kvar" in key else values.real
        )

    def _read_sessions(self) -> None:
        try:
            cars = msgspec.json.decode(self._sessions.text(), type=list[_Car])
            self._cars = sorted(cars, key=lambda car: self._charger[car.id])
        except (ValueError, KeyError) as error:
            raise Rejected(f"sessions is not a list of known chargers' cars: {error}") from None
        seen, now_s = self._first_seen, self.federate.time_s
        self._first_seen = {car.id: seen.get(car.id, (now_s, car.remaining_kwh)) for car in cars}

    def _measurement(self) -> Measurement:
        grid, legs = self._grid, self._grid.site_legs
        values: dict[str, Any] = dict(self._values)
        charger = np.array([self._charger[car.id] for car in self._cars], dtype=np.intp)
        rows = [
            (*self._first_seen[c.id], c.departure_s, c.max_kw, c.min_kw, c.kw, c.remaining_kwh)
            for c in self._cars
        ]
        arrival, energy, departure, most, least, kw, remaining = np.reshape(rows, (-1, 7)).T.copy()
        site = self._charger_site[charger]
        return Measurement(
            step=int(self.federate.time_s / self.step_s + _EARLY_STEPS),
            time_s=self.federate.time_s,
            head_kw=float(values.pop("head_kw")[0]),
            head_kvar=float(values.pop("head_kvar")[0]),
            site_pu=sum_by(
                legs.site, values["voltage_pu"][legs.plus] * legs.share, len(grid.sites)
            ),
            load_kw=np.zeros(0),
            load_kvar=np.zeros(0),
            capacitors=np.array([c.on_fraction for c in grid.network.capacitors], dtype=float),
            inverter_online=np.ones(len(grid.inverters)),
            battery_online=np.ones(len(grid.batteries)),
            cars=Plugged(charger, site, arrival, departure, energy, most, least),
            car_kw=kw,
            car_remaining_kwh=remaining,
            car_online=np.ones(len(charger)),
            **values,
        )
