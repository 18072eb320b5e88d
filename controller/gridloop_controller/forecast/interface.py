"""What a planner asks of a forecast."""

from typing import Protocol

from gridloop_feeders.base.arrays import Vector


class Forecaster(Protocol):
    """Knows only what it was told before the run, and what it has observed since."""

    def observe(self, time_s: Vector, load_kw: Vector, solar_kw: Vector) -> None:
        """Learn from the feeder's total load and available solar power at these past times."""

    def load_kw(self, time_s: Vector) -> Vector:
        """Return the load, losses included, at these ascending future times."""

    def solar_kw(self, time_s: Vector) -> Vector:
        """Return the available solar power at these ascending future times."""
