"""The child's side of a supervised process: `python -m gridloop_federates.processes.child ROLE`.

The parent sends a pickled function on standard input, and the child calls it with a `Parent`.
When that input closes, because the parent asks or because it died, the child stops. So no child
outlives its run, even after `kill -9`.
"""

import os
import pickle
import queue
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from gridloop_federates.processes.output import escape_what_cannot_be_printed
from gridloop_feeders.base.errors import InputError, LastingError, RunError

GRACE_S = 8.0  # from being asked to stop until the child ends itself
_LENGTH = struct.Struct("<Q")


def send(pipe: IO[bytes], message: object) -> None:
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    pipe.write(_LENGTH.pack(len(payload)) + payload)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes | None:
    """Return the next message, still pickled, or None once the other side has closed."""
    header = pipe.read(_LENGTH.size)
    if len(header) < _LENGTH.size:
        return None
    (size,) = _LENGTH.unpack(header)
    payload = pipe.read(size)
    return payload if len(payload) == size else None


class Parent:
    def __init__(self) -> None:
        self._out = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # whatever else prints must not land in the pipe
        # Nor may anything else touch the other pipe: on Windows, a library that looks at standard
        # input as it loads hangs while a thread is reading from it (NumPy issue 24290).
        self._in = os.fdopen(os.dup(0), "rb")
        with Path(os.devnull).open("rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        self._lock = threading.Lock()
        self._messages: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self.stopping = threading.Event()
        threading.Thread(target=self._listen, name="parent", daemon=True).start()

    def tell(self, kind: str, content: object = None) -> None:
        with self._lock, suppress(OSError):
            send(self._out, (kind, content))

    def next_message(self, timeout_s: float | None = None) -> Any:
        """Wait for the parent's next message. Raise EOFError when there will be none."""
        try:
            payload = self._messages.get(timeout=timeout_s)
        except queue.Empty:
            raise TimeoutError from None
        if payload is None:
            raise EOFError
        return pickle.loads(payload)

    def _listen(self) -> None:
        with self._in as pipe:
            while (payload := receive(pipe)) is not None:
                self._messages.put(payload)
        self._messages.put(None)
        self.stopping.set()
        time.sleep(GRACE_S)
        os._exit(1)


def _main() -> None:
    if sys.platform == "win32":
        import numpy  # noqa: F401  # before any thread reads; see `Parent`
    escape_what_cannot_be_printed()
    parent, status = Parent(), 1
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda *_: parent.stopping.set())
    try:
        sys.path.extend(folder for folder in parent.next_message() if folder not in sys.path)
        work: Callable[[Parent], None] = parent.next_message()
        work(parent)
        status = 0
    except EOFError:
        status = 0
    except (InputError, RunError) as error:
        if isinstance(error, LastingError):
            parent.tell("lasting")
        parent.tell("error", str(error))
    except Exception as error:
        traceback.print_exc()
        parent.tell("error", f"{type(error).__name__}: {error}")
    sys.stdout.flush()
    os._exit(status)  # HELICS's exit handler can wait for ever on a peer that is gone


if __name__ == "__main__":
    _main()
