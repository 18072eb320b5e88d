"""The `Emulator` that serves simulated inverters and batteries as SunSpec devices."""

import time
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gridloop_federates.devices.adapter import Link, Trouble
from gridloop_federates.devices.settings import EmulateEntry
from gridloop_federates.devices.sunspec.address import Line, parse_address
from gridloop_federates.devices.sunspec.background import Background
from gridloop_federates.devices.sunspec.connection import silence_pymodbus
from gridloop_federates.devices.sunspec.served_device import ServedDevice, Terminals
from gridloop_federates.devices.sunspec.served_map import BASE
from gridloop_federates.devices.terms import Terms
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.signals import Measurement

_REGISTER_FUNCTIONS = (3, 4, 6, 16, 23)


class SunSpecEmulator:
    def __init__(self, links: Sequence[Link[EmulateEntry]], terms: Terms) -> None:
        silence_pymodbus()
        self._links, self._step_s, self._background = links, terms.layout.step_s, Background()
        self._devices: list[ServedDevice] = []
        self._servers: list[ModbusSerialServer | ModbusTcpServer] = []
        self._background.wait_for(self._start(terms))

    def show(self, state: Measurement, available_kw: Vector, now: float) -> None:
        self._background.soon(self._advance, state)

    def orders(self, now: float) -> Matrix:
        return self._background.wait_for(self._orders(now))

    def troubles(self, now: float) -> list[Trouble]:
        return []

    def close(self) -> None:
        for server in self._servers:
            self._background.wait_for(server.shutdown())
        self._background.close()

    async def _start(self, terms: Terms) -> None:
        behind: dict[Line, list[SimDevice]] = defaultdict(list)
        for link in self._links:
            address = parse_address(link.entry.url)
            self._devices.append(device := ServedDevice(link, address.unit, terms.hertz))
            block = SimData(BASE, values=list(device.words), datatype=DataType.REGISTERS)
            served = SimDevice(address.unit, [block], action=partial(_answer, device))
            behind[address.line].append(served)
        for line, units in behind.items():
            self._servers.append(server := _server(line, units))
            try:
                await server.serve_forever(background=True)
            except (RuntimeError, OSError, ValueError):
                raise RunError(
                    f"[[emulate]] cannot listen at {line}.\nGive an address of this host, and a "
                    "port that is free; those under 1024 need privileges."
                ) from None

    async def _orders(self, now: float) -> Matrix:
        for device in self._devices:
            device.expire(now)
        return np.array([device.order for device in self._devices])

    def _advance(self, m: Measurement) -> None:
        for link, device in zip(self._links, self._devices, strict=True):
            at, pu = link.device.index, float(m.site_pu[link.device.site])
            if link.device.kind == "battery":
                terminals = Terminals(
                    kw=float(m.battery_kw[at]),
                    kvar=0.0,
                    pu=pu,
                    online=bool(m.battery_online[at]),
                    stored_kwh=float(m.battery_kwh[at]),
                )
            else:
                terminals = Terminals(
                    kw=float(m.inverter_kw[at]),
                    kvar=float(m.inverter_kvar[at]),
                    pu=pu,
                    online=bool(m.inverter_online[at]),
                    available_kw=float(m.available_kw[at]),
                )
            device.advance(terminals, self._step_s)


def _server(line: Line, units: list[SimDevice]) -> ModbusSerialServer | ModbusTcpServer:
    if line.port is not None:
        framer = FramerType.RTU if line.rtu else FramerType.SOCKET
        return ModbusTcpServer(units, framer=framer, address=(line.host, line.port))
    return ModbusSerialServer(
        units,
        port=line.host,
        baudrate=line.baud,
        parity=line.parity,
        stopbits=line.stop_bits,
        ignore_missing_devices=True,  # another device on the line may have that number
    )


async def _answer(
    device: ServedDevice,
    function: int,
    first: int,
    address: int,
    count: int,
    registers: list[int],
    written: Any,
) -> ExcCodes | None:
    if function not in _REGISTER_FUNCTIONS:
        return ExcCodes.ILLEGAL_FUNCTION
    offset, now = address - first, time.perf_counter()
    if written:
        return device.write(offset, written, now)
    device.before_read(now)
    registers[offset : offset + count] = device.words[offset : offset + count]
    return None
