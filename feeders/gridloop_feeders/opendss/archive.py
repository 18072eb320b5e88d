"""A model's folder in a zip file. Nothing is unpacked to disk, and nothing outside it is read."""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridloop_feeders.base.archives import DAMAGE, MAX_RATIO, can_unpack, member_parts, most_bytes
from gridloop_feeders.base.names import listing, quoted
from gridloop_feeders.opendss.folder import MAX_READS, Folder
from gridloop_feeders.opendss.syntax import StatementError

_DAMAGE = (*DAMAGE, ValueError)
_CIRCUIT = re.compile(r"""^\s*new\s+(object\s*=\s*)?["']?circuit\.""", re.IGNORECASE | re.MULTILINE)
_REDIRECT = re.compile(r"^\s*redirect\s+([^!\r\n]+)", re.IGNORECASE | re.MULTILINE)
_REZIP = "Zip the model's folder again, with the usual compression and no password."


@contextmanager
def opened(path: Path) -> Iterator[tuple[Folder, Path]]:
    """Lend the folder of the file that a user names, with that file.

    The path may go on into a zip file, as in `model.zip/Master.dss`, or end at one.
    """
    disk = Folder(Path())
    for outer in (path, *path.parents):
        if outer.suffix.lower() == ".zip" and (packed := disk.find(str(outer), by_tail=False)):
            with _zip_file(packed) as file:
                archive = Archive(packed, file)
                yield archive, archive.named(path.relative_to(outer))
            return
    found = disk.find(str(path), by_tail=False)
    if found is None:
        what = "this is a folder, not a file." if path.is_dir() else "there is no such file."
        raise StatementError(what, "Check the path.")
    yield Folder(found.parent), found


def _zip_file(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except (*_DAMAGE, NotImplementedError) as error:
        raise StatementError(f"it cannot be read as a zip file: {error}.", _REZIP) from None


class Archive(Folder):
    """Its members have paths below the zip file's own, which exist nowhere on disk."""

    def __init__(self, path: Path, file: zipfile.ZipFile) -> None:
        super().__init__(path)
        self._root, self._file = path, file
        self._most_bytes = most_bytes(path.stat().st_size)
        self._members: dict[Path, zipfile.ZipInfo] = {}
        self._entries: dict[Path, set[str]] = {path: set()}
        if len(file.infolist()) > MAX_READS:
            raise StatementError(f"it holds over {MAX_READS:,} files.", "Zip the model alone.")
        for member in file.infolist():
            self._add(member)

    def named(self, inner: Path) -> Path:
        """Return the member of this name, or the master file if the name is empty."""
        if not inner.parts:
            found = self._master()
        elif (member := self._walk(self._root, list(inner.parts), folder=False)) is not None:
            found = member
        else:
            what = f"{self._root.name} holds no such file."
            raise StatementError(what, f"Its scripts are {self._listed(self._scripts())}.")
        self.home = self.current = found.parent
        return found

    def identity(self, path: Path) -> Path:
        return path

    def _add(self, member: zipfile.ZipInfo) -> None:
        name, parts = member.filename.replace("\\", "/"), member_parts(member)
        if parts is None:
            raise StatementError(f"its member {quoted(name)} lies outside it.", _REZIP)
        if not parts:
            return
        place = self._root
        for part in parts:
            self._entries.setdefault(place, set()).add(part)
            place /= part
        if self._members.setdefault(place, member) is not member:
            raise StatementError(f"it holds {quoted(name)} twice.", _REZIP)

    def _master(self) -> Path:
        """Find the script that makes the circuit, or the one that includes that script."""
        scripts = self._scripts()
        found = [path for path in scripts if path.name.lower() == "master.dss"]
        if not found:
            texts = {path: self.read_text(path) for path in scripts}
            self._bytes = self._reads = 0
            found = [path for path, text in texts.items() if _CIRCUIT.search(text)]
            names = {path.name.lower() for path in found}
            found = [path for path, text in texts.items() if names & _included(text)] or found
        if len(found) != 1:
            what = f"its master file could be {self._listed(found)}."
            what = what if found else "no .dss file in it defines a circuit."
            example = found[0] if found else self._root / "Master.dss"
            remedy = f"Name the master file, as in {example.relative_to(self._root.parent)}."
            raise StatementError(what, remedy)
        self.notes.append(f"The master file in {self._root.name} is {self._listed(found)}.")
        return found[0]

    def _scripts(self) -> list[Path]:
        return sorted(path for path in self._members if path.suffix.lower() == ".dss")

    def _listed(self, paths: list[Path]) -> str:
        return listing(path.relative_to(self._root).as_posix() for path in paths) or "none"

    def _walk(self, place: Path, parts: list[str], folder: bool) -> Path | None:
        for part in parts:
            if place not in self._entries:
                return None
            step = part if part in (".", "..") else self._spelling(place, part)
            place = Path(os.path.normpath(place / step))
        return place if place in (self._entries if folder else self._members) else None

    def _has(self, place: Path, name: str) -> bool:
        return name in self._entries[place]

    def _names_in(self, place: Path) -> list[str]:
        return sorted(self._entries[place])

    def _size(self, path: Path) -> int:
        size = self._members[path].file_size
        if self._bytes + size > self._most_bytes:
            what = f"with {path.name} the model is over {MAX_RATIO} times its packed size."
            raise StatementError(what, "If that is right, unpack it and name its master file.")
        return size

    def _content(self, path: Path) -> bytes:
        member = self._members[path]
        if not can_unpack(member):
            raise StatementError(f"{path.name} is encrypted, or packed in a rare way.", _REZIP)
        try:
            with self._file.open(member) as stream:
                return stream.read(member.file_size + 1)  # whatever it really holds
        except (*_DAMAGE, NotImplementedError) as error:
            raise StatementError(f"{path.name} is damaged: {error}.", _REZIP) from None


def _included(text: str) -> set[str]:
    written = (name.strip(" \t\"'()[]").replace("\\", "/") for name in _REDIRECT.findall(text))
    return {name.rpartition("/")[2].lower() for name in written}
