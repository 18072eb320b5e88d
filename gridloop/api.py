"""`gridloop.run` and `gridloop.replay`."""

import logging
import warnings
from collections.abc import Mapping
from pathlib import Path

from gridloop.execution import execute
from gridloop.feeders.errors import RunError
from gridloop.prepare import load_project
from gridloop.replaying import replay_record
from gridloop.results import Run

_log = logging.getLogger("gridloop")


def run(
    scenario: str | Path,
    out: str | Path,
    overrides: Mapping[str, object] | None = None,
    *,
    direct: bool = False,
    overwrite: bool = False,
) -> Run:
    """Run a scenario and write its record to the folder `out`.

    `overrides` maps dotted keys to values, as `--set` does. Bad input raises `InputError` before
    anything runs, and a run that fails raises `RunError`. A missed expectation raises nothing:
    see `Run.passed`.
    """
    project = load_project(scenario, overrides)
    for warning in project.warnings():
        warnings.warn(warning, stacklevel=2)
    return _finished(execute(project, Path(out), _log.warning, direct=direct, overwrite=overwrite))


def replay(
    record: str | Path,
    out: str | Path,
    overrides: Mapping[str, object] | None = None,
    *,
    overwrite: bool = False,
) -> Run:
    """Repeat a run from its record. With `overrides`, ask what another controller would do."""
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
