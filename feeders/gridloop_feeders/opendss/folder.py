"""Finds and reads a model's files as Windows would, within limits on their size."""

import codecs
from pathlib import Path

from gridloop_feeders.opendss.syntax import StatementError

MAX_BYTES = 500_000_000  # in all, counting a file each time that it is included
MAX_READS = 200_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# NULs, no-break spaces, stray byte-order marks and the end-of-file mark of DOS.
_BLANKS = dict.fromkeys(map(ord, "\0\xa0\ufeff\x1a\f\v"), " ")


class Folder:
    """The files of one model."""

    def __init__(self, home: Path) -> None:
        self.home = home  # of the master file
        self.current = home  # what OpenDSS would call its working directory
        self.notes: list[str] = []
        self._listings: dict[Path, dict[str, list[str]]] = {}
        self._bytes = self._reads = 0

    def find(self, written: str, *, folder: bool = False, by_tail: bool = True) -> Path | None:
        """Return the file that a script means, whatever its letter case and slashes."""
        name = written.strip().replace("\\", "/")
        parts = [part for part in name.split("/") if part]
        absolute = name.startswith("/") or name[1:2] == ":"
        for start in (Path(Path(name).anchor or "/"),) if absolute else (self.current, self.home):
            if found := self._walk(start, parts[1:] if Path(name).drive else parts, folder):
                return found
        # A full path on the author's machine: look for its longest tail beside the master file.
        for skipped in range(1, len(parts) if absolute and by_tail else 0):
            for start in (self.current, self.home, self.home.parent):
                if found := self._walk(start, parts[skipped:], folder):
                    self.notes.append(f"{written} is not on this machine; used {found.name}.")
                    return found
        return None

    def require(self, written: str) -> Path:
        if found := self.find(written) or self.find(written + ".dss"):
            return found
        raise StatementError(
            f"there is no file {written!r} in {self.current}.",
            "Copy the model's whole folder, or correct the name.",
        )

    def identity(self, path: Path) -> Path:
        """Return what is the same for all names of one file."""
        return path.resolve()

    def read_bytes(self, path: Path) -> bytes:
        try:
            self._bytes += self._size(path)
            self._reads += 1
            if self._bytes > MAX_BYTES or self._reads > MAX_READS:
                raise StatementError(
                    f"with {path.name} the model is over {MAX_BYTES // 10**6} MB "
                    f"or {MAX_READS:,} files.",
                    "Give long recordings as traces, and include each file once.",
                )
            return self._content(path)
        except OSError as error:
            raise StatementError(
                f"{path.name} cannot be read: {error.strerror}.", "Check its permissions."
            ) from None

    def read_text(self, path: Path) -> str:
        text = _decode(self.read_bytes(path)).rstrip("\0")
        if text.count("\0") > 1 + len(text) / 1000:  # exporters leave the odd one in
            raise StatementError(
                f"{path.name} is not a text file.", "Name an OpenDSS script, unpacked if need be."
            )
        return text.translate(_BLANKS)

    def _walk(self, place: Path, parts: list[str], folder: bool) -> Path | None:
        try:
            for part in parts:
                place = place / self._spelling(place, part)
            return place if (place.is_dir() if folder else place.is_file()) else None
        except OSError:
            return None

    def _spelling(self, place: Path, part: str) -> str:
        if self._has(place, part):
            return part
        if place not in self._listings:
            self._listings[place] = {}
            for name in self._names_in(place):
                self._listings[place].setdefault(name.casefold(), []).append(name)
        matches = self._listings[place].get(part.casefold(), [part])
        if len(matches) > 1:
            raise StatementError(
                f"{part!r} could be {' or '.join(matches)}.", "Write the name in its exact case."
            )
        return matches[0]

    def _has(self, place: Path, name: str) -> bool:
        return (place / name).exists()

    def _names_in(self, place: Path) -> list[str]:
        return sorted(entry.name for entry in place.iterdir())

    def _size(self, path: Path) -> int:
        return path.stat().st_size

    def _content(self, path: Path) -> bytes:
        return path.read_bytes()


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.4 * len(head) and 0 not in head[1 - offset :: 2]:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
