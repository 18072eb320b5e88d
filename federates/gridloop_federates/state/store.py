"""A folder of small JSON files that outlive the program, and a power cut."""

import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from gridloop_feeders.base.files import move_into_place, replace_durably

T = TypeVar("T")

_RETRY_S = 1.0  # after a write has failed
_CLOSING_S = 3.0  # well within the time that a process has to stop


class StateStore:
    """One file for each name, which only one process may write. With no folder it keeps nothing.

    The next run has another start and perhaps other devices, so a value names devices by their
    ids, and times as zoned datetimes.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._unwritten: dict[str, object] = {}
        self._failing: set[str] = set()
        self._problems: deque[str] = deque()
        self._news, self._closing = threading.Condition(), False
        self._thread = threading.Thread(target=self._work, name="state", daemon=True)
        if folder is not None:
            self._thread.start()

    def read(self, name: str, kind: type[T]) -> T | None:
        """Return what was last written. A file that cannot be read is set aside, and reported."""
        if self.folder is None:
            return None
        path = self.folder / f"{name}.json"
        try:
            return msgspec.json.decode(path.read_bytes(), type=kind)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError) as error:
            text = f"{path} cannot be read ({_reason(error)}), so the run starts without it"
            with suppress(OSError):
                move_into_place(path, aside := path.with_suffix(".damaged"))
                text += f"; it is now {aside.name}"
            self._problems.append(text)
            return None

    def write(self, name: str, value: object) -> None:
        """Have a thread write the value, which must not change afterwards. The newest wins."""
        if self.folder is not None:
            with self._news:
                self._unwritten[name] = value
                self._news.notify()

    def take_problems(self) -> list[str]:
        """Return what has gone wrong since the last call. A lasting failure is told once."""
        return [self._problems.popleft() for _ in range(len(self._problems))]

    def close(self) -> None:
        """Write what is left."""
        if self.folder is not None:
            with self._news:
                self._closing = True
                self._news.notify()
            self._thread.join(_CLOSING_S)

    def _work(self) -> None:
        failed: dict[str, object] = {}
        closing = False
        while not closing:
            with self._news:
                self._news.wait_for(
                    lambda: self._unwritten or self._closing, _RETRY_S if failed else None
                )
                values, self._unwritten, closing = failed | self._unwritten, {}, self._closing
            failed = {name: value for name, value in values.items() if not self._save(name, value)}

    def _save(self, name: str, value: object) -> bool:
        assert self.folder is not None
        path = self.folder / f"{name}.json"
        try:
            replace_durably(path, msgspec.json.encode(value))
        except (OSError, TypeError, ValueError) as error:
            if name not in self._failing:
                self._failing.add(name)
                self._problems.append(
                    f"{path} cannot be written ({_reason(error)}), so a restart would lose it"
                )
            return False
        self._failing.discard(name)
        return True


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
