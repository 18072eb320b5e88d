"""`gridloop.sweep`: runs the cases that have no result yet, and writes the table and the plot."""

import logging
import os
import queue
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from gridloop.results.expectations import nearest_figure, read_expectations
from gridloop.scenario.read import read_document
from gridloop.studies.sweeps.case import CaseOutcome, CaseProcess
from gridloop.studies.sweeps.cluster import run_on_cluster
from gridloop.studies.sweeps.grid import SweepCase, joined, list_cases
from gridloop.studies.sweeps.plot import write_plot
from gridloop.studies.sweeps.results import RECORDS, TABLE_FIGURES, Sweep, label
from gridloop_federates.record.format import SUMMARY
from gridloop_federates.record.writer import write_json
from gridloop_feeders.base.errors import InputError, RunError, problem

OUTCOMES = "sweep-cases"  # a file for each completed case; it also marks the folder as a sweep's
_log = logging.getLogger("gridloop")


def sweep(
    scenario: str | Path,
    out: str | Path,
    vary: Mapping[str, Iterable[object]],
    overrides: Mapping[str, object] | None = None,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    keep_records: bool = False,
    timeout_s: float | None = None,
    figures: Sequence[str] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
    tell: Callable[[str], None] = _log.warning,
) -> Sweep:
    """Run a scenario for every combination of some keys' values.

    Args:
        scenario: The scenario file.
        out: Folder for the table, the plot and each case's outcome. Cases that it already holds
            are not run again.
        vary: The values to try, by dotted key.
        overrides: Values for every case, by dotted key.
        jobs: How many local cores to use; by default all.
        cluster: Address of a Dask scheduler, to use instead.
        keep_records: Keep each case's whole record.
        timeout_s: Wall time after which a case counts as failed.
        figures: Names of the summary's figures to plot.
        progress: Is called with the number of cases done, and of all cases.
        tell: Is called with each piece of news for the user.

    Returns:
        The results. A case that fails raises nothing: see `Sweep.failed`.

    Raises:
        InputError: If every case has bad input.
    """
    path, out = Path(scenario), Path(out).absolute()
    _check_options(jobs, cluster, timeout_s, figures)
    axes = {key: [v] if isinstance(v, str) else list(v) for key, v in vary.items()}
    cases = list_cases(path, axes, overrides or {})
    first = next(each for case in cases for each in case.scenarios.values())
    expectations = read_expectations(first.expect, path)
    title = str(read_document(path).get("name") or path)
    _claim(out)
    records = out / RECORDS if keep_records else None
    distinct = {case.key: case for case in cases if case.fault is None}
    known = {key: outcome for key in distinct if (outcome := _recall(out, key, records))}
    todo = [case for key, case in distinct.items() if key not in known]
    if known:
        tell(f"{len(known):,} of {len(distinct):,} cases are already in {out}.")
    if faulty := [case for case in cases if case.fault]:
        name = label(faulty[0].values, list(axes))
        tell(f"{len(faulty):,} of the cases cannot run, such as {name}:\n{faulty[0].fault}")

    def result() -> Sweep:
        found = [CaseOutcome.refused(c.fault) if c.fault else known.get(c.key) for c in cases]
        return Sweep(out, cases, found, expectations, figures)

    if cluster is not None and todo:
        ending = run_on_cluster(cluster, todo, path, records, timeout_s, tell)
    else:
        ending = _run_here(todo, path, records, timeout_s, jobs or _cores())
    try:
        try:
            progress(len(known), len(distinct))
            with closing(ending):
                for case, outcome in ending:
                    known[case.key] = outcome
                    if outcome.error is None:
                        write_json(
                            out / OUTCOMES / f"{case.key}.json", msgspec.to_builtins(outcome)
                        )
                    progress(len(known), len(distinct))
            if all(outcome.bad_input for outcome in known.values()):
                raise InputError(known.popitem()[1].error or "")
        finally:  # also after an interruption, with the cases so far
            if any(not outcome.bad_input for outcome in known.values()):
                result().write_table()
                write_plot(result(), title)
    except OSError as error:
        what = f"the sweep cannot write its files ({error.strerror or error})."
        remedy = "Free some disk space or close the file, and run the same sweep again."
        raise RunError(problem(error.filename or out, None, what, remedy)) from None
    return result()


def _check_options(
    jobs: int | None, cluster: str | None, timeout_s: float | None, figures: Sequence[str]
) -> None:
    if jobs is not None and (jobs < 1 or cluster is not None):
        what = "this is the number of local cores: at least 1, and not for a cluster."
        raise InputError(problem("--jobs", None, what, "Leave it out to use them all."))
    if timeout_s is not None and not 0 < timeout_s < 1e9:
        raise InputError(
            problem("--timeout", None, "this is no time limit.", "Give one like 10min.")
        )
    for figure in (figure for figure in figures if figure not in TABLE_FIGURES):
        remedy = nearest_figure(figure, TABLE_FIGURES)
        raise InputError(problem(f"--figure {figure}", None, "there is no such figure.", remedy))


def _claim(out: Path) -> None:
    try:
        if out.exists() and not (out / OUTCOMES).is_dir() and any(out.iterdir()):
            what = "this folder is not empty, and holds no sweep."
            raise InputError(problem(out, None, what, "Choose another with -o."))
        (out / OUTCOMES).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        what = f"a sweep cannot be written here ({error.strerror})."
        raise InputError(problem(out, None, what, "Choose another folder with -o.")) from None


def _recall(out: Path, key: str, records: Path | None) -> CaseOutcome | None:
    if records is None or (records / key / SUMMARY).exists():
        with suppress(OSError, ValueError):
            return msgspec.json.decode(
                (out / OUTCOMES / f"{key}.json").read_bytes(), type=CaseOutcome
            )
    return None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_here(
    cases: Sequence[SweepCase], path: Path, records: Path | None, timeout_s: float | None, jobs: int
) -> Generator[tuple[SweepCase, CaseOutcome], None, None]:
    processes = [CaseProcess() for _ in range(min(jobs, len(cases)))]
    idle: queue.SimpleQueue[CaseProcess] = queue.SimpleQueue()
    for process in processes:
        idle.put(process)

    def run(case: SweepCase) -> tuple[SweepCase, CaseOutcome]:
        process, record = idle.get(), records and records / case.key
        try:
            return case, process.run(joined(case.scenarios), str(path), record, timeout_s)
        finally:
            idle.put(process)

    with ThreadPoolExecutor(jobs) as pool:
        try:
            for future in as_completed([pool.submit(run, case) for case in cases]):
                yield future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for process in processes:
                process.close()
