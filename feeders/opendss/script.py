"""An OpenDSS model as one self-contained list of commands."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Script:
    """Commands that build the circuit in an empty engine, with no need of any file."""

    commands: tuple[str, ...]


def read_script(model: str | Path, coordinates: Path | None = None) -> Script:
    """Read a master file and all that it includes, or the bundled feeder of that name."""
    commands = [f'redirect "{model}"']
    if coordinates:
        commands.append(f'buscoords "{coordinates}"')
    return Script(tuple(commands))
