"""Carries out a prepared run, through brokers or directly, and judges the result."""

from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from gridloop.results import multi_feeder
from gridloop.results.expectations import write_junit
from gridloop.results.run import JUNIT, VERDICTS, Run
from gridloop.running.folders import record_folders, state_folders
from gridloop.running.launcher import ConsoleOptions, check_broker, launch
from gridloop.running.supervision import BOTH
from gridloop.scenario.project import Project
from gridloop.scenario.setup import Setup
from gridloop_federates.loop.direct import LocalSubstation, direct_loop
from gridloop_federates.loop.stepping import run_steps
from gridloop_federates.loop.substation_rounds import SubstationRounds
from gridloop_federates.record import format as fmt
from gridloop_federates.record.writer import write_json
from gridloop_feeders.base.errors import InputError, Problems, RunError, problem


def execute(
    project: Project,
    out: Path,
    tell: Callable[[str], None],
    *,
    direct: bool = False,
    overwrite: bool = False,
    console: ConsoleOptions | None = None,
    parts: Collection[str] = BOTH,
    reach_equipment: bool = False,
) -> Run:
    """Run, and return the record. `tell` is given each piece of news for the user.

    Only a caller that means to, with `reach_equipment`, may run a scenario that has equipment.
    """
    for setup in () if reach_equipment else project.setups:
        if setup.connections.equipment is not None:
            what = "a study would repeat its runs on real equipment."
            remedy = "Use `gridloop run`, or leave out [[equipment]], [[emulate]] and feeder.plant."
            raise InputError(problem(setup.case.path, None, what, remedy))
        if setup.connections.state_folder is not None:
            what = "each run of a study would go on from the one before."
            raise InputError(problem(setup.case.path, "`state`", what, "Set state.keep = false."))
    _check_way_of_running(project, direct, console)
    for role in () if direct else parts:
        check_broker(project.mqtt, role)
    with state_folders(project, parts), record_folders(project, out, overwrite) as folders:
        if direct:
            _run_here(project, folders, tell)
        else:
            launch(project, folders, tell, console, parts)
    if not any(out.iterdir()):
        raise KeyboardInterrupt  # before the first step
    return conclude(out)


def conclude(out: Path) -> Run:
    """Write the totals of several feeders, and the verdicts for other programs to read."""
    run = Run(out)
    verdicts = run.verdicts
    with suppress(OSError):  # on a full disk, which has already failed the run
        if run.feeders:
            write_json(out / fmt.SUMMARY, multi_feeder.total_summary(run.records))
        if verdicts:
            write_json(out / VERDICTS, [asdict(verdict) for verdict in verdicts])
            name = out.name if run.feeders else run.record.layout.name
            write_junit(out / JUNIT, name, verdicts, run.summary.get("wall_s", 0))
    return run


def _check_way_of_running(project: Project, direct: bool, console: ConsoleOptions | None) -> None:
    problems = Problems()
    if direct and console is not None:
        raise InputError("--console needs the MQTT broker, which --direct leaves out.\nDrop one.")
    for setup in project.setups:
        path, helics = setup.case.path, setup.case.scenario.helics
        if helics.plant == "external":
            remedy = "Start the controller alone: gridloop federate controller SCENARIO."
            problems.add(path, "helics.plant", "the plant is another tool's.", remedy)
        if direct and (setup.connections.has_outsiders or helics.broker):
            what = "devices and meters on MQTT, and other federates, need the brokers."
            problems.add(path, None, what, "Run it without --direct.")
    apart = project.coordinated and not project.whole
    if apart and (direct or project.scenario.helics.substation is None):
        what = "one feeder alone must reach the substation coordinator through HELICS."
        remedy = "Set it to where `gridloop federate substation` listens, and drop --direct."
        problems.add(path, "helics.substation", what, remedy)
    problems.raise_any()


def _run_here(project: Project, folders: Mapping[Setup, Path], tell: Callable[[str], None]) -> None:
    scenario, substation = project.scenario, None
    if scenario.substation is not None and project.coordinated:
        substation = LocalSubstation(SubstationRounds(scenario.substation, project.names))
    with ExitStack() as outcome, threadpool_limits(1), ExitStack() as stack:
        loops = [
            stack.enter_context(
                direct_loop(
                    setup.feeder,
                    setup.controller,
                    folder,
                    tell,
                    substation=substation.line(setup.member or "") if substation else None,
                    paced=scenario.time.speed != "max",
                    state_folder=setup.connections.state_folder,
                )
            )
            for setup, folder in folders.items()
        ]
        outcome.enter_context(suppress(KeyboardInterrupt, RunError))  # the records now say so
        for loop, setup in zip(loops, folders, strict=True):
            loop.feeder.take_up_state(setup.connections, tell)
            loop.feeder.reach_equipment(setup.connections)
        run_steps(loops, substation.settle if substation else lambda: None)
