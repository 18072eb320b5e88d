"""Finds the file that a user means, with backslashes and case as on Windows."""

import os
from pathlib import Path


def locate(text: str, folder: Path) -> Path:
    """Return the absolute path that `text` names, with backslashes and case as on Windows."""
    exact = folder.absolute() / os.path.expanduser(text)  # noqa: PTH111 - never raises
    if not os.path.lexists(exact):
        wanted = folder.absolute() / os.path.expanduser(text.strip().replace("\\", "/"))  # noqa: PTH111
        exact = Path(wanted.anchor)
        for part in wanted.parts[1:]:
            exact /= part if os.path.lexists(exact / part) else _in_any_case(part, exact)
    return Path(os.path.realpath(exact.parent)) / exact.name


def _in_any_case(name: str, folder: Path) -> str:
    try:
        found = [entry.name for entry in folder.iterdir() if entry.name.lower() == name.lower()]
    except OSError:
        return name
    return found[0] if len(found) == 1 else name
