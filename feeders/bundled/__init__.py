"""Feeders that come with the product and are named instead of read from a file."""

from gridloop.feeders.bundled.sce import sce_commands

NAMES = ("sce47", "sce56")


def is_bundled(name: object) -> bool:
    """Say whether `name` stands for a bundled or a generated feeder."""
    return str(name) in NAMES or is_synthetic(name)


def is_synthetic(name: object) -> bool:
    """Say whether `name` asks for an invented feeder, such as `synthetic:500:7`."""
    return str(name).partition(":")[0] in ("synthetic", "synthetic-balanced")


def bundled_commands(name: str) -> list[str]:
    """Return the OpenDSS commands of the feeder with this name."""
    return sce_commands(name)
