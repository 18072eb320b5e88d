"""Finds the models of a SunSpec device, and reads and writes their points."""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gridloop_federates.devices.sunspec.connection import (
    Asleep,
    NoAnswer,
    Nonsense,
    Refusal,
    Unit,
)
from gridloop_federates.devices.sunspec.points import (
    END,
    HEADER,
    MARKER,
    Frame,
    Points,
    points_of,
    span_of,
)

_BASES = (40000, 0, 50000)
_MOST_MODELS = 200
_BAD_REQUEST = (1, 2, 3)  # Modbus exceptions that blame the request, not the device's state
_READ_BACK_WAITS_S = (0.0, 0.1, 0.4)  # some devices show a write only after a moment
_READ_BACK_SHARE = 0.01  # a device may round a value more coarsely than its scale factor


@dataclass(frozen=True)
class Model:
    unit: Unit
    id: int
    address: int  # of its id
    size: int  # with its header; the device's own count, which may differ from the definition's
    points: Points

    async def read(self, names: Iterable[str] | None = None) -> Frame:
        """Read these points, or all. Their scale factors come in the same request."""
        return await self.read_span(*span_of(self.points, names or self.points))

    async def read_span(self, first: int, end: int) -> Frame:
        count = min(end, self.size) - first
        words = await self.unit.read(self.address + first, count) if count > 0 else []
        return Frame(self.points, words, first)

    async def write(self, scaled_by: Frame, values: Mapping[str, float]) -> None:
        """Write in this order. Points that follow one another go in one request."""
        runs: list[tuple[int, list[int], str]] = []
        for name, value in values.items():
            if scaled_by.step(name) is None:
                raise Refusal(f"it has no {name} with a scale factor")
            offset, words = self.points[name].offset, scaled_by.encode(name, value)
            if runs and runs[-1][0] + len(runs[-1][1]) == offset:
                runs[-1][1].extend(words)
            else:
                runs.append((offset, words, name))
        for offset, words, name in runs:
            try:
                await self.unit.write(self.address + offset, words)
            except Refusal as refusal:
                raise Refusal(f"{name} gets {refusal}") from None

    async def read_back(self, values: Mapping[str, float], also: Iterable[str] = ()) -> Frame:
        """Raise Refusal unless the device holds these values. Return what was read."""
        for wait_s in _READ_BACK_WAITS_S:
            if wait_s:
                await asyncio.sleep(wait_s)
            frame = await self.read([*values, *also])
            if not (lost := [name for name in values if not holds(frame, name, values[name])]):
                return frame
        held = frame.get(lost[0])
        shown = "nothing" if held is None else f"{held:g}"
        raise Refusal(f"{lost[0]} reads back as {shown} after {values[lost[0]]:.4g} was written")


def holds(frame: Frame, name: str, value: float) -> bool:
    held, step = frame.get(name), frame.step(name)
    if held is None or step is None:
        return False
    if frame.points[name].scale is None:
        return held == value
    return abs(held - value) <= max(step, _READ_BACK_SHARE * abs(value))


async def find_models(unit: Unit) -> list[Model]:
    """Follow the chain by the device's own lengths. It may end in a 0, an error or silence."""
    address, models = await _find_marker(unit) + len(MARKER), list[Model]()
    while address + HEADER <= 0x10000 and len(models) < _MOST_MODELS:
        try:
            model, length = await unit.read(address, HEADER)
        except Refusal as refusal:
            if refusal.code not in _BAD_REQUEST and len(models) < 2:
                raise
            break
        except NoAnswer:
            await unit.read(address - 1, 1)  # raises again if the device has really gone
            break
        if model in (0, END):
            break
        models.append(Model(unit, model, address, HEADER + length, points_of(model)))
        address += HEADER + length
    return models


async def _find_marker(unit: Unit) -> int:
    silence, refusals = None, []
    for base in _BASES:
        try:
            if await unit.read(base, len(MARKER)) == MARKER:
                return base
        except Refusal as refusal:
            refusals.append(refusal)
        except NoAnswer as fault:  # some ignore a read of an address that they do not have
            silence = fault
            if not unit.connection.client.connected or unit.connection.shared:
                raise
    if silence is not None:
        raise silence
    if failing := [refusal for refusal in refusals if refusal.code not in _BAD_REQUEST]:
        raise Asleep(f"answers only with {failing[0]}, as some devices do at night")
    raise Nonsense(
        f"has no SunSpec map at {unit.connection.line}, unit {unit.number}. Check the unit, "
        "switch SunSpec on in its menu, or give its `registers`"
    )
