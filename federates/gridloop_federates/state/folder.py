"""Gives the state's folder to one run at a time."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.files import sync


@contextmanager
def holding(folder: Path, role: str) -> Iterator[None]:
    """Make the folder, and lock this role's part of it. The lock ends with the process."""
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # who writes there gives orders
            sync(folder.parent)
            file = stack.enter_context((folder / f"{role}.lock").open("ab"))
        except OSError as error:
            what = f"the state cannot be kept here ({error.strerror})."
            remedy = "Give another place in state.folder, or set state.keep = false."
            raise InputError(problem(folder, None, what, remedy)) from None
        if not _lock(file):
            what = "another run keeps its state here."
            remedy = "Stop it, or give this run a state.folder of its own."
            raise InputError(problem(folder, None, what, remedy))
        yield


def _lock(file: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # some network file systems have no locks
        return True
    return True
