"""Runs cases in a child process, so that one that crashes or hangs takes nothing with it."""

import shutil
import signal
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.parent import Process
from gridloop_feeders.base.errors import InputError, RunError

_CASES_PER_PROCESS = 50  # starting one takes seconds, but native libraries leak
_THIN = {"record": {"every": "1000d", "replay": False}}


class CaseOutcome(msgspec.Struct, frozen=True):
    summary: dict[str, Any] = {}
    passed: bool | None = None  # None when the scenario has no [expect]
    error: str | None = None
    bad_input: bool = False
    warnings: list[str] = []
    caveats: list[str] = []

    @classmethod
    def refused(cls, error: InputError) -> "CaseOutcome":
        return cls(error=str(error), bad_input=True)


class CaseProcess:
    """Runs one case at a time."""

    def __init__(self) -> None:
        self._process: Process | None = None
        self._cases, self._closed = 0, False
        self._lock = threading.Lock()

    def run(
        self, document: dict[str, Any], name: str, record: Path | None, timeout_s: float | None
    ) -> CaseOutcome:
        """Run a scenario whose paths are absolute, and keep its record in `record`, if given.

        Errors call the scenario `name`.
        """
        if record is not None:
            shutil.rmtree(record, ignore_errors=True)  # of an attempt that was cut short
        else:
            document = document | _THIN
        process = self._started()
        with tempfile.TemporaryDirectory(prefix="gridloop-", ignore_cleanup_errors=True) as scratch:
            path = Path(scratch, "case.toml")
            path.write_text(tomli_w.dumps(document), "utf-8")
            process.send((path, record or Path(scratch, "run")))
            try:
                outcome: CaseOutcome = process.take("outcome", timeout_s)
            except RunError as error:
                late = "does not answer" in str(error)
                outcome = CaseOutcome(
                    error=f"It took over {timeout_s:g} s." if late else str(error)
                )
            self._cases += 1
            if self._cases == _CASES_PER_PROCESS or (outcome.error and not outcome.bad_input):
                self._retire()
        error_text = outcome.error and outcome.error.replace(str(path), name)
        return msgspec.structs.replace(outcome, error=error_text)

    def close(self) -> None:
        """End the process, also from another thread while a case is running."""
        self._closed = True
        self._retire()

    def _started(self) -> Process:
        with self._lock:
            if self._closed:
                raise RunError("The sweep has been stopped.")
            if self._process is None or self._process.status is not None:
                self._process, self._cases = Process("case's process", _serve), 0
            return self._process

    def _retire(self) -> None:
        with self._lock:
            if self._process is not None:
                self._process.stop(grace_s=0)
            self._process = None


def _serve(parent: Parent) -> None:
    def interrupt_when_orphaned() -> None:
        parent.stopping.wait()
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_when_orphaned, daemon=True).start()
    path = None
    with suppress(KeyboardInterrupt):
        while not parent.stopping.is_set():
            path, out = parent.next_message()
            parent.tell("outcome", _run(path, out))
    if path is not None:  # a parent that was killed cannot remove it
        shutil.rmtree(path.parent, ignore_errors=True)


def _run(path: Path, out: Path) -> CaseOutcome:
    from gridloop.results.caveats import caveats
    from gridloop.running.execution import execute
    from gridloop.scenario.project import load_project

    try:
        project = load_project(path)
        run = execute(project, out, lambda news: None, direct=True)
    except InputError as error:
        return CaseOutcome.refused(error)
    summary = run.summary
    return CaseOutcome(
        summary=summary,
        passed=run.passed if run.verdicts else None,
        error=None if run.ended_well else summary["error"] or "The case was stopped.",
        warnings=[warning.splitlines()[0] for warning in project.warnings()],
        caveats=list(caveats(run)),
    )
