"""A user's own class as a voltage control."""

import copy
from dataclasses import fields
from typing import Any

import numpy as np

from gridloop_controller.base.control import VoltageControl
from gridloop_controller.base.interfaces import Status
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.signals import Measurement

_COPIED = tuple(field.name for field in fields(Measurement) if field.name != "cars")


class UserVoltageControl(VoltageControl):
    """The class needs only `step`.

    It is handed copies and its answers are copied, so nothing that it writes reaches the plant,
    the record or another method.
    """

    def __init__(self, own: Any, inverters: int) -> None:
        self._own, self._inverters = own, inverters
        self.name = type(own).__name__
        self._cars: tuple[Plugged, Plugged] | None = None  # the plant's, and the copy

    def step(self, measurement: Measurement) -> tuple[Vector, Vector]:
        if self._cars is None or self._cars[0] is not measurement.cars:
            self._cars = measurement.cars, copy.deepcopy(measurement.cars)
        copies = {name: copy.copy(getattr(measurement, name)) for name in _COPIED}
        answer = self._own.step(Measurement(cars=self._cars[1], **copies))
        try:
            kvar, max_kw = (np.full(self._inverters, part, dtype=float) for part in answer)
        except (TypeError, ValueError):
            raise RunError(
                f"{self.name}.step must return (kvar, max_kw), each with one number for each of "
                f"the {self._inverters} inverters."
            ) from None
        return kvar, max_kw

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        getattr(self._own, "set_limits", super().set_limits)(low_pu, high_pu)

    def status(self) -> Status:
        told = getattr(self._own, "status", super().status)()
        return Status(tuple(told.alarms), dict(told.figures))
