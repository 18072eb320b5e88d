"""Requests to a Modbus unit. Many devices take one connection only, so units share theirs."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from gridloop_federates.devices.sunspec.address import Line

LARGEST_READ = 125  # that the protocol allows
_ILLEGAL_FUNCTION = 1
_NOT_BEHIND_GATEWAY = (10, 11)
_MEANINGS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "failure",
    6: "busy",
}


class DeviceFault(Exception):
    """Its text follows the device's name."""


class NoAnswer(DeviceFault):
    pass


class Refusal(DeviceFault):
    """The device answered, and said no."""

    code = 0


class Nonsense(DeviceFault):
    pass


class Asleep(DeviceFault):
    pass


def silence_pymodbus() -> None:
    """It logs every timeout, which here becomes one alarm."""
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


class Connection:
    """Connects when it is asked something, and never retries by itself."""

    def __init__(self, line: Line, timeout_s: float, shared: bool = False) -> None:
        silence_pymodbus()
        self.shared = shared  # whether a wait for one unit keeps others waiting
        self.line, self._timeout_s, self._turn = line, timeout_s, asyncio.Lock()
        common: dict[str, Any] = {"timeout": timeout_s, "retries": 0, "reconnect_delay": 0}
        framer = FramerType.RTU if line.rtu else FramerType.SOCKET
        self.client: AsyncModbusSerialClient | AsyncModbusTcpClient
        if line.port is None:
            self.client = AsyncModbusSerialClient(
                line.host, baudrate=line.baud, parity=line.parity, stopbits=line.stop_bits, **common
            )
        else:
            self.client = AsyncModbusTcpClient(line.host, port=line.port, framer=framer, **common)

    async def ask(self, unit: int, request: Callable[[], Awaitable[Any]]) -> Any:
        async with self._turn:
            try:
                if not self.client.connected and not await self.client.connect():
                    raise NoAnswer(f"takes no connection at {self.line}")
                reply = await request()
            except (ModbusException, OSError, ValueError):
                text = f"gives no valid answer within {self._timeout_s:g} s"
                raise NoAnswer(f"{text} at {self.line}, unit {unit}") from None
        if reply.isError():  # a refusal is returned, not raised
            code = reply.exception_code
            if code in _NOT_BEHIND_GATEWAY:
                raise NoAnswer(f"is not found as unit {unit} behind {self.line}")
            refusal = Refusal(f"Modbus exception {code} ({_MEANINGS.get(code, 'unknown')})")
            refusal.code = code
            raise refusal
        return reply

    def close(self) -> None:
        self.client.close()


@dataclass
class Unit:
    connection: Connection
    number: int
    largest_read: int = LARGEST_READ
    _writes_singly: bool = False

    async def read(self, address: int, count: int, inputs: bool = False) -> list[int]:
        if count > self.largest_read:
            first = await self.read(address, self.largest_read, inputs)
            return first + await self.read(address + len(first), count - len(first), inputs)
        if address + count > 0x10000:
            raise Nonsense("has a map that runs past the last register")
        client = self.connection.client
        read = client.read_input_registers if inputs else client.read_holding_registers
        reply = await self.connection.ask(
            self.number, lambda: read(address, count=count, device_id=self.number)
        )
        words: list[int] = reply.registers
        if len(words) != count:
            raise Nonsense(f"answers a read of {count} registers with {len(words)}")
        return words

    async def write(self, address: int, words: list[int]) -> None:
        ask, client, number = self.connection.ask, self.connection.client, self.number
        if not self._writes_singly:
            try:
                await ask(number, lambda: client.write_registers(address, words, device_id=number))
                return
            except Refusal as refusal:
                if refusal.code != _ILLEGAL_FUNCTION:
                    raise
        await ask(number, lambda: client.write_register(address, words[0], device_id=number))
        self._writes_singly = True
        if words[1:]:
            await self.write(address + 1, words[1:])
