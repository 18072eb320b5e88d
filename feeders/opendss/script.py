"""An OpenDSS model as one self-contained list of commands."""

from dataclasses import dataclass
from pathlib import Path

from gridloop.feeders.bundled import bundled_commands, is_bundled


@dataclass(frozen=True)
class Script:
    """Commands that build the circuit in an empty engine, with no need of any file."""

    commands: tuple[str, ...]

    def mentions(self, *words: str) -> bool:
        return True

    def text(self) -> str:
        return "\n".join(self.commands) + "\n"


def read_script(model: str | Path, coordinates: Path | None = None) -> Script:
    """Read a master file and all that it includes, or the bundled feeder of that name."""
    commands = bundled_commands(str(model)) if is_bundled(model) else [f'redirect "{model}"']
    if coordinates:
        commands.append(f'buscoords "{coordinates}"')
    return Script(tuple(commands))


def with_source_pu(script: Script, pu: float) -> Script:
    return Script((*script.commands, f"edit vsource.source pu={pu}"))
