"""Starts the processes of one loop, watches them, and restarts a controller that dies."""

import time
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from gridloop.scenario.setup import Setup
from gridloop_federates.loop.specs import Connections
from gridloop_federates.processes.child import GRACE_S
from gridloop_federates.processes.parent import Process
from gridloop_federates.record import format as fmt
from gridloop_federates.record.reader import Record
from gridloop_federates.record.writer import write_json
from gridloop_federates.roles import entry_points
from gridloop_federates.transport import helics_broker
from gridloop_feeders.base.errors import RunError

BOTH = ("feeder", "controller")
START_S = 600.0  # to load a very large model
BROKER_START_S = 60.0
_RESTARTS = 5  # a controller that needs more than these ends the run,
_RESTARTS_WITHIN_S = 120.0  # if they come this close together
_LOCKSTEP_PATIENCE = 6  # with no deadline to keep, a slow step is no reason for a restart


class SupervisedLoop:
    """The feeder's and the controller's processes, or just one of them, and their HELICS broker."""

    def __init__(
        self,
        setup: Setup,
        out: Path,
        tell: Callable[[str], None],
        parts: Collection[str] = BOTH,
    ) -> None:
        self._setup, self._out, self._tell, self._parts = setup, out, tell, parts
        self._suffix = f" of {setup.member}" if setup.member else ""
        self._lockstep = setup.case.scenario.time.speed == "max"
        self._feeder: Process | None = None
        self._controller: Process | None = None
        self._broker = self._new_broker()
        self._restarts: deque[float] = deque(maxlen=_RESTARTS)
        self._awake_since = self._polled_at = time.perf_counter()
        self.failure: str | None = None
        self.began = False  # whether the feeder has taken a step

    def start(self, connections: Connections) -> None:
        self._connections = connections = replace(connections, helics_broker=self._broker_address())
        if "feeder" in self._parts:
            self._feeder = Process(f"feeder{self._suffix}")
        if "controller" in self._parts:
            self._start_controller(restarted=False)
        if self._feeder is not None:
            self._feeder.send(
                partial(entry_points.feeder, self._setup.feeder, self._out, connections)
            )

    def running(self) -> bool:
        """Look after the processes. Once this returns False, `failure` says what went wrong."""
        now = time.perf_counter()
        if now - self._polled_at > 1:  # this process itself was held up, as by Ctrl-Z
            self._awake_since = now
        self._polled_at = now
        if self.failure is None:
            try:
                return self._look_after()
            except RunError as error:
                self.failure = str(error)
        return False

    def stop(self) -> None:
        """End every process, the feeder first so that it closes the record."""
        feeder, controller = self._feeder, self._controller
        self._feeder = self._controller = None
        try:
            if feeder is not None:
                feeder.stop()
            if controller is not None:
                controller.stop(GRACE_S if "alive" in controller.said else 0)
                self._pass_on_news(controller)
                if "note" in controller.said:
                    self._tell(controller.said["note"])
        finally:  # also on a second Ctrl-C
            for process in filter(None, (feeder, controller, self._broker)):
                process.stop(grace_s=0)
        if feeder is not None and self.failure is not None:
            self._record_failure(self.failure)

    def _look_after(self) -> bool:
        feeder, controller, stall_s = self._feeder, self._controller, self._connections.stall_s
        self._pass_on_news(feeder, controller)
        if feeder is not None:
            self.began = feeder.said.get("step", 0) > 0
            if "summary" in feeder.said:
                self._let_controller_finish(feeder.said["summary"]["status"])
                return False
            if feeder.status is not None:
                raise RunError(feeder.obituary())
            if self._silent_s(feeder) > (stall_s if "step" in feeder.said else START_S):
                feeder.stop(grace_s=0)
                raise RunError(self._stall_report(feeder))
        if controller is None:
            return True
        limit_s = stall_s * (_LOCKSTEP_PATIENCE if self._lockstep else 1)
        if controller.status == 0 and (feeder is None or self._silent_s(controller) < 2):
            return feeder is not None  # the feeder has left the federation, and is closing
        if self._broker is not None and self._broker.status is not None:
            self._replace_controller(self._broker.obituary())
        elif controller.status is not None:
            self._replace_controller(controller.obituary())
        elif self._silent_s(controller) > (limit_s if "alive" in controller.said else START_S):
            stalled = f"The {controller.role} has stalled."
            self._replace_controller(
                controller.obituary() if "error" in controller.said else stalled
            )
        return True

    def _pass_on_news(self, *processes: Process | None) -> None:
        for process in processes:
            if process is not None and "news" in process.said:
                self._tell(process.take("news"))

    def _silent_s(self, process: Process) -> float:
        return time.perf_counter() - max(process.heard_at, self._awake_since)

    def _stall_report(self, feeder: Process) -> str:
        text = f"The {feeder.role} has stalled at step {feeder.said.get('step', 0)}."
        if self._broker is None:
            text += " Another federate may be holding its time back."
        return f"{text}\nIf such a pause is normal here, raise time.stall_timeout."

    def _let_controller_finish(self, status: str) -> None:
        if self._controller is not None and status == "completed":
            with suppress(RunError):
                self._controller.take("finished", timeout_s=2)

    def _replace_controller(self, why: str) -> None:
        """Start a new controller on a new broker: a dead member can block the old one for good."""
        assert self._controller is not None
        failed, now = "error" in self._controller.said, time.perf_counter()
        too_often = (
            len(self._restarts) == _RESTARTS and now - self._restarts[0] < _RESTARTS_WITHIN_S
        )
        hopeless = "lasting" in self._controller.said or (failed and self._lockstep)
        if self._broker is None or not self.began or too_often or hopeless:
            raise RunError(why)
        self._tell(f"{why} The devices fall back while the controller restarts.")
        self._restarts.append(now)
        self._controller.stop(grace_s=0)
        self._broker.stop(grace_s=0)
        self._broker = self._new_broker()
        self._connections = replace(self._connections, helics_broker=self._broker_address())
        self._start_controller(restarted=True)

    def _start_controller(self, restarted: bool) -> None:
        spec = replace(self._setup.controller, restarted=restarted)
        work = partial(entry_points.controller, spec, self._out, self._connections)
        self._controller = Process(f"controller{self._suffix}")
        self._controller.send(work)

    def _new_broker(self) -> Process | None:
        if self._setup.case.scenario.helics.broker is not None:
            return None
        return Process(f"HELICS broker{self._suffix}", helics_broker.serve)

    def _broker_address(self) -> str:
        if self._broker is None:
            return self._setup.case.scenario.helics.broker or ""
        return str(self._broker.take("address", BROKER_START_S))

    def _record_failure(self, failure: str) -> None:
        if (self._out / fmt.MANIFEST).exists():
            with suppress(OSError):
                summary = Record(self._out).summary | {"status": "failed", "error": failure}
                write_json(self._out / fmt.SUMMARY, summary)
