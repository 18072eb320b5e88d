"""`gridloop.run`."""

import warnings
from collections.abc import Mapping
from pathlib import Path

from gridloop.execution import execute
from gridloop.feeders.errors import RunError
from gridloop.prepare import load_setup
from gridloop.results import Run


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
    setup = load_setup(scenario, overrides)
    if setup.certificate is not None and not setup.certificate.stable:
        warnings.warn(setup.certificate.describe(), stacklevel=2)
    return finished(execute(setup, Path(out), direct=direct, overwrite=overwrite))


def finished(result: Run) -> Run:
    """Raise what cut a run short, as a Python caller expects."""
    summary = result.summary
    if summary["status"] == "failed":
        raise RunError(summary["error"])
    if summary["status"] == "stopped" and result.record.layout.steps is not None:
        raise KeyboardInterrupt
    return result
