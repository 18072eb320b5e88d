"""The substation coordinator and the feeders' links to it, over HELICS.

They exchange HELICS commands, which travel outside simulated time. So a feeder that is cut off
holds nobody's clock back, and can come back under a new name.
"""

import math
import secrets
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from gridloop_controller.base.interfaces import Guidance, Outlook
from gridloop_controller.engine.substation_member import Report
from gridloop_controller.loads.settings import SubstationSettings
from gridloop_federates.loop.substation_rounds import SubstationRounds
from gridloop_federates.processes.child import Parent
from gridloop_federates.transport.helics_adapter import Federate, HelicsError, start_broker
from gridloop_federates.transport.ports import LOOPBACK, serve_on_free_port
from gridloop_feeders.base.errors import RunError

COORDINATOR = "substation"
_POLL_S = 0.002
_BEAT_S = 0.5


class _Call(msgspec.Struct):
    """From a feeder, twice a second. It repeats its report until that is answered."""

    feeder: str
    federate: str
    round: int | None = None
    outlook: tuple[list[float], list[float], list[float]] | None = None
    leaving: bool = False


class _Answer(msgspec.Struct):
    started: bool  # every feeder has called, so the clocks may start
    round: int | None = None
    guidance: tuple[list[float], list[float], list[float] | None, float] | None = None


def _text(message: msgspec.Struct) -> str:
    return msgspec.json.encode(message, enc_hook=lambda value: value.tolist()).decode()


class Coordinator:
    """`patience_s` is how long a round waits for a feeder that is in touch but has not reported."""

    def __init__(
        self, settings: SubstationSettings, names: Sequence[str], patience_s: float, stall_s: float
    ) -> None:
        self._rounds, self._names = SubstationRounds(settings, names), names
        self._patience_s, self._stall_s = patience_s, stall_s
        self._heard: dict[str, tuple[float, str]] = {}
        self._answers: dict[str, _Answer] = {}
        self._left: set[str] = set()
        self._opened_at = math.inf

    def serve(self, address: str | None, parent: Parent) -> None:
        host, _, port = (address or f"{LOOPBACK}:0").rpartition(":")

        def listen(chosen: int) -> None:
            broker = start_broker(host, chosen, "--dynamic")
            self._federate = Federate(COORDINATOR, f"{host}:{chosen}", host)
            parent.tell("address", f"{host}:{chosen}")
            self._coordinate(parent)
            del broker

        serve_on_free_port(listen, "substation's HELICS", int(port) or None)

    def _coordinate(self, parent: Parent) -> None:
        while not parent.stopping.is_set() and len(self._left) < len(self._names):
            while text := self._federate.receive():
                with suppress(ValueError):
                    self._hear(msgspec.json.decode(text, type=_Call))
            now = time.perf_counter()
            present = [n for n, (at, _) in self._heard.items() if now - at < self._stall_s]
            present = [name for name in present if name not in self._left]
            if self._left and not present:
                lost = ", ".join(sorted(set(self._names) - self._left))
                raise RunError(f"Feeder {lost} fell silent and never finished.")
            if self._rounds.complete(present) or now - self._opened_at > self._patience_s:
                for name, settled, guidance in self._rounds.settle():
                    self._answers[name] = _Answer(True, settled, _packed(guidance))
                    self._federate.send(self._heard[name][1], _text(self._answers[name]))
                self._opened_at = now if self._rounds.open else math.inf
            time.sleep(_POLL_S)

    def _hear(self, call: _Call) -> None:
        name, now = call.feeder, time.perf_counter()
        if name not in self._names:
            return
        newcomer, self._heard[name] = name not in self._heard, (now, call.federate)
        (self._left.add if call.leaving else self._left.discard)(name)
        answer = self._answers.get(name)
        if call.round is not None and answer is not None and answer.round == call.round:
            self._federate.send(call.federate, _text(answer))
            return
        if call.round is not None:
            outlook = call.outlook and Outlook(*map(np.array, call.outlook))
            self._rounds.open[name] = Report(call.round, outlook)
            self._opened_at = min(self._opened_at, now)
        started = _text(_Answer(len(self._heard) == len(self._names)))
        for _, federate in self._heard.values() if newcomer else [self._heard[name]]:
            self._federate.send(federate, started)


def _packed(guidance: Guidance | None) -> Any:
    if guidance is None:
        return None
    return (guidance.time_s, guidance.offset_kw, guidance.limit_kw, float(guidance.expires_s))


class SubstationLink:
    """A feeder's line to the coordinator. To its controller it is a `Worker`."""

    def __init__(self, feeder: str, address: str, interface: str, stall_s: float) -> None:
        self._name, self._stall_s = f"{feeder}_{secrets.token_hex(3)}", stall_s
        self._federate = Federate(self._name, address, interface)
        self._feeder, self._heard_at = feeder, time.perf_counter()
        self._asked: tuple[Report, Future[Any]] | None = None
        self._wake, self._leaving, self._started = threading.Event(), False, threading.Event()
        self._ready = False
        self._thread = threading.Thread(target=self._talk, name="substation", daemon=True)
        self._thread.start()

    def wait_for_all(self, stopping: threading.Event) -> None:
        """Say that this feeder is ready, and wait until every other one is."""
        self._ready = True
        self._wake.set()
        while not (self._started.wait(0.1) or stopping.is_set()):
            pass

    def submit(self, request: Report) -> Future[Any]:
        future: Future[Any] = Future()
        self._asked, self._ready = (request, future), True
        self._wake.set()
        return future

    def close(self) -> None:
        self._leaving = True
        self._wake.set()
        self._thread.join(1)

    def _talk(self) -> None:
        called_at = -math.inf
        while not self._leaving:
            urgent = self._wake.wait(
                _POLL_S if self._asked or not self._started.is_set() else _BEAT_S
            )
            self._wake.clear()
            with suppress(HelicsError, ValueError):
                if self._ready and (urgent or time.perf_counter() - called_at >= _BEAT_S):
                    called_at = time.perf_counter()
                    self._call()
                while text := self._federate.receive():
                    self._hear(msgspec.json.decode(text, type=_Answer))
            if self._asked and time.perf_counter() - self._heard_at > self._stall_s:
                (_, future), self._asked = self._asked, None
                future.set_exception(RunError("the substation coordinator does not answer"))
        with suppress(HelicsError):
            self._federate.send(COORDINATOR, _text(_Call(self._feeder, self._name, leaving=True)))
        self._federate.leave(patience_s=0.5)

    def _call(self) -> None:
        call = _Call(self._feeder, self._name)
        if self._asked is not None:
            call.round, outlook = self._asked[0].round, self._asked[0].outlook
            if outlook is not None:
                series = (outlook.time_s, outlook.forecast_kw, outlook.plan_kw)
                call.outlook = (series[0].tolist(), series[1].tolist(), series[2].tolist())
        self._federate.send(COORDINATOR, _text(call))

    def _hear(self, answer: _Answer) -> None:
        self._heard_at = time.perf_counter()
        if answer.started:
            self._started.set()
        if self._asked is not None and answer.round == self._asked[0].round:
            (_, future), self._asked = self._asked, None
            future.set_result(answer.guidance and _unpacked(*answer.guidance))


def _unpacked(
    time_s: list[float], offset_kw: list[float], limit_kw: list[float] | None, expires_s: float
) -> Guidance:
    limit = None if limit_kw is None else np.array(limit_kw)
    return Guidance(np.array(time_s, float), np.array(offset_kw), limit, expires_s)
