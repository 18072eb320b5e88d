"""The two kinds of error: bad input, found before a run, and a run that cannot go on."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(Exception):
    """Bad input. Each problem names the file, the place and the remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n\n".join(self.problems)


class RunError(Exception):
    """A run that had started cannot go on."""


class LastingError(RunError):
    """Starting the process again would meet the same error, as with a setting of a server."""


def problem(file: object, place: str | None, what: str, remedy: str) -> str:
    """Word one problem: `sessions.csv, row 14: what is wrong.`, then the remedy."""
    return f"{file}, {place}: {what}\n{remedy}" if place else f"{file}: {what}\n{remedy}"


class Problems:
    """Collects problems so that they are reported together."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, file: object, place: str | None, what: str, remedy: str) -> None:
        self.found.append(problem(file, place, what, remedy))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the problems of an InputError raised inside, and go on."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.problems)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)
