"""Chooses the file to read in a zip archive."""

import re
import zipfile
from pathlib import PurePosixPath

from gridloop_feeders.base.archives import MAX_RATIO, can_unpack, member_parts
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import listing, quoted
from gridloop_feeders.inputs.tables.text import (
    Member,
    Source,
    most_unpacked,
    open_bytes,
    too_large,
)
from gridloop_feeders.inputs.tables.typed import library

_NOT_DATA = re.compile(
    r"(^|/)(\.[^/]*$|(read_?me|licen[cs]e)[^/]*$)"
    r"|\.(pdf|md|docx?|png|jpe?g|xslt?|xsd|css|ini|db|ddy|stat)$",
    re.IGNORECASE,
)


def _entries(path: Source) -> list[zipfile.ZipInfo]:
    with library(path, "a zip archive"), open_bytes(path) as file:
        return [entry for entry in zipfile.ZipFile(file).infolist() if member_parts(entry) != []]


def is_workbook(path: Source) -> bool:
    return any(entry.filename == "[Content_Types].xml" for entry in _entries(path))


def member_of(path: Source, name: str | None) -> Member:
    """Return the file of this name, or the only one that may hold data."""

    def error(what: str, remedy: str = "Unpack it, and name the file itself.") -> InputError:
        return InputError(problem(path, None, what, remedy))

    if isinstance(path, Member) or not zipfile.is_zipfile(path):
        raise error("it is an archive inside an archive.")
    entries = {entry.filename: entry for entry in _entries(path)}
    if outside := [inside for inside, entry in entries.items() if member_parts(entry) is None]:
        raise error(f"it names a path outside itself, {quoted(outside[0])}.", "Export it again.")
    found = data = [inside for inside in entries if not _NOT_DATA.search(inside)]
    if name is not None:
        wanted = name.replace("\\", "/").casefold()
        found = [inside for inside in entries if inside.casefold() == wanted]
        found = found or [i for i in data if PurePosixPath(i).name.casefold() == wanted]
    if not found and not data:
        raise error("this archive holds no file of data.", "Export it again.")
    if len(found) != 1:
        lacking = f", but no one file {quoted(name)}" if name else ""
        raise error(f"it holds {listing(data)}{lacking}.", "Choose one with `member` (--member).")
    entry = entries[found[0]]
    if not can_unpack(entry):
        raise error(f"{quoted(entry.filename)} has a password, or is packed in an unusual way.")
    if entry.file_size > most_unpacked(path):
        raise too_large(path, f"{MAX_RATIO} times its packed size")
    with library(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        archive.open(entry).close()
    return Member(path, entry.filename)
