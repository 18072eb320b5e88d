"""Feeders that come with the product and are named instead of read from a file."""

from gridloop_feeders.bundled.sce import sce_model
from gridloop_feeders.opendss.coordinates import Places
from gridloop_feeders.synthetic.feeder import synthetic_model

NAMES = ("sce47", "sce56")


def is_bundled(name: object) -> bool:
    """Say whether `name` stands for a bundled or a generated feeder."""
    return str(name) in NAMES or is_synthetic(name)


def is_synthetic(name: object) -> bool:
    """Say whether `name` asks for an invented feeder, such as `synthetic:500:7`."""
    return str(name).partition(":")[0] in ("synthetic", "synthetic-balanced")


def bundled_model(name: str) -> tuple[list[str], Places]:
    """Return the OpenDSS commands and coordinates of the feeder with this name."""
    return synthetic_model(name) if is_synthetic(name) else sce_model(name)
