"""An OpenDSS model as one self-contained list of commands."""

import math
from dataclasses import dataclass, field, replace

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.opendss.coordinates import Places
from gridloop_feeders.opendss.reader import PLACE_MARK
from gridloop_feeders.opendss.syntax import quote, split


@dataclass(frozen=True)
class Script:
    """Commands that build the circuit in an empty engine, with no need of any file."""

    commands: tuple[str, ...]
    places: Places = field(default_factory=dict, hash=False)  # x and y by bus name
    name: str = field(default="the model", compare=False)  # its master file or bundled name
    origins: tuple[tuple[str, int], ...] = field(default=(), compare=False)  # file and line
    notes: tuple[str, ...] = field(default=(), compare=False)  # what was assumed or skipped
    dropped: tuple[str, ...] = field(default=(), compare=False)  # options that were not passed on
    monitors: tuple[str, ...] = field(default=(), compare=False)  # nor were these
    mode: str | None = None  # the kind of time series that the model asks for, if any

    def text(self) -> str:
        """Return one flat .dss file, which `read_script` reads back to the same circuit."""
        places = (f"{PLACE_MARK}{quote(bus)} {x!r} {y!r}" for bus, (x, y) in self.places.items())
        mode = [f"set mode={self.mode}"] if self.mode else []
        return "\n".join(("clear", *self.commands, *mode, *places, ""))

    def option(self, name: str) -> str | None:
        """Return the value, in lower case, that the model last sets this option to."""
        given = [command for command in self.commands if command.startswith(f"set {name}=")]
        return split(given[-1])[1].value.lower() if given else None

    def mentions(self, *words: str) -> bool:
        """Say whether any command holds one of these lower-case words."""
        text = "\n".join(self.commands).lower()
        return any(word in text for word in words)

    def error(self, command: int | None, what: str, remedy: str) -> InputError:
        """Word a problem with the command at this index, or with the model as a whole."""
        if command is None or command >= len(self.origins):
            return InputError(problem(self.name, None, what, remedy))
        file, line = self.origins[command]
        return InputError(problem(file, f"line {line}", what, remedy))


def with_source_pu(script: Script, pu: float) -> Script:
    """Return the same model with its source at another voltage."""
    if not (math.isfinite(pu) and pu > 0):
        raise script.error(None, f"the source cannot be at {pu} pu.", "Give a value near 1.")
    return replace(script, commands=(*script.commands, f"edit vsource.source pu={float(pu)!r}"))
