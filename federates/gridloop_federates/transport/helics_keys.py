"""The HELICS keys of a loop. The standard ones serve other tools; see docs/interfaces.md."""

from typing import Any

import msgspec
import numpy as np

from gridloop_federates.messages.frames import Rejected
from gridloop_federates.messages.layout import Layout
from gridloop_federates.settings import HelicsSettings
from gridloop_federates.transport.helics_adapter import END_OF_TIME_S, TICK_S, Federate
from gridloop_feeders.base.arrays import Indices, Vector, sum_by
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement, Setpoints

# Keys that carry the measurement of the same name, with their HELICS type and unit.
PLANT_KEYS = {
    "head_kw": ("double", "kW"),
    "head_kvar": ("double", "kVAR"),
    "voltage_pu": ("vector", "pu"),
    "taps": ("vector", ""),
    "available_kw": ("vector", "kW"),
    "inverter_kw": ("vector", "kW"),
    "inverter_kvar": ("vector", "kVAR"),
    "battery_kw": ("vector", "kW"),
    "battery_kwh": ("vector", "kWh"),
}
SETPOINT_KEYS = {"inverter_kvar": "kVAR", "inverter_max_kw": "kW", "battery_kw": "kW"}


class FeederKeys:
    """Our plant's side. In someone else's federation it also offers the standard keys."""

    def __init__(self, settings: HelicsSettings, broker: str) -> None:
        name, shared = settings.name, settings.broker is not None
        self.federate = federate = Federate(f"{name}_feeder", broker, settings.interface)
        self._frames = federate.output(f"{name}/measurements", "bytes")
        keys = PLANT_KEYS if shared else {}
        self._standard = {k: federate.output(f"{name}/{k}", *form) for k, form in keys.items()}
        self._source = None
        if shared:
            key = settings.source_key or f"{name}/source_pu"
            self._source = federate.input(key, "pu", required=settings.source_key is not None)
        federate.start(every_step=True, after_others=shared)

    def publish(self, frame: bytes | None, state: Measurement | None, next_s: float) -> None:
        """Publish a step, and move on to the time of the next, which delivers it."""
        if frame is not None:
            self._frames.publish(frame)
        if state is not None:
            for key, output in self._standard.items():
                output.publish(getattr(state, key))
        self.federate.advance(max(next_s, self.federate.time_s + TICK_S))

    def source_pu(self) -> float | None:
        """Return the source voltage if another federate has just set it."""
        if self._source is None or not self._source.updated:
            return None
        values = self._source.numbers()
        if len(values) != 1 or not 0 < values[0] <= 2:
            raise Rejected("malformed" if np.isfinite(values).all() else "non_finite")
        return float(values[0])


class ControllerKeys:
    """The controller's side, when the plant is ours."""

    def __init__(self, settings: HelicsSettings, broker: str) -> None:
        self.federate = Federate(f"{settings.name}_controller", broker, settings.interface)
        self._frames = self.federate.input(f"{settings.name}/measurements", required=True)
        self.federate.start()

    def next_frame(self) -> bytes | None:
        """Wait for the next measurement. Return None once the feeder has left."""
        while not self._frames.updated:
            if self.federate.time_s >= END_OF_TIME_S:
                return None
            self.federate.advance(END_OF_TIME_S)
        return self._frames.bytes()


class _Car(msgspec.Struct):
    id: str
    departure_s: float
    remaining_kwh: float
    max_kw: float
    kw: float = 0.0
    min_kw: float = 0.0


class ForeignPlantKeys:
    """The controller's side, when another tool is the plant and speaks only the standard keys."""

    def __init__(
        self, settings: HelicsSettings, grid: Grid, layout: Layout, charger_site: Indices
    ) -> None:
        name, self._grid, self._layout = settings.name, grid, layout
        self._charger_site = charger_site
        self._charger = {id_: index for index, id_ in enumerate(layout.chargers.ids)}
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
        federate.start(after_others=True)

    def next_measurement(self) -> Measurement | None:
        """Wait until the plant publishes voltages. Return None once it has left."""
        while not self._inputs["voltage_pu"].updated:
            if self.federate.time_s >= END_OF_TIME_S:
                return None
            self.federate.advance(END_OF_TIME_S)
        fresh = {key: input_.numbers() for key, input_ in self._inputs.items() if input_.updated}
        for key, values in fresh.items():
            if len(values) != len(self._values[key]):
                raise Rejected(f"{key} has {len(values)} values, not {len(self._values[key])}")
            unread = np.nan if key == "voltage_pu" else self._values[key]
            self._values[key] = np.where(np.isnan(values), unread, values)
        if self._sessions.updated:
            self._read_sessions()
        return self._measurement(round(self.federate.time_s / self._layout.step_s))

    def answer(self, setpoints: Setpoints) -> None:
        for key, output in self._outputs.items():
            output.publish(getattr(setpoints, key))
        ids = [self._layout.chargers.ids[index] for index in setpoints.charger]
        rates = dict(zip(ids, setpoints.charger_kw.tolist(), strict=True))
        self._charger_kw.publish(msgspec.json.encode(rates).decode())

    def _read_sessions(self) -> None:
        try:
            cars = msgspec.json.decode(self._sessions.text(), type=list[_Car])
            self._cars = sorted(cars, key=lambda car: self._charger[car.id])
        except (ValueError, KeyError) as error:
            raise Rejected(f"sessions is not a list of known chargers' cars: {error}") from None
        seen, now_s = self._first_seen, self.federate.time_s
        self._first_seen = {car.id: seen.get(car.id, (now_s, car.remaining_kwh)) for car in cars}

    def _measurement(self, step: int) -> Measurement:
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
            step=step,
            time_s=step * self._layout.step_s,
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
