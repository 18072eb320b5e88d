"""Runs a planner in a process of its own, where it cannot hold up a step."""

import pickle
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from gridloop_controller.base.control import Planner
from gridloop_controller.base.planning import PlanFailed
from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.parent import Process
from gridloop_federates.processes.realtime import give_way


class ProcessWorker:
    """If its process dies, that plan fails and the next request starts another."""

    def __init__(self, planner: Planner, background: bool = False) -> None:
        self._work = partial(_serve, pickle.dumps(planner), background)
        self._thread = ThreadPoolExecutor(1, "planner")
        self._process = self._start()

    def submit(self, request: Any) -> Future[Any]:
        return self._thread.submit(self._ask, request)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._process.stop(grace_s=0)

    def _start(self) -> Process:
        process = Process("planner", self._work)
        process.take("ready")
        return process

    def _ask(self, request: Any) -> Any:
        if self._process.status is not None:
            self._process = self._start()
        self._process.send(request)
        plan, failure = self._process.take("plan")
        if failure is not None:
            raise failure
        return plan


def _serve(pickled_planner: bytes, background: bool, parent: Parent) -> None:
    planner: Planner = pickle.loads(pickled_planner)
    planner.warm_up()
    if background:
        give_way()
    parent.tell("ready")
    while True:
        request = parent.next_message()
        try:
            parent.tell("plan", (planner(request), None))
        except Exception as error:  # any failure leaves the last plan in force
            parent.tell("plan", (None, PlanFailed.of(error)))
