"""`gridloop.run` and `gridloop.replay`."""

import logging
import warnings
from collections.abc import Mapping
from pathlib import Path

from gridloop.results.run import Run
from gridloop.running.execution import execute
from gridloop.running.replaying import replay_record
from gridloop.scenario.project import load_project
from gridloop_feeders.base.errors import RunError

_log = logging.getLogger("gridloop")


def run(
    scenario: str | Path,
    out: str | Path,
    overrides: Mapping[str, object] | None = None,
    *,
    direct: bool = False,
    overwrite: bool = False,
) -> Run:
    """Run a scenario and write its record.

    Args:
        scenario: The scenario file.
        out: A new or empty folder for the record.
        overrides: Values by dotted key, as `--set` gives them. None removes a key.
        direct: Run plant and controller in this process, with no brokers. In lockstep the numbers
            are the same, and come many times sooner. Devices on MQTT need the brokers.
        overwrite: Replace an earlier record in `out`. Nothing else is ever replaced.

    Returns:
        The record. A missed expectation or a fault such as unsolved steps raises nothing: see
        `Run.passed`.

    Raises:
        InputError: For bad input, before anything runs.
        RunError: If the run could not go on.
    """
    project = load_project(scenario, overrides)
    for warning in project.warnings():
        warnings.warn(warning, stacklevel=2)
    return _finished(
        execute(
            project,
            Path(out),
            _log.warning,
            direct=direct,
            overwrite=overwrite,
            reach_equipment=True,
        )
    )


def replay(
    record: str | Path,
    out: str | Path,
    overrides: Mapping[str, object] | None = None,
    *,
    overwrite: bool = False,
) -> Run:
    """Repeat a run from its record alone, and return the new record.

    Args:
        record: The folder of a run that has ended.
        out: A new or empty folder for the new record.
        overrides: Values by dotted key. With any that changes the run, that scenario's controller
            runs, and meets the original's late setpoints, external devices and commands.
        overwrite: Replace an earlier record in `out`.
    """
    return _finished(
        replay_record(Path(record), Path(out), overrides or {}, _log.warning, overwrite)
    )


def _finished(result: Run) -> Run:
    """Raise what cut a run short, as a Python caller expects."""
    summary = result.summary
    if summary["status"] == "failed":
        raise RunError(summary["error"])
    if not result.ended_well:
        raise KeyboardInterrupt
    return result
