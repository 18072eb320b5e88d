"""What any packed input must keep to, be it a model's folder or a recording."""

import zipfile
import zlib

MAX_RATIO = 200  # of unpacked to packed size; real recordings stay below 30
SMALL_BYTES = 100_000_000  # up to here any ratio will do: a flat shape packs a thousandfold
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError)  # what a damaged archive raises

_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # these can be unpacked a piece at a time


def most_bytes(packed_bytes: int) -> int:
    """Return the size to which a packed file of this size may grow."""
    return max(SMALL_BYTES, MAX_RATIO * packed_bytes)


def can_unpack(member: zipfile.ZipInfo) -> bool:
    """Say whether a member has no password, and is packed so that a limit can hold it."""
    return member.compress_type in _METHODS and not member.flag_bits & 1


def member_parts(member: zipfile.ZipInfo) -> list[str] | None:
    """Return the parts of a file's path; none for a folder; None if it leads out of the archive."""
    name = member.filename.replace("\\", "/")
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if name.startswith("/") or name[1:2] == ":" or ".." in parts:
        return None
    return [] if name.endswith("/") or parts[:1] == ["__MACOSX"] else parts
