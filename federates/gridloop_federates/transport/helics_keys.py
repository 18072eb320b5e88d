"""The HELICS keys of a loop. The standard ones serve other tools; see docs/interfaces.md."""

import math

import numpy as np

from gridloop_federates.messages.frames import Rejected
from gridloop_federates.settings import HelicsSettings
from gridloop_federates.transport.helics_adapter import END_OF_TIME_S, TICK_S, Federate
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.network import Source
from gridloop_feeders.model.signals import Measurement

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
_MOST_SOURCE_PU = 2.0
_NEAR_BASE_PU = 0.25  # the bands about the two bases, which differ by a root of 3, just stay apart


class FeederKeys:
    """Our plant's side. In someone else's federation it also offers the standard keys."""

    def __init__(self, settings: HelicsSettings, broker: str, source: Source) -> None:
        name, shared = settings.name, settings.broker is not None
        self._to_neutral_v = float(abs(source.emf_v[0])) / source.pu
        self._base_v: float | None = None
        self.notes: list[str] = []  # for the caller to take away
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
        values = self._source.numbers(1, 3)
        if not np.isfinite(values).all():
            raise Rejected("non_finite")
        if np.iscomplexobj(values) and len(values) in (1, 3):  # one angle for all changes nothing
            values = np.abs(values).mean(keepdims=True)
        if len(values) != 1 or not (value := float(values[0].real)) > 0:
            raise Rejected("malformed")
        pu = self._from_volts(value) if self._source.in_volts else value
        if pu > _MOST_SOURCE_PU:
            raise Rejected("malformed")
        return pu

    def _from_volts(self, volts: float) -> float:
        """No unit says between what volts are measured, so the first value near a base tells."""
        if self._base_v is None:
            bases = {"neutral": self._to_neutral_v, "line": self._to_neutral_v * math.sqrt(3)}
            other = min(bases, key=lambda name: abs(volts / bases[name] - 1))
            if abs(volts / bases[other] - 1) > _NEAR_BASE_PU:
                raise RunError(
                    f"The first source voltage from HELICS is {volts:,.0f} V, but the feeder's "
                    f"source has {bases['neutral']:,.0f} V to neutral and {bases['line']:,.0f} V "
                    "between lines.\nPublish it in pu, or mend its unit."
                )
            self._base_v = bases[other]
            self.notes.append(
                f"The source voltage is read as line to {other}, on a base of {self._base_v:,.0f} V"
            )
        return volts / self._base_v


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
