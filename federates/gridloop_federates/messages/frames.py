"""The two messages of every step, as MessagePack. Arrays are little-endian, 8 bytes a number."""

import math
from dataclasses import fields
from typing import Any

import msgspec
import numpy as np

from gridloop_controller.base.events import Event
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.curves import InverterCurves, Law
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.signals import Alarm, LoadSchedule, Measurement, Setpoints

VERSION = 1
_FLOAT = np.dtype("<f8")
_INT = np.dtype("<i8")
_SENT_APART = ("step", "time_s", "head_kw", "head_kvar", "cars")
VECTORS = tuple(field.name for field in fields(Measurement) if field.name not in _SENT_APART)
_CAR_FIELDS = tuple(field.name for field in fields(Plugged))


class Rejected(Exception):
    """A message is refused. `reason` is the name under which it is counted."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class Journal(msgspec.Struct, frozen=True):
    """The controller's events that the feeder has not yet confirmed, numbered from `first`."""

    run: str
    controller: str  # changes when the controller restarts
    first: int
    events: list[Event]
    step: int | None = None  # of a measurement that this answers, in place of new setpoints


class Context(msgspec.Struct, frozen=True):
    """What the feeder tells the controller beside its measurements."""

    run: str
    lockstep: bool = True
    journal: tuple[str, int] = ("", 0)  # the controller, and how many of its events are recorded
    orders: list[Event] = []  # the operator's commands in force, for a controller that restarts
    alarms: list[Alarm] = []  # of the equipment


class MeasurementFrame(msgspec.Struct, frozen=True):
    version: int
    context: Context
    step: int
    time_s: float
    head_kw: float
    head_kvar: float
    cars: bytes  # the fields of `Plugged`, one after another
    sizes: list[int]
    values: bytearray  # the arrays named in VECTORS, one after another


class CurvesFrame(msgspec.Struct, frozen=True):
    law: Law
    rows: int
    values: bytes  # 4 bytes a number
    pinned: bytes


class ScheduleFrame(msgspec.Struct, frozen=True):
    from_s: bytes
    charger_kw: bytes  # one period after another
    battery_kw: bytes


class SetpointFrame(msgspec.Struct, frozen=True, omit_defaults=True):
    version: int
    run: str
    step: int
    expires_s: float
    inverter_kvar: bytes
    inverter_max_kw: bytes
    battery_kw: bytes
    charger: bytes
    charger_kw: bytes
    fallback: bool = False
    forecast_kw: float = math.nan
    plan_kw: float = math.nan
    journal: Journal | None = None
    plans: dict[str, tuple[int, int, int]] = {}
    curves: CurvesFrame | None = None
    schedule: ScheduleFrame | None = None
    newcomer_kw: bytes | None = None
    taps: bytes | None = None
    capacitors: bytes | None = None


encode = msgspec.msgpack.Encoder().encode
_decode_measurement = msgspec.msgpack.Decoder(MeasurementFrame).decode
_decode_setpoints = msgspec.msgpack.Decoder(SetpointFrame).decode


class MeasurementCodec:
    """Packs and unpacks measurements. The list of cars is converted only when it changes."""

    def __init__(self) -> None:
        self._cars: Plugged | None = None
        self._packed_cars = b""

    def pack(self, m: Measurement, context: Context) -> bytes:
        if m.cars is not self._cars:
            self._cars = m.cars
            self._packed_cars = np.array(
                [getattr(m.cars, n) for n in _CAR_FIELDS], _FLOAT
            ).tobytes()
        arrays = [getattr(m, name) for name in VECTORS]
        sizes = list(map(len, arrays))
        values = bytearray(np.concatenate(arrays, dtype=_FLOAT).data)
        return encode(
            MeasurementFrame(
                version=VERSION,
                context=context,
                step=m.step,
                time_s=float(m.time_s),
                head_kw=float(m.head_kw),
                head_kvar=float(m.head_kvar),
                cars=self._packed_cars,
                sizes=sizes,
                values=values,
            )
        )

    def unpack(self, payload: bytes) -> tuple[Measurement, Context]:
        try:
            frame = _decode_measurement(payload)
            values = np.frombuffer(frame.values, _FLOAT)
            if frame.version != VERSION or sum(frame.sizes) != len(values):
                raise Rejected("malformed")
            if self._cars is None or frame.cars != self._packed_cars:
                charger, site, *rest = np.frombuffer(frame.cars, _FLOAT).reshape(7, -1).copy()
                self._cars = Plugged(charger.astype(np.intp), site.astype(np.intp), *rest)
                self._packed_cars = frame.cars
            end = 0
            sizes = frame.sizes + [0] * (len(VECTORS) - len(frame.sizes))  # the last are optional
            arrays: dict[str, Any] = {
                name: values[end : (end := end + size)]
                for name, size in zip(VECTORS, sizes, strict=True)
            }
        except ValueError:
            raise Rejected("malformed") from None
        measurement = Measurement(
            step=frame.step,
            time_s=frame.time_s,
            head_kw=frame.head_kw,
            head_kvar=frame.head_kvar,
            cars=self._cars,
            **arrays,
        )
        return measurement, frame.context


