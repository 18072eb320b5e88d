"""Syncs a record to the disk from a thread of its own, so that a power cut loses seconds."""

import threading
from contextlib import suppress
from pathlib import Path

from gridloop_federates.record import format as fmt
from gridloop_feeders.base.files import replace_durably, sync

SYNC_S = 1.0


class Syncer:
    """Neither a step nor the record's writer waits for it. A failure is left in `error`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._synced: dict[Path, tuple[int, int]] = {}  # size and time of each at its last sync
        self._synced_progress = b""
        self._closing = threading.Event()
        self.error: OSError | None = None
        self._thread = threading.Thread(target=self._work, name="record-sync", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Return once all that has been written is on the disk."""
        self._closing.set()
        self._thread.join()

    def _work(self) -> None:
        try:
            # Of several feeders, the list is in the folder above, which is itself new.
            above = self._folder.absolute().parent
            for path in (*self._folder.glob(f"{fmt.INPUTS}/**/*"), above, above.parent):
                with suppress(PermissionError, FileNotFoundError):
                    sync(path)
            while not self._closing.wait(SYNC_S):
                self._sync_with_progress()
            self._sync_what_has_changed()
        except OSError as error:
            self.error = error

    def _sync_with_progress(self) -> None:
        """`progress.json` is replaced too often to sync, so a cut can leave it empty."""
        with suppress(PermissionError):  # on Windows, while it is being replaced
            progress = (self._folder / fmt.PROGRESS).read_bytes()  # first, so it is not ahead
            self._sync_what_has_changed()
            if progress != self._synced_progress:
                replace_durably(self._folder / fmt.SYNCED_PROGRESS, progress)
                self._synced_progress = progress

    def _sync_what_has_changed(self) -> None:
        for path in self._folder.iterdir():
            if path.name not in (fmt.PROGRESS, fmt.SYNCED_PROGRESS) and path.suffix != ".tmp":
                with suppress(FileNotFoundError):
                    status = path.stat()
                    if self._synced.get(path) != (mark := (status.st_size, status.st_mtime_ns)):
                        sync(path)
                        self._synced[path] = mark
