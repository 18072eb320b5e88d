"""Turns a file into UTF-8 lines, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from gridloop_feeders.base.archives import DAMAGE, MAX_RATIO, most_bytes
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import nearest, quoted

MAX_FILE_BYTES = 16_000_000_000
MAX_LINE_CHARACTERS = 4_000_000
CHUNK_CHARACTERS = 8_000_000
_HEAD_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1251", "gbk", "cp932", "cp949", "big5", "cp1253", "cp1250", "cp1252"]
_WESTERN = "gridloop-cp1252"  # reads the bytes that are not UTF-8 as Windows does in the West


@dataclass(frozen=True)
class Member:
    """A file inside a zip archive. It is read from there, and never written out."""

    archive: Path
    inside: str

    @property
    def name(self) -> str:
        return f"{self.archive.name}, {quoted(self.inside)}"

    def __str__(self) -> str:
        return f"{self.archive}, {quoted(self.inside)}"


Source: TypeAlias = Path | Member


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN, _as_western)


def file_size(path: Source) -> int:
    """Return the size of a file, refusing what is missing, special or too large."""
    path = path.archive if isinstance(path, Member) else path
    try:
        if path.is_file():
            if (size := path.stat().st_size) <= MAX_FILE_BYTES:
                return size
            raise too_large(path, f"{MAX_FILE_BYTES / 1e9:.0f} GB")
        if path.exists():
            raise InputError(problem(path, None, "this is not a plain file.", "Name a file."))
        beside = (entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else ()
        close = nearest(path.name, beside)
    except OSError as error:
        raise _unreadable(path, error) from None
    remedy = f"Did you mean {close}?" if close else "Check the path."
    raise InputError(problem(path, None, "there is no such file.", remedy))


def most_unpacked(path: Source) -> int:
    """Return the bytes to which a packed file may grow."""
    return min(most_bytes(file_size(path)), MAX_FILE_BYTES)


def too_large(path: Source, limit: str) -> InputError:
    remedy = "Cut it to the part that you need."
    return InputError(problem(path, None, f"it is beyond the limit of {limit}.", remedy))


def _unreadable(path: Source, error: Exception) -> InputError:
    what = f"it cannot be read: {getattr(error, 'strerror', None) or error}."
    return InputError(problem(path, None, what, "Check that it is whole and that you may read it."))


@contextmanager
def open_bytes(path: Source) -> Iterator[Any]:
    """Open a file, unpacking gzip."""
    file_size(path)
    try:
        with ExitStack() as stack:
            file: Any
            if isinstance(path, Member):
                archive = stack.enter_context(zipfile.ZipFile(path.archive))
                file = stack.enter_context(archive.open(path.inside))
            else:
                file = stack.enter_context(path.open("rb"))
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except DAMAGE as error:
        raise _unreadable(path, error) from None


def read_head(path: Source) -> bytes:
    with open_bytes(path) as file:
        return file.read(_HEAD_BYTES)


def find_encoding(head: bytes) -> str:
    """Return the encoding that the start of a file is marked with, or looks like."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for name, high in (("utf-16-le", head[1:400:2]), ("utf-16-be", head[0:400:2])):
        if len(high) * 0.7 < high.count(0) and head[:400].count(0) < len(head[:400]) * 0.6:
            return name
    strays = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    if not re.search("[\udc80-\udcff]", strays):
        return "utf-8"
    if not re.search("[^\0-\x7f]{3}", strays):  # accents stand alone; other scripts come in runs
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", head)[:2000])
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def read_chunks(path: Source, encoding: str | None = None) -> Iterator[str]:
    """Yield the text in large pieces of whole lines, each ending in a plain line feed."""
    name = encoding or find_encoding(read_head(path))
    errors = "strict" if encoding else "replace"
    if not encoding and name in ("utf-8", "cp1252"):
        name, errors = "utf-8", _WESTERN
    most = most_unpacked(path)
    rest, total = "", 0
    with open_bytes(path) as file:
        try:
            text = io.TextIOWrapper(file, name, errors)
            while piece := text.read(CHUNK_CHARACTERS):
                total += len(piece)
                piece = rest + piece
                cut = _last_row_end(piece)
                rest = piece[cut:]
                if total > most:
                    raise too_large(path, f"{MAX_RATIO} times its packed size")
                if len(rest) > MAX_LINE_CHARACTERS:
                    raise too_large(path, f"{MAX_LINE_CHARACTERS:,} characters in one line")
                if cut:
                    yield _cleaned(piece[:cut] if len(piece) >= CHUNK_CHARACTERS else piece)
                    rest = rest if len(piece) >= CHUNK_CHARACTERS else ""
        except (LookupError, UnicodeError):
            remedy = 'Set `encoding` to a name such as "utf-8" or "cp1252", or leave it out.'
            raise InputError(problem(path, None, f"it is not {name} text.", remedy)) from None
    if rest:
        yield _cleaned(rest)


def _last_row_end(piece: str) -> int:
    """Return where the last whole line ends, stepping back over line breaks inside quotes."""
    end = cut = piece.rfind("\n") + 1
    quotes = piece.count('"', 0, cut) if '"' in piece else 0
    for _ in range(100):
        if quotes % 2 == 0:
            return cut or end
        earlier = piece.rfind("\n", 0, cut - 1) + 1
        quotes, cut = quotes - piece.count('"', earlier, cut), earlier
    return end


def _cleaned(text: str) -> str:
    for stray in "\ufeff\0\x1a":  # marks of joined files, padding, and DOS's end of file
        if stray in text:
            text = text.replace(stray, "")
    return text if text.endswith("\n") else text + "\n"


def read_bytes(path: Source, max_bytes: int) -> bytes:
    """Return a whole file, unpacked."""
    most = min(max_bytes, most_unpacked(path))
    with open_bytes(path) as file:
        data = file.read(most + 1) if file_size(path) <= most else None
    if data is None or len(data) > most:
        packed = f"{MAX_RATIO} times its packed size"
        raise too_large(path, packed if most < max_bytes else f"{max_bytes / 1e6:.0f} MB")
    return data


def read_text(path: Source, max_bytes: int, encoding: str | None = None) -> str:
    """Return a whole text file, which may be on one long line."""
    data = read_bytes(path, max_bytes)
    name = encoding or find_encoding(data[:_HEAD_BYTES])
    try:
        western = name in ("utf-8", "cp1252")
        text = data.decode("utf-8", _WESTERN) if western else data.decode(name, "replace")
    except LookupError:
        raise InputError(problem(path, None, f"{name} is no encoding.", "Leave it out.")) from None
    return re.sub("\r\n?", "\n", text.removeprefix("\ufeff"))
