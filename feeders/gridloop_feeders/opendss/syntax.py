"""The lexical rules of the OpenDSS language: lines, comments, quotes and abbreviations."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_BARE = r"(?:[^ \t,=!/]+|/(?!/))*+"
_TOKEN = re.compile(rf"[ \t]*(?:(!|//).*|({_QUOTED}|{_BARE})[ \t]*([,=]?))")
_PLAIN = re.compile(r"""[^\s,=!/"'(\[{][^\s,=!/]*""")
_LINE_END = re.compile(r"\r\n|\n|\r")


class StatementError(Exception):
    """A statement that cannot be used. The reader adds its file and line."""

    def __init__(self, what: str, remedy: str) -> None:
        super().__init__(what, remedy)
        self.what, self.remedy = what, remedy


class Argument(NamedTuple):
    name: str  # in lower case; empty when the argument is positional
    value: str  # without its quotes or brackets


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are neither empty nor part of a block comment."""
    commented = False
    for number, line in enumerate(_LINE_END.split(text), start=1):
        line = line.strip()
        if commented or line.startswith("/*"):
            commented = "*/" not in line
        elif line:
            yield number, line


def split(line: str) -> list[Argument]:
    """Split a statement as OpenDSS does. An argument with an empty value is kept."""
    arguments, name = [], None
    for comment, token, delimiter in _TOKEN.findall(line):
        if comment or not (token or delimiter):
            break
        if closer := _CLOSERS.get(token[:1]):
            token = token[1:].removesuffix(closer)
        if delimiter == "=" and name is None:
            name = token.lower()
        else:
            arguments.append(Argument(name or "", token))
            name = None
    return [*arguments, Argument(name, "")] if name else arguments


def quote(value: str) -> str:
    """Write a value so that OpenDSS reads it as one argument, whatever it holds."""
    if _PLAIN.fullmatch(value):
        return value
    for opener in "[\"'({":
        if _CLOSERS[opener] not in value:
            return opener + value + _CLOSERS[opener]
    raise StatementError(
        f"{value[:60]!r} holds every kind of quote and bracket.", "Give it a plainer name."
    )


def join(arguments: Iterable[Argument]) -> str:
    return " ".join(f"{name}={quote(value)}" if name else quote(value) for name, value in arguments)


class Vocabulary:
    """Words that may be abbreviated. OpenDSS takes the first one that begins as written."""

    def __init__(self, words: Sequence[str]) -> None:
        self.words = [word.lower() for word in words]
        self.index: dict[str, int] = {}
        for position, word in reversed(list(enumerate(self.words))):
            self.index.update({word[:end]: position for end in range(1, len(word))})
        self.index.update({word: position for position, word in enumerate(self.words)})

    def expand(self, written: str) -> str | None:
        position = self.index.get(written.lower())
        return None if position is None else self.words[position]
