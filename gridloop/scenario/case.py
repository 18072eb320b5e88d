"""A scenario with all of its files read and checked."""

from dataclasses import dataclass
from pathlib import Path

from gridloop.controller.interfaces import Foresight
from gridloop.feeders.world import World
from gridloop.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class Case:
    path: Path  # the scenario file
    scenario: Scenario
    world: World
    foresight: Foresight
    notes: tuple[str, ...] = ()  # what was assumed, filled or skipped while reading
    synthetic: tuple[str, ...] = ()  # which inputs are invented: "feeder", "load", "solar", "ev"
