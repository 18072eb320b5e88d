"""A device with no SunSpec map, reached through the scenario's table of registers."""

import math
from dataclasses import dataclass

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.settings import REGISTER_UNITS, EquipmentEntry
from gridloop_federates.devices.sunspec.connection import Asleep, Refusal, Unit
from gridloop_federates.devices.sunspec.interface import (
    Control,
    ModbusDevice,
    Quantity,
    Ratings,
    Readings,
    Value,
)
from gridloop_federates.devices.sunspec.points import Frame, Point, pack

_READ = ("kw", "kvar", "voltage", "available_kw", "stored")
_SET: dict[Quantity, str] = {"max_kw": "set_max_kw", "kvar": "set_kvar", "kw": "set_kw"}


@dataclass(frozen=True)
class _Place:
    address: int
    type: str
    size: int
    inputs: bool
    step: float  # what one count is in kW, kvar, kWh, volts or seconds


class PlainRegisters:
    def __init__(self, unit: Unit, link: Link[EquipmentEntry]) -> None:
        self._unit, self._link = unit, link
        entry, self._order = link.entry, -1 if link.entry.word_order == "little" else 1
        whole = {"stored": link.rated_kwh, "set_kvar": link.device.rating}
        self.places = {
            name: _Place(
                address=each.address - entry.address_base,
                type=each.type,
                size=1 if each.type.endswith("16") else 2,
                inputs=each.table == "input",
                step=each.scale
                * REGISTER_UNITS[name][each.unit or ""]
                * (whole.get(name, link.rated_kw) if each.unit == "%" else 1),
            )
            for name, each in entry.registers.items()
        }
        self.in_use: set[str] = set()  # the orders that need the one `enable` to stay on
        self._requests = self._plan([name for name in _READ if name in self.places])

    async def read(self) -> Readings:
        found: dict[str, float] = {}
        for names in self._requests:
            found |= await self._read_together(names)
        if math.isnan(found["kw"]):
            raise Asleep("gives a placeholder for its power, as some devices do at night")
        kw, kvar, volts, available_kw, stored_kwh = (found.get(name, math.nan) for name in _READ)
        pu = volts / (self._link.entry.nominal_v or self._link.nominal_v)
        return Readings(kw, kvar, pu, available_kw, stored_kwh)

    async def put(self, name: str, value: float) -> None:
        """Write a register if the table has it, and raise Refusal unless it holds the value."""
        if (place := self.places.get(name)) is None:
            return
        try:
            await self._unit.write(
                place.address, pack(place.type, value / place.step)[:: self._order]
            )
        except Refusal as refusal:
            raise Refusal(f"{name} gets {refusal}") from None
        held = (await self._read_together([name]))[name]
        counts_down = name == "timer" and held <= value
        if not (counts_down or abs(held - value) <= max(0.51 * abs(place.step), 0.01 * abs(value))):
            raise Refusal(f"{name} reads back as {held:g} after {value:.4g} was written")

    def _plan(self, names: list[str]) -> list[list[str]]:
        """Neighbours share a request. A gap does not, since many devices refuse to read one."""
        requests: list[list[str]] = []
        for name in sorted(names, key=lambda n: (self.places[n].inputs, self.places[n].address)):
            place = self.places[name]
            if requests:
                first, last = (self.places[requests[-1][at]] for at in (0, -1))
                fits = place.address + place.size - first.address <= self._unit.largest_read
                if fits and (last.inputs, last.address + last.size) == (
                    place.inputs,
                    place.address,
                ):
                    requests[-1].append(name)
                    continue
            requests.append([name])
        return requests

    async def _read_together(self, names: list[str]) -> dict[str, float]:
        places = [self.places[name] for name in names]
        words = await self._unit.read(
            places[0].address, sum(p.size for p in places), places[0].inputs
        )
        found = {}
        for name, place in zip(names, places, strict=True):
            own = words[place.address - places[0].address :][: place.size][:: self._order]
            raw = Frame({name: Point(0, place.type, place.size)}, own).raw(name)
            found[name] = math.nan if raw is None else raw * place.step
        return found


class RegisterControl:
    def __init__(self, registers: PlainRegisters, name: str, neutral: float) -> None:
        self._registers, self.name, self._neutral = registers, name, neutral

    async def write(self, value: Value, timer_s: int, toggle: bool) -> bool:
        assert isinstance(value, float)
        registers, timer = self._registers, self._registers.places.get("timer")
        registers.in_use.add(self.name)
        if timer is not None:
            await registers.put("timer", max(timer_s // timer.step, 1) * timer.step)
        await registers.put(self.name, value)
        if toggle:
            await registers.put("enable", 0)
        await registers.put("enable", 1)
        return timer is not None and timer.step <= timer_s

    async def release(self) -> None:
        self._registers.in_use.discard(self.name)
        await self._registers.put(self.name, self._neutral)
        if not self._registers.in_use:
            await self._registers.put("enable", 0)


def plain_device(unit: Unit, link: Link[EquipmentEntry]) -> ModbusDevice:
    registers = PlainRegisters(unit, link)
    controls: dict[Quantity, list[Control]] = {
        quantity: [RegisterControl(registers, name, link.rated_kw if quantity == "max_kw" else 0.0)]
        for quantity, name in _SET.items()
        if name in registers.places
    }
    return ModbusDevice(registers, Ratings(link.rated_kw, *link.most_kvar), controls)
