"""One federate at a time, for federations that span tools or hosts."""

import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from gridloop.results.run import Run
from gridloop.running.execution import execute
from gridloop.running.folders import state_folders
from gridloop.running.launcher import check_broker, launch, start_coordinator
from gridloop.running.supervision import BROKER_START_S
from gridloop.scenario.project import Project, load_project
from gridloop_feeders.base.errors import InputError, Problems, RunError, problem

Tell = Callable[[str], None]


def load_member(path: Path, overrides: Mapping[str, object], feeder: str | None) -> Project:
    project = load_project(path, overrides, [feeder] if feeder else None)
    problems, helics = Problems(), project.setups[0].connections.helics
    if project.names and feeder is None:
        problems.add(path, None, "it has several feeders.", "Choose one with --feeder.")
    if helics.broker is None:
        remedy = "Give --broker HOST:PORT, or set helics.broker."
        problems.add(path, None, "there is no HELICS broker to join.", remedy)
    if project.mqtt.url is None and helics.plant == "gridloop":
        what = "federates that start apart need an MQTT broker in common."
        problems.add(path, "mqtt.url", what, "Start one, such as Mosquitto, and set mqtt.url.")
    problems.raise_any()
    return project


def serve_feeder(project: Project, out: Path | None, overwrite: bool, tell: Tell) -> Run:
    if out is None:
        raise InputError("The feeder writes the run's record.\nGive its folder with -o RUN.")
    return execute(project, out, tell, overwrite=overwrite, parts=["feeder"], reach_equipment=True)


def serve_controller(project: Project, out: Path | None, tell: Tell) -> None:
    check_broker(project.mqtt, "controller")
    with (
        state_folders(project, ["controller"]),
        tempfile.TemporaryDirectory(prefix="gridloop-") as scratch,
    ):
        folders = {project.setups[0]: out or Path(scratch)}
        for failure in launch(project, folders, tell, parts=["controller"]):
            raise RunError(failure)


def serve_substation(path: Path, overrides: Mapping[str, object], tell: Tell) -> None:
    project = load_project(path, overrides, only=[])
    if not project.coordinated or project.scenario.helics.substation is None:
        remedy = "It needs [[feeders]], [substation], and helics.substation or --broker."
        raise InputError(problem(path, None, "there is no coordinator to run.", remedy))
    process = start_coordinator(project)
    try:
        with suppress(KeyboardInterrupt):
            address = process.take("address", BROKER_START_S)
            tell(f"Waiting at {address} for {', '.join(project.names)}.")
            while process.status is None:
                time.sleep(0.1)
            if process.status != 0:
                raise RunError(process.obituary())
    finally:
        process.stop()