def setpoint_frame(s: Setpoints, run: str, journal: Journal | None = None) -> SetpointFrame:
    return SetpointFrame(
        version=VERSION,
        run=run,
        step=s.step,
        expires_s=float(s.expires_s),
        inverter_kvar=np.asarray(s.inverter_kvar, _FLOAT).tobytes(),
        inverter_max_kw=np.asarray(s.inverter_max_kw, _FLOAT).tobytes(),
        battery_kw=np.asarray(s.battery_kw, _FLOAT).tobytes(),
        charger=np.asarray(s.charger, _INT).tobytes(),
        charger_kw=np.asarray(s.charger_kw, _FLOAT).tobytes(),
        fallback=s.fallback,
        forecast_kw=s.forecast_kw,
        plan_kw=s.plan_kw,
        journal=journal,
        plans=s.plans,
        curves=_curves_frame(s.curves) if s.curves else None,
        schedule=_schedule_frame(s.schedule) if s.schedule else None,
        newcomer_kw=_packed(s.newcomer_kw),
        taps=_packed(s.taps),
        capacitors=_packed(s.capacitors),
    )


def read_setpoint_frame(payload: bytes) -> SetpointFrame:
    try:
        frame = _decode_setpoints(payload)
    except (ValueError, RecursionError):
        raise Rejected("malformed") from None
    if frame.version != VERSION:
        raise Rejected("malformed")
    return frame


def setpoints_of(frame: SetpointFrame) -> Setpoints:
    try:
        return Setpoints(
            step=frame.step,
            expires_s=frame.expires_s,
            inverter_kvar=np.frombuffer(frame.inverter_kvar, _FLOAT),
            inverter_max_kw=np.frombuffer(frame.inverter_max_kw, _FLOAT),
            battery_kw=np.frombuffer(frame.battery_kw, _FLOAT),
            charger=np.frombuffer(frame.charger, _INT),
            charger_kw=np.frombuffer(frame.charger_kw, _FLOAT),
            fallback=frame.fallback,
            forecast_kw=frame.forecast_kw,
            plan_kw=frame.plan_kw,
            plans=frame.plans,
            curves=_curves_of(frame.curves) if frame.curves else None,
            schedule=_schedule_of(frame.schedule) if frame.schedule else None,
            newcomer_kw=_unpacked(frame.newcomer_kw),
            taps=_unpacked(frame.taps),
            capacitors=_unpacked(frame.capacitors),
        )
    except ValueError:
        raise Rejected("malformed") from None


def _packed(values: Vector | None) -> bytes | None:
    return None if values is None else np.asarray(values, _FLOAT).tobytes()


def _unpacked(payload: bytes | None) -> Vector | None:
    return None if payload is None else np.frombuffer(payload, _FLOAT)


def _curves_frame(curves: InverterCurves) -> CurvesFrame:
    values, pinned = np.asarray(curves.values, "<f4"), np.asarray(curves.pinned, _INT)
    return CurvesFrame(curves.law, len(values), values.tobytes(), pinned.tobytes())


def _curves_of(frame: CurvesFrame) -> InverterCurves:
    values = np.frombuffer(frame.values, "<f4").reshape(frame.rows, -1)
    return InverterCurves(frame.law, values, np.frombuffer(frame.pinned, _INT))


def _schedule_frame(schedule: LoadSchedule) -> ScheduleFrame:
    parts = (schedule.from_s, schedule.charger_kw, schedule.battery_kw)
    return ScheduleFrame(*(np.asarray(part, _FLOAT).tobytes() for part in parts))


def _schedule_of(frame: ScheduleFrame) -> LoadSchedule:
    from_s = np.frombuffer(frame.from_s, _FLOAT)

    def by_period(payload: bytes) -> Matrix:
        values = np.frombuffer(payload, _FLOAT)
        return values.reshape(len(from_s), len(values) // max(len(from_s), 1))

    return LoadSchedule(from_s, by_period(frame.charger_kw), by_period(frame.battery_kw))
