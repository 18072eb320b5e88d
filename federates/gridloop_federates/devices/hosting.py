"""Runs a protocol in a process of its own, so that no device can hold a step up.

The feeder hands over its newest setpoints and state, and reads the newest `Snapshot`. Neither
waits. A process that dies is started again, and its devices are silent meanwhile.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gridloop_federates.devices.adapter import Emulator, Link, ProtocolAdapter, Trouble
from gridloop_federates.devices.protocols import Scheme
from gridloop_federates.devices.terms import Terms
from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.parent import Process
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.plant.chargers import Announcement

_START_S = 60.0  # for the imports, on a busy machine
_STALE_S = 5.0  # with no snapshot for this long, the process has hung
_RESTART_S = 2.0  # between tries at starting it again
_SNAPSHOTS_PER_STEP = 10
_SNAPSHOT_PERIOD_S = (0.01, 0.1)  # the least and the most


@dataclass(frozen=True, eq=False)
class Snapshot:
    table: Matrix  # of reports; or of outside orders, from an emulator
    troubles: list[Trouble]
    volts: Vector | None = None
    ages_s: Vector | None = None
    writes: dict[str, int] = field(default_factory=dict)
    awaited: bool = False
    # Each is repeated, with its number, until the feeder has said that it has it.
    announcements: list[tuple[int, Announcement]] = field(default_factory=list)


class HostedProtocol:
    """The feeder's side."""

    def __init__(
        self, scheme: Scheme, links: list[Link[Any]], terms: Terms, emulates: bool
    ) -> None:
        self.links, self.name = links, f"{scheme.protocol} {'emulator' if emulates else 'link'}"
        self._work = partial(_serve, scheme, links, terms, emulates)
        self._process = Process(self.name, self._work)
        self._taken = (self._process, 0)  # how many of its announcements
        self._earlier_writes: dict[str, int] = {}
        self._waiting: dict[str, Any] = {}
        self._news, self._closed = threading.Event(), False
        self._courier = threading.Thread(target=self._carry, name=self.name, daemon=True)

    def wait_until_started(self) -> None:
        """Raise RunError if the protocol cannot start, as when its port is taken."""
        self._process.take("started", _START_S)
        self._courier.start()

    def tell(self, kind: str, *content: object) -> None:
        """Pass a call on. One of the same kind that has not left yet is dropped."""
        self._waiting[kind] = content
        self._news.set()

    def snapshot(self, now: float) -> Snapshot | None:
        process = self._process
        fresh = process.status is None and now - process.heard_at < _STALE_S
        return process.said.get("snapshot") if fresh else None

    def take_announcements(self) -> list[Announcement]:
        process = self._process
        taken = self._taken[1] if self._taken[0] is process else 0
        snapshot: Snapshot | None = process.said.get("snapshot")
        if snapshot is None or not snapshot.announcements:
            return []
        self._taken = (process, max(taken, snapshot.announcements[-1][0] + 1))
        self.tell("taken", self._taken[1])
        return [news for number, news in snapshot.announcements if number >= taken]

    def writes(self) -> dict[str, int]:
        snapshot, earlier = self._process.said.get("snapshot"), self._earlier_writes
        latest = snapshot.writes if snapshot else {}
        return earlier | {name: count + earlier.get(name, 0) for name, count in latest.items()}

    def ask_to_stop(self) -> None:
        self._closed = True
        self._news.set()
        if not self._courier.is_alive():
            self._process.ask_to_stop()

    def close(self) -> None:
        self.ask_to_stop()
        if self._courier.is_alive():
            self._courier.join(_STALE_S)
        self._process.stop(grace_s=0 if self._courier.is_alive() else _STALE_S)

    def _carry(self) -> None:
        while not self._closed:
            self._news.wait(_RESTART_S)
            self._news.clear()
            process = self._process
            if process.status is not None and time.perf_counter() - process.heard_at > _RESTART_S:
                process.stop(grace_s=0)
                self._earlier_writes = self.writes()
                self._waiting.pop("taken", None)
                self._process = Process(self.name, self._work)
            for kind in list(self._waiting):
                self._process.send((kind, self._waiting.pop(kind)))
        self._process.ask_to_stop()


class _AdapterHost:
    def __init__(self, adapter: ProtocolAdapter) -> None:
        self._adapter = adapter
        self._unconfirmed: deque[tuple[int, Announcement]] = deque()
        self._announced = 0

    def call(self, kind: str, content: Any, now: float) -> None:
        if kind == "setpoints":
            setpoints, until = content
            if until > now:
                self._adapter.send(setpoints, until - now)
        elif kind == "state":
            self._adapter.ask(content[0], content[1], now)
        while kind == "taken" and self._unconfirmed and self._unconfirmed[0][0] < content[0]:
            self._unconfirmed.popleft()

    def snapshot(self, now: float) -> Snapshot:
        adapter = self._adapter
        for news in adapter.take_announcements():
            self._unconfirmed.append((self._announced, news))
            self._announced += 1
        return Snapshot(
            table=adapter.reports(now),
            troubles=adapter.troubles(now),
            volts=adapter.volts(now),
            ages_s=adapter.ages_s(now),
            writes=adapter.writes(),
            awaited=adapter.awaited(now),
            announcements=list(self._unconfirmed),
        )


class _EmulatorHost:
    def __init__(self, emulator: Emulator) -> None:
        self._emulator = emulator

    def call(self, kind: str, content: Any, now: float) -> None:
        self._emulator.show(content[0], content[1], now)

    def snapshot(self, now: float) -> Snapshot:
        return Snapshot(self._emulator.orders(now), self._emulator.troubles(now))


def _serve(
    scheme: Scheme, links: list[Link[Any]], terms: Terms, emulates: bool, parent: Parent
) -> None:
    least_s, most_s = _SNAPSHOT_PERIOD_S
    period_s = min(max(terms.period_s / _SNAPSHOTS_PER_STEP, least_s), most_s)
    _allow_many_sockets()
    with closing(scheme.build(links, terms)) as served:
        host = _EmulatorHost(served) if emulates else _AdapterHost(served)
        parent.tell("snapshot", host.snapshot(time.perf_counter()))
        parent.tell("started")
        _relay(parent, host.call, lambda now: parent.tell("snapshot", host.snapshot(now)), period_s)


def _relay(
    parent: Parent,
    call: Callable[[str, Any, float], None],
    report: Callable[[float], None],
    period_s: float,
) -> None:
    due = 0.0
    with suppress(EOFError):
        while not parent.stopping.is_set():
            if (now := time.perf_counter()) >= due:
                report(now)
                due = now + period_s
            with suppress(TimeoutError):
                kind, content = parent.next_message(max(due - time.perf_counter(), 0))
                call(kind, content, time.perf_counter())


def _allow_many_sockets() -> None:
    """Each device takes a socket or two, and many systems start a process with room for 1,024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
