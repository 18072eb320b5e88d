"""Standard output that no name can break."""

import io
import sys


def escape_what_cannot_be_printed() -> None:
    """On Windows, output to a file or a pipe is in a code page that lacks most characters."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # standard error does so by itself
        sys.stdout.reconfigure(errors="backslashreplace")
