"""The parent's side of a supervised process; see `child`."""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gridloop_federates.processes.child import GRACE_S, Parent, receive, send
from gridloop_feeders.base.errors import RunError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Process:
    """A child that runs `work`. It is started at once, and can be given its work later."""

    def __init__(self, role: str, work: Callable[[Parent], None] | None = None) -> None:
        self.role = role
        # -P keeps the working folder off the child's import path. In a group of its own the
        # child misses the terminal's Ctrl-C, so the parent can stop its children in order.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "gridloop_federates.processes.child", role],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            process_group=0 if os.name == "posix" else None,
        )
        self.pid = self._child.pid
        self.said: dict[str, Any] = {}  # the newest message of each kind
        self.heard_at = time.perf_counter()
        self._ended = False
        self._news = threading.Condition()
        self._listener = threading.Thread(target=self._listen, name=role, daemon=True)
        self._listener.start()
        self.send([os.fspath(folder) for folder in sys.path])
        if work is not None:
            self.send(work)

    @property
    def status(self) -> int | None:
        """The exit status, once the child has ended and all that it said has been read."""
        return self._child.poll() if self._ended else None

    def send(self, message: object) -> None:
        assert self._child.stdin is not None
        with suppress(OSError, ValueError):  # a child that has died shows in `status`
            send(self._child.stdin, message)

    def take(self, kind: str, timeout_s: float | None = None) -> Any:
        """Wait for a message of this kind, and remove it."""
        with self._news:
            self._news.wait_for(lambda: kind in self.said or self._ended, timeout_s)
            if kind in self.said:
                return self.said.pop(kind)
        raise RunError(self.obituary() if self._ended else f"The {self.role} does not answer.")

    def obituary(self) -> str:
        if "error" in self.said:
            return f"The {self.role} failed: {self.said['error']}"
        status = self._child.wait()
        how = f"was killed (signal {-status})" if status < 0 else f"ended (exit status {status})"
        return f"The {self.role} {how}."

    def ask_to_stop(self) -> None:
        assert self._child.stdin is not None
        with suppress(OSError):
            self._child.stdin.close()

    def stop(self, grace_s: float = GRACE_S) -> None:
        """Ask the child to stop, and kill it if it has not within `grace_s`."""
        if grace_s > 0:
            self.ask_to_stop()
            self._listener.join(grace_s)
        if self._ended:
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(1)
        self._child.kill()
        self._child.wait()
        self.ask_to_stop()
        self._listener.join(1)

    def _listen(self) -> None:
        assert self._child.stdout is not None
        with self._child.stdout as pipe:
            while (payload := receive(pipe)) is not None:
                kind, content = pickle.loads(payload)
                with self._news:
                    self.said[kind], self.heard_at = content, time.perf_counter()
                    self._news.notify_all()
        with self._news:
            self._ended = True
            self._news.notify_all()
