"""Runs a method's planner off the step's path, and hands over its plans at a known step."""

import traceback
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from gridloop_controller.base.control import Control, Planner
from gridloop_feeders.model.signals import Measurement


class Worker(Protocol):
    """Where a planner runs."""

    def submit(self, request: Any) -> Future[Any]: ...

    def close(self) -> None: ...


class InlineWorker:
    """Plans at once, in the caller's thread."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner

    def submit(self, request: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(self._planner(request))
        except Exception as error:  # any failure leaves the last plan in force
            future.set_exception(error)
        return future

    def close(self) -> None:
        pass


WorkerFactory = Callable[[Planner], Worker]


class PlanFailed(Exception):
    """Why a planner gave no plan, in a form that can cross to another process."""

    def __init__(self, reason: str, trace: str) -> None:
        super().__init__(reason, trace)
        self.reason, self.trace = reason, trace

    def __str__(self) -> str:
        return self.reason

    @classmethod
    def of(cls, error: BaseException) -> "PlanFailed":
        if isinstance(error, PlanFailed):
            return error
        return cls(str(error) or type(error).__name__, "".join(traceback.format_exception(error)))


@dataclass
class PlanCounts:
    adopted: int = 0
    late: int = 0  # not ready at the step at which they were to act
    failed: int = 0


class PlanCycle:
    """Request, wait `lead_steps`, adopt. A plan that is ready early still waits for its step."""

    def __init__(
        self,
        method: Control,
        worker: Worker,
        lead_steps: int,
        step_s: float,
        counts: PlanCounts | None = None,
    ) -> None:
        self.method, self.worker = method, worker
        self._lead_steps, self._step_s = lead_steps, step_s
        self._pending: Future[Any] | None = None
        self._due_step, self._overdue = 0, False
        self.counts = counts or PlanCounts()
        self.failure: PlanFailed | None = None  # of the last plan

    def due(self, step: int) -> Future[Any] | None:
        return self._pending if step >= self._due_step else None

    def collect(self, step: int) -> None:
        """Adopt the plan if it is due and ready."""
        if (future := self.due(step)) is None:
            return
        if not future.done():
            self.counts.late += not self._overdue
            self._overdue = True
            return
        self._pending, self._overdue = None, False
        if (error := future.exception()) is not None:
            self.counts.failed += 1
            self.failure = PlanFailed.of(error)
            return
        self.method.adopt(future.result())
        self.counts.adopted += 1
        self.failure = None

    def ask(self, measurement: Measurement) -> None:
        if self._pending is None:
            self._due_step = measurement.step + self._lead_steps
            request = self.method.request(measurement, self._due_step * self._step_s)
            if request is not None:
                self._pending = self.worker.submit(request)
