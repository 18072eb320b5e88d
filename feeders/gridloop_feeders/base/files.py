"""Replaces a file that others may be reading, and makes files survive a power cut."""

import errno
import os
import sys
import time
from pathlib import Path

# Windows refuses while a reader or a virus scanner has the file open, mostly for milliseconds.
_PAUSES_S = (0.001, 0.004, 0.015, 0.05, 0.15, 0.3, 0.5)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP)  # the answer of some network and virtual file systems


def move_into_place(draft: Path, path: Path) -> None:
    """Rename `draft` to `path` in one move, so that a reader never sees half of it."""
    for pause_s in _PAUSES_S:
        try:
            draft.replace(path)
            return
        except PermissionError:
            time.sleep(pause_s)
    draft.replace(path)


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, would survive a power cut."""
    folder = path.is_dir()
    if folder and sys.platform == "win32":
        return  # a folder cannot be opened there, and NTFS logs its names by itself
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def replace_durably(path: Path, content: bytes) -> None:
    """Replace a file so that a power cut leaves either the old one or the new one, whole."""
    draft = path.with_suffix(".tmp")
    draft.write_bytes(content)
    sync(draft)
    move_into_place(draft, path)
    sync(path.parent)
