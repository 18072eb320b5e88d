"""A scenario with all of its files read and checked."""

from dataclasses import dataclass
from pathlib import Path

from gridloop.scenario.schema import Scenario
from gridloop_controller.base.interfaces import Foresight
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.plant.truth import World


@dataclass(frozen=True, eq=False)
class Case:
    path: Path  # the scenario file
    scenario: Scenario
    world: World
    foresight: Foresight
    notes: tuple[str, ...] = ()  # what was assumed, filled or skipped while reading
    synthetic: tuple[str, ...] = ()  # which inputs are invented: "feeder", "load", "solar", "ev"
    own_model: tuple[Script, Grid] | None = None  # of `control.model`
    run_by_model: frozenset[str] = frozenset()  # ids of the devices that follow the model's rules
