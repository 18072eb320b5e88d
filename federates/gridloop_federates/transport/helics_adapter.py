"""The HELICS adapter. Every call here blocks, so none is made on an asyncio loop.

Only child processes import this module: importing pyhelics installs an exception hook and an exit
handler.
"""

import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import helics as h
import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.base.errors import RunError

sys.excepthook = sys.__excepthook__

TICK_S = 1e-6
END_OF_TIME_S = 9e9
_MISSING = -1e40  # HELICS gives about -1e49 for a value that is absent or cannot be converted
_CORE = "zmq"  # the tcp core stalls on values of tens of kilobytes
_TYPES = {
    "bytes": h.HELICS_DATA_TYPE_RAW,
    "double": h.HELICS_DATA_TYPE_DOUBLE,
    "vector": h.HELICS_DATA_TYPE_VECTOR,
    "string": h.HELICS_DATA_TYPE_STRING,
}
# HELICS's own timers would end the whole federation over one slow member. The launcher and the
# federates keep their own watch, and name the one that stalled.
_QUIET = "--loglevel=no_print --disable_timer"


class HelicsError(RunError):
    pass


def start_broker(interface: str, port: int, options: str) -> Any:
    with suppress(h.HelicsException):
        settings = f"--local_interface={interface} --port={port} --networktimeout=500ms {options}"
        broker = h.helicsCreateBroker(_CORE, f"broker{port}", f"{settings} {_QUIET}")
        if h.helicsBrokerIsConnected(broker):
            return broker
    raise OSError(f"{interface}:{port} is in use, or is not an address of this host")


class Federate:
    def __init__(self, name: str, broker: str, interface: str) -> None:
        self._name, self._broker = name, broker
        host, _, port = broker.rpartition(":")
        info = h.helicsCreateFederateInfo()
        h.helicsFederateInfoSetCoreTypeFromString(info, _CORE)
        # Without a name of its own, it would share the core of this process's other federate.
        h.helicsFederateInfoSetCoreName(info, f"{name}_{secrets.token_hex(4)}")
        h.helicsFederateInfoSetCoreInitString(
            info,
            f"--federates=1 --broker_address={host} --brokerport={port} "
            f"--local_interface={interface} --timeout=10s {_QUIET}",
        )
        h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_DELTA, TICK_S)
        h.helicsFederateInfoSetIntegerProperty(
            info, h.HELICS_PROPERTY_INT_LOG_LEVEL, h.HELICS_LOG_LEVEL_NO_PRINT
        )
        with self._explained("cannot join the federation"):
            self._federate = h.helicsCreateValueFederate(name, info)
        self.time_s = 0.0

    def output(self, key: str, kind: str, unit: str = "") -> "Publication":
        with self._explained(f"cannot publish {key}"):
            register = h.helicsFederateRegisterGlobalPublication
            return Publication(register(self._federate, key, _TYPES[kind], unit), kind)

    def input(self, key: str, unit: str = "", required: bool = False) -> "Subscription":
        handle = h.helicsFederateRegisterSubscription(self._federate, key, unit)
        option = h.HELICS_HANDLE_OPTION_CONNECTION_OPTIONAL
        if required:
            option = h.HELICS_HANDLE_OPTION_CONNECTION_REQUIRED
        h.helicsInputSetOption(handle, option, 1)
        return Subscription(handle)

    def start(self, *, every_step: bool = False, after_others: bool = False) -> None:
        """Wait until the whole federation is ready.

        A federate that takes `every_step` is granted only the times that it asks for. One that
        goes `after_others` is granted a time once all that they publish at that time is in.
        """
        flag = h.helicsFederateSetFlagOption
        flag(self._federate, h.HELICS_FLAG_UNINTERRUPTIBLE, every_step)
        flag(self._federate, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, after_others)
        with self._explained("cannot start"):
            h.helicsFederateEnterExecutingMode(self._federate)

    def advance(self, time_s: float) -> float:
        """Ask for a time, and return the one granted: earlier if an input arrives first."""
        try:
            self.time_s = h.helicsFederateRequestTime(self._federate, time_s)
        except h.HelicsException as error:
            raise self._error("lost the federation", error) from None
        return self.time_s

    def send(self, target: str, text: str) -> None:
        """Send text to another federate at once, outside simulated time."""
        with self._explained("cannot send"):
            h.helicsFederateSendCommand(self._federate, target, text)

    def receive(self) -> str:
        """Return text that has been sent to this federate, or "" if there is none."""
        with self._explained("cannot receive"):
            return str(h.helicsFederateGetCommand(self._federate))

    def leave(self, patience_s: float) -> None:
        """Disconnect. With a peer gone this can hang, so it is left to a thread of its own."""

        def disconnect() -> None:
            with suppress(h.HelicsException):
                h.helicsFederateDisconnect(self._federate)

        thread = threading.Thread(target=disconnect, name="helics-leave", daemon=True)
        thread.start()
        thread.join(patience_s)

    @contextmanager
    def _explained(self, what: str) -> Iterator[None]:
        try:
            yield
        except h.HelicsException as error:
            raise self._error(what, error) from None

    def _error(self, what: str, error: Exception) -> HelicsError:
        return HelicsError(
            f"HELICS federate {self._name} {what} at {self._broker}: {error}\n"
            "Check that the broker is running, that it expects this many federates, and that "
            "every required key has a publisher."
        )


class Publication:
    def __init__(self, handle: Any, kind: str) -> None:
        self._handle = handle
        self._publish = getattr(h, f"helicsPublicationPublish{kind.capitalize()}")

    def publish(self, value: bytes | float | str | Vector) -> None:
        try:
            self._publish(self._handle, value.tolist() if isinstance(value, np.ndarray) else value)
        except h.HelicsException as error:
            raise HelicsError(f"HELICS refused a value: {error}") from None


class Subscription:
    def __init__(self, handle: Any) -> None:
        self._handle = handle

    @property
    def updated(self) -> bool:
        return bool(h.helicsInputIsUpdated(self._handle))

    def bytes(self) -> bytes:
        return bytes(h.helicsInputGetBytes(self._handle))

    def text(self) -> str:
        return str(h.helicsInputGetString(self._handle))

    def numbers(self) -> Vector:
        """Return a double or a vector as an array, with NaN for what is missing."""
        values = np.array(h.helicsInputGetVector(self._handle), dtype=float)
        return np.where(np.isfinite(values) & (values > _MISSING), values, np.nan)
