"""The HELICS adapter. Every call here blocks, so none is made on an asyncio loop.

Only child processes import this module: importing pyhelics installs an exception hook and an exit
handler.
"""

import re
import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import helics as h
import numpy as np

from gridloop_federates.transport import helics_units
from gridloop_feeders.base.arrays import Phasors, Vector
from gridloop_feeders.base.errors import RunError

sys.excepthook = sys.__excepthook__

T = TypeVar("T")

TICK_S = 1e-6
END_OF_TIME_S = 9e9
_MISSING = -1e40  # HELICS gives about -1e49 for a value that is absent or cannot be converted
_NUMBER = r"-?(?:nan|inf|[\d.]+(?:e[-+]?\d+)?)"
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
_GOES_LAST = "wait_for_current_time_updates"  # as a federate's configuration names the flag
_OUR_ENDINGS = ("_feeder", "_controller")  # these have not yet set it, but would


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
        self._inputs: list[Subscription] = []
        self._a_tick_late = False

    def output(self, key: str, kind: str, unit: str = "") -> "Publication":
        with self._explained(f"cannot publish {key}"):
            register = h.helicsFederateRegisterGlobalPublication
            return Publication(register(self._federate, key, _TYPES[kind], unit), kind)

    def input(self, key: str, unit: str | None = None, required: bool = False) -> "Subscription":
        """Subscribe to bytes or text or, with a `unit`, to numbers."""
        handle = h.helicsFederateRegisterSubscription(self._federate, key, "")
        option = h.HELICS_HANDLE_OPTION_CONNECTION_OPTIONAL
        if required:
            option = h.HELICS_HANDLE_OPTION_CONNECTION_REQUIRED
        h.helicsInputSetOption(handle, option, 1)
        self._inputs.append(Subscription(handle, key, unit))
        return self._inputs[-1]

    def start(self, *, every_step: bool = False, after_others: bool = False) -> None:
        """Wait until the whole federation is ready.

        A federate that takes `every_step` is granted only the times that it asks for. One that
        goes `after_others` is granted a time once all that they publish at that time is in.
        """
        with self._explained("cannot start"):
            h.helicsFederateSetFlagOption(self._federate, h.HELICS_FLAG_UNINTERRUPTIBLE, every_step)
            if after_others:
                self._enter_after_others()
            else:
                h.helicsFederateEnterExecutingMode(self._federate)
        try:
            for subscription in self._inputs:
                subscription.scale()
        except RunError:
            self.leave(patience_s=2)
            raise

    def advance(self, time_s: float) -> float:
        """Ask for a time, and return the one granted: earlier if an input arrives first."""
        try:
            self.time_s = h.helicsFederateRequestTime(self._federate, time_s)
            if self._a_tick_late and self.time_s < END_OF_TIME_S:
                h.helicsFederateRequestTime(self._federate, self.time_s + TICK_S)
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

    def _enter_after_others(self) -> None:
        """Of federates that feed each other, HELICS lets only one wait for the current time.

        Ours then wait for the tick after it, which orders them the same way. Iterating does not:
        under HELICS 3.6 it gives the value of the step before.

        Waiting for time 0 never ends if a publisher leaves at that time. So the first step also
        takes the tick after it, unless a federate that we feed would then miss that step.
        """
        feeding, fed, waiting = self._neighbours()
        ours = {name for name in fed if name.endswith(_OUR_ENDINGS)}
        self._a_tick_late = bool(feeding & fed & (waiting | ours))
        starts_late = self._a_tick_late or (bool(feeding) and not waiting)
        flag, goes_last = h.helicsFederateSetFlagOption, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE
        flag(self._federate, goes_last, not starts_late)
        h.helicsFederateEnterExecutingMode(self._federate)
        if starts_late:
            flag(self._federate, goes_last, not self._a_tick_late)
            h.helicsFederateRequestTime(self._federate, TICK_S)

    def _neighbours(self) -> tuple[set[str], set[str], set[str]]:
        """Return who feeds us, whom we feed, and which of the latter wait for the current time."""
        # This holds the others before their start: a query to one that has left never returns.
        h.helicsFederateEnterInitializingModeIterative(self._federate)
        if not self._query(self._name, "dependency_graph", dict).get("dependencies"):
            return set(), set(), set()
        # Each is asked in turn: the broker can hang when two ask it for the whole graph at once.
        names = self._query("root", "federates", list)
        nodes = {name: self._query(name, "dependency_graph", dict) for name in names}
        fed = _reached(self._name, nodes, "dependents")
        waiting = {name for name in fed if self._query(name, "config", dict).get(_GOES_LAST)}
        return _reached(self._name, nodes, "dependencies"), fed, waiting

    def _query(self, target: str, question: str, kind: type[T]) -> T:
        query = h.helicsCreateQuery(target, question)
        h.helicsQuerySetOrdering(query, h.HELICS_SEQUENCING_MODE_ORDERED)
        answer = h.helicsQueryExecute(query, self._federate)
        return answer if isinstance(answer, kind) else kind()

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


def _reached(name: str, nodes: dict[str, dict[str, Any]], direction: str) -> set[str]:
    """Return a federate's "dependencies" or "dependents", however indirect."""
    name_of = {node.get("attributes", node).get("id"): each for each, node in nodes.items()}
    found, edge = set[str](), {name} & set(nodes)
    while edge:
        found |= edge
        ids = {number for each in edge for number in nodes[each].get(direction, ())}
        edge = {name_of[number] for number in ids & set(name_of)} - found
    return found - {name}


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
    def __init__(self, handle: Any, key: str, unit: str | None) -> None:
        self._handle, self.key, self._unit = handle, key, unit

    @property
    def updated(self) -> bool:
        return bool(h.helicsInputIsUpdated(self._handle))

    def bytes(self) -> bytes:
        return bytes(h.helicsInputGetBytes(self._handle))

    def text(self) -> str:
        return str(h.helicsInputGetString(self._handle))

    @property
    def in_volts(self) -> bool:
        """Whether a voltage that we want in pu comes in volts, for which the caller has bases."""
        return self._unit == "pu" and helics_units.size_in("V", self._declared()) is not None

    def scale(self) -> float:
        """Return the factor from the publisher's unit to ours, or to volts. Raise if none does."""
        if self._unit is None:
            return 1.0
        declared = self._declared()
        if (size := helics_units.size_in("V" if self.in_volts else self._unit, declared)) is None:
            raise helics_units.refusal(self.key, self._unit, declared)
        return size

    def numbers(self, *lengths: int) -> Vector | Phasors:
        """Return a number or a vector, real or complex, as an array with NaN for the missing.

        pyhelics 3.6 publishes a complex vector at twice its length, with rubbish in the second
        half. So one that is twice as long as any of the expected `lengths` is cut to that.
        """
        kind = str(h.helicsInputGetPublicationType(self._handle))
        if kind == "complex_vector":  # as a vector, HELICS would give only its magnitudes
            values = np.array(re.findall(_NUMBER, self.text()), dtype=float)
            values = values[: len(values) // 2] if len(values) / 4 in lengths else values
        else:
            values = np.array(h.helicsInputGetVector(self._handle), dtype=float)
        values = np.where(np.isfinite(values) & (values > _MISSING), values, np.nan) * self.scale()
        if kind == "string" and re.search(r"\d\s*[ij]\b", self.text()):
            kind = "complex"
        if kind.startswith("complex"):
            values = np.pad(values, (0, len(values) % 2))  # an imaginary part of 0 is left out
            return values[::2] + 1j * values[1::2]
        return values

    def _declared(self) -> str:
        return str(h.helicsInputGetInjectionUnits(self._handle))
