"""Takes a scenario file through every stage: read, check, build, set up."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridloop.scenario.build import build_case
from gridloop.scenario.check import parse_scenario
from gridloop.scenario.equipment import paced
from gridloop.scenario.members import member_documents
from gridloop.scenario.read import apply_overrides, read_document
from gridloop.scenario.schema import Scenario
from gridloop.scenario.setup import Setup, set_up
from gridloop.scenario.start_time import settle_start
from gridloop_federates.settings import MqttSettings
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import did_you_mean


@dataclass(frozen=True, eq=False)
class Project:
    """A scenario file: its one feeder, or those of its `[[feeders]]` that run on this host."""

    scenario: Scenario  # of the first feeder; `time`, `mqtt` and `substation` are common to all
    setups: list[Setup]
    names: list[str]  # of all its feeders; none when it has just `[feeder]`
    whole: bool = True

    @property
    def mqtt(self) -> MqttSettings:
        return self.scenario.mqtt

    @property
    def coordinated(self) -> bool:
        return bool(self.names) and self.scenario.substation is not None

    @property
    def steps(self) -> int | None:
        return self.setups[0].feeder.manifest.layout.steps

    def warnings(self) -> list[str]:
        certificates = [setup.certificate for setup in self.setups]
        return [c.describe() for c in certificates if c is not None and not c.stable]


def load_project(
    path: str | Path,
    overrides: Mapping[str, object] | None = None,
    only: Sequence[str] | None = None,
) -> Project:
    """Read a scenario and its files; with `only`, the files of just those feeders."""
    path = Path(path)
    document = apply_overrides(read_document(path), overrides)
    settle_start(document)  # once, so that "now" is the same for every feeder
    documents = member_documents(document, path) if "feeders" in document else {}
    for name in set(only or ()).difference(documents):
        remedy = did_you_mean(name, list(documents), "Give the name of one of its [[feeders]].")
        raise InputError(problem(path, None, f"it has no feeder {name!r}.", remedy))
    if not documents:
        scenario = paced(parse_scenario(document, path))
        return Project(scenario, [set_up(build_case(scenario, path))], [])
    scenarios, setups, found = [], [], {}
    _share_the_pace(documents, path)
    for name, member in documents.items():
        try:
            scenarios.append(parse_scenario(member, path))
            if only is None or name in only:
                setups.append(set_up(build_case(scenarios[-1], path), name))
        except InputError as error:
            found.update({text: f"[{name}] {text}" for text in error.problems if text not in found})
    if found:
        raise InputError(*found.values())
    return Project(scenarios[0], setups, list(documents), whole=only is None)


def _share_the_pace(documents: Mapping[str, dict[str, Any]], path: Path) -> None:
    """If one feeder must keep to the wall clock, so must all."""
    with suppress(InputError):  # reported with the rest
        scenarios = [parse_scenario(member, path) for member in documents.values()]
        if any(paced(scenario) is not scenario for scenario in scenarios):
            for member in documents.values():
                member["time"] = member["time"] | {"speed": 1}


def load_setup(path: str | Path, overrides: Mapping[str, object] | None = None) -> Setup:
    """Read a scenario that has one feeder."""
    project = load_project(path, overrides)
    if project.names:
        raise InputError(problem(path, None, "it has several feeders.", "Give a scenario of one."))
    return project.setups[0]
