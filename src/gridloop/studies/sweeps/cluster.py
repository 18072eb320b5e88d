"""Runs cases on a Dask cluster. Each travels with its inputs, so workers need none of our files."""

import io
import re
import tempfile
import threading
import time
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from gridloop.scenario.build import build_case
from gridloop.scenario.bundle import write_bundle
from gridloop.scenario.check import read_scenario
from gridloop.studies.sweeps.case import CaseOutcome, CaseProcess
from gridloop.studies.sweeps.grid import SweepCase, joined
from gridloop_feeders.base.errors import InputError, RunError, problem

CONNECT_S = 10
_POLL_S = 0.1
_PER_THREAD = 2  # cases handed out ahead, so that no worker waits while the next is packed
_AGAIN = "The finished cases are kept: run the same sweep again to go on."
_on_worker = threading.local()


def run_on_cluster(
    address: str,
    cases: Sequence[SweepCase],
    path: Path,
    records: Path | None,
    timeout_s: float | None,
    tell: Callable[[str], None],
) -> Generator[tuple[SweepCase, CaseOutcome], None, None]:
    """Yield each case as it ends. Dask runs a case again if its worker dies."""
    with _connect(address) as client:
        waiting, running = deque(cases), dict[Any, SweepCase]()
        if not (threads := _threads(client, address)):
            tell(f"The cluster at {address} has no workers yet. Waiting for one.")
        while waiting or running:
            while waiting and len(running) < _PER_THREAD * max(threads, 1):
                case = waiting.popleft()
                try:
                    job = (
                        pack_parcel(case, path),
                        list(case.scenarios),
                        str(path),
                        version("gridloop"),
                    )
                except InputError as error:
                    yield case, CaseOutcome.refused(error)
                    continue
                with warnings.catch_warnings(action="ignore", category=UserWarning):  # of its size
                    future = client.submit(run_parcel, *job, bool(records), timeout_s, pure=False)
                running[future] = case
            time.sleep(_POLL_S)
            threads = _threads(client, address)
            for future in [future for future in running if future.done()]:
                case = running.pop(future)
                yield case, _collect(future, records and records / case.key)


def _connect(address: str) -> Any:
    if not re.fullmatch(r"((tcp|tls)://)?[\w.\[\]:-]+:\d{1,5}/?", address):
        remedy = "Give the Dask scheduler's, such as tcp://127.0.0.1:8786."
        raise InputError(problem("--cluster", None, "this is not an address.", remedy))
    try:
        from distributed import Client
    except ImportError:
        remedy = "Install it with: pip install 'gridloop[cluster]'"
        raise InputError(problem("--cluster", None, "this needs Dask.", remedy)) from None
    try:
        return Client(address.rstrip("/"), timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        remedy = "Check the address, and that `dask scheduler` is running there."
        raise RunError(f"No Dask scheduler answers at {address} ({error}).\n{remedy}") from None


def _threads(client: Any, address: str) -> int:
    with suppress(OSError, AttributeError, CancelledError):
        if client.status == "running":
            return int(sum(client.nthreads().values()))
    raise RunError(f"The Dask scheduler at {address} has gone.\n{_AGAIN}")


def _collect(future: Any, record: Path | None) -> CaseOutcome:
    outcome: CaseOutcome
    try:
        outcome, packed = future.result()
    except CancelledError:
        raise RunError(f"The Dask scheduler has cancelled the sweep.\n{_AGAIN}") from None
    except Exception as error:  # such as a case that outlasted several workers
        return CaseOutcome(error=f"On the cluster: {type(error).__name__}: {error}")
    if record is not None and packed:
        _unzip(packed, record)
    return outcome


def pack_parcel(case: SweepCase, path: Path) -> bytes:
    with tempfile.TemporaryDirectory(prefix="gridloop-") as scratch:
        for name, scenario in case.scenarios.items():
            write_bundle(build_case(scenario, path), Path(scratch, name))
        return _zip(Path(scratch))


def run_parcel(
    parcel: bytes, feeders: list[str], name: str, wanted: str, keep: bool, timeout_s: float | None
) -> tuple[CaseOutcome, bytes | None]:
    """Run one case on a worker. Return its outcome and, to keep, its zipped record."""
    if (found := version("gridloop")) != wanted:
        return CaseOutcome(error=f"The worker has gridloop {found}, and needs {wanted}."), None
    if not hasattr(_on_worker, "process"):
        _on_worker.process = CaseProcess()
    with tempfile.TemporaryDirectory(prefix="gridloop-") as scratch:
        inputs, record = Path(scratch, "inputs"), Path(scratch, "run")
        _unzip(parcel, inputs)
        document = joined(
            {each: read_scenario(inputs / each / "scenario.toml") for each in feeders}
        )
        outcome = _on_worker.process.run(document, name, record if keep else None, timeout_s)
        return outcome, _zip(record) if keep and outcome.summary else None


def _zip(folder: Path) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for file in folder.rglob("*"):
            archive.write(file, file.relative_to(folder))
    return buffer.getvalue()


def _unzip(packed: bytes, folder: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        archive.extractall(folder)
