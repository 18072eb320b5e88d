"""Runs a method's planner off the step's path, and hands over its plans at a known step."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol

from gridloop.controller.interfaces import Asking, Planner
from gridloop.feeders.signals import Measurement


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


class PlanCycle:
    """Request, wait `lead_steps`, adopt. A plan that is ready early still waits for its step."""

    def __init__(self, method: Asking, worker: Worker, lead_steps: int, step_s: float) -> None:
        self.method, self.worker = method, worker
        self._lead_steps, self._step_s = lead_steps, step_s
        self._pending: Future[Any] | None = None
        self._due_step = 0
        self.adopted = self.late = self.failed = 0
        self.failure: str | None = None

    def due(self, step: int) -> Future[Any] | None:
        return self._pending if step >= self._due_step else None

    def collect(self, step: int) -> bool:
        """Adopt the plan if it is due and ready. Return whether one was adopted."""
        future = self.due(step)
        if future is None or not future.done():
            return False
        self._pending = None
        if (error := future.exception()) is not None:
            self.failed += 1
            self.failure = str(error) or type(error).__name__
            return False
        self.method.adopt(future.result())
        self.adopted += 1
        self.late += step > self._due_step
        self.failure = None
        return True

    def ask(self, measurement: Measurement) -> None:
        if self._pending is None:
            self._due_step = measurement.step + self._lead_steps
            request = self.method.request(measurement, self._due_step * self._step_s)
            if request is not None:
                self._pending = self.worker.submit(request)
