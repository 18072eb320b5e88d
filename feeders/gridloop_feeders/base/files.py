"""Replaces a file that others may be reading."""

import time
from pathlib import Path

# Windows refuses while a reader or a virus scanner has the file open, mostly for milliseconds.
_PAUSES_S = (0.001, 0.004, 0.015, 0.05, 0.15, 0.3, 0.5)


def move_into_place(draft: Path, path: Path) -> None:
    """Rename `draft` to `path` in one move, so that a reader never sees half of it."""
    for pause_s in _PAUSES_S:
        try:
            draft.replace(path)
            return
        except PermissionError:
            time.sleep(pause_s)
    draft.replace(path)
