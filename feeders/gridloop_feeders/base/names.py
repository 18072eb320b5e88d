"""Matches names as people write them, and words what to do about one that is unknown."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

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


def did_you_mean(name: str, known: Iterable[str], otherwise: str) -> str:
    """Return the remedy for an unknown name: the nearest known one, or failing that `otherwise`."""
    close = nearest(name, known)
    return otherwise if close is None else f"Did you mean {close!r}?"


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [quoted(name) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def quoted(text: object) -> str:
    """Quote a user's text for a message: short, and with no control characters."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)[:81])
    return f'"{shown[:77]}..."' if len(shown) > 80 else f'"{shown}"'
