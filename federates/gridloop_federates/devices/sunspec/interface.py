"""What a driver asks of a Modbus device, with a SunSpec map or without.

Signs here are the device's own: unless it is flipped, what it gives to the grid is positive.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

Quantity = Literal["max_kw", "kvar", "kw", "curve"]


class Curve(NamedTuple):
    points: tuple[tuple[float, float], ...]  # pu of the model's voltage, and kvar
    response_s: float  # to 90% of a change


Value = float | Curve


@dataclass(frozen=True, slots=True)
class Readings:
    kw: float
    kvar: float = math.nan
    pu: float = math.nan
    available_kw: float = math.nan
    stored_kwh: float = math.nan


@dataclass(frozen=True)
class Ratings:
    kw: float
    supplied_kvar: float
    absorbed_kvar: float


class Control(Protocol):
    """One way of telling a device one quantity. A write that does not hold raises `Refusal`."""

    name: str

    async def write(self, value: Value, timer_s: int, toggle: bool) -> bool:
        """Write an order and read it back. Return whether the device will end it by itself."""

    async def release(self) -> None:
        """Leave this quantity to the device's own settings."""


class Reader(Protocol):
    async def read(self) -> Readings: ...


@dataclass(frozen=True)
class ModbusDevice:
    reader: Reader
    ratings: Ratings
    controls: dict[Quantity, list[Control]] = field(default_factory=dict)  # the best first
    chain: tuple[tuple[int, int], ...] = ()  # the id and the address of each model
