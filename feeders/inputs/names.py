"""Matches names as people write them: files, columns, keys."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

_MOST_CANDIDATES = 20_000


def squash(name: str) -> str:
    """Return a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` was probably meant to be."""
    lowered = {other.lower(): other for other in islice(known, _MOST_CANDIDATES)}
    name = name.lower()[:200]
    close = difflib.get_close_matches(name, lowered, n=1, cutoff=0.65)
    close = close or [other for other in lowered if len(name) > 2 and other.startswith(name)]
    return lowered[close[0]] if close else None


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [quoted(name) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def quoted(text: object) -> str:
    """Quote a user's text for a message: short, and with no control characters."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)[:81])
    return f'"{shown[:77]}..."' if len(shown) > 80 else f'"{shown}"'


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
