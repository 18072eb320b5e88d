"""Reads the model that a scenario names: a master file, or a bundled or generated feeder."""

from pathlib import Path

from gridloop_feeders.bundled import bundled_model, is_bundled
from gridloop_feeders.opendss.reader import Reader
from gridloop_feeders.opendss.script import Script


def read_model(model: str | Path, coordinates: Path | None = None) -> Script:
    """Read a master file and all that it includes, or the bundled feeder of that name."""
    reader = Reader(Path(model))
    if is_bundled(model):
        reader.commands, reader.places = bundled_model(str(model))
    else:
        reader.read(Path(model))
    if coordinates:
        reader.read_coordinates(Path(coordinates))
    return Script(
        commands=tuple(reader.commands),
        places=reader.places,
        name=str(model),
        origins=tuple(reader.origins),
        notes=reader.notes(),
        dropped=tuple(sorted(reader.dropped)),
        monitors=tuple(reader.monitors),
        mode=reader.mode,
    )
