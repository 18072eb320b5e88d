from pathlib import Path

from gridloop.feeders.errors import InputError


def read_text(path: Path, max_bytes: int) -> str:
    try:
        return path.read_text("utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
