"""The folders that a run writes to. Nothing of the user's is ever replaced."""

import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gridloop.results import multi_feeder
from gridloop.results.run import Run
from gridloop.scenario.bundle import write_bundle
from gridloop.scenario.project import Project
from gridloop.scenario.setup import Setup
from gridloop_federates.record import format as fmt
from gridloop_federates.state.folder import holding
from gridloop_feeders.base.errors import InputError, RunError, problem


@contextmanager
def record_folders(project: Project, out: Path, overwrite: bool) -> Iterator[dict[Setup, Path]]:
    """Yield each feeder's folder, with its inputs copied in. A run that never began leaves none."""
    _claim(project, out, overwrite)
    several = project.whole and bool(project.names)
    folders = {s: out / s.member if several and s.member else out for s in project.setups}
    try:
        try:
            for setup, folder in folders.items():
                write_bundle(setup.case, folder / fmt.INPUTS)
            if several:
                multi_feeder.write_members(out, project.names)
                (out / fmt.INPUTS).rmdir()
        except OSError as error:
            what = f"the inputs cannot be copied into the record ({error.strerror})."
            raise RunError(problem(out, None, what, "Free some disk space.")) from None
        yield folders
    finally:
        begun = [folder.name for folder in folders.values() if _has_begun(folder)]
        if not begun:
            for entry in out.iterdir():
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        elif len(begun) < len(folders):
            multi_feeder.write_members(out, begun)


@contextmanager
def state_folders(project: Project, roles: Collection[str]) -> Iterator[None]:
    """Keep any other run out of the state that these roles keep."""
    with ExitStack() as stack:
        for folder in filter(None, (setup.connections.state_folder for setup in project.setups)):
            for role in roles:
                stack.enter_context(holding(folder, role))
        yield


def _has_begun(folder: Path) -> bool:
    return (folder / fmt.PROGRESS).exists() or (folder / fmt.SUMMARY).exists()


def _claim(project: Project, out: Path, overwrite: bool) -> None:
    def refuse(what: str, remedy: str) -> InputError:
        return InputError(problem(out, None, what, remedy))

    is_record = (out / fmt.MANIFEST).is_file() or (out / multi_feeder.FEEDERS).is_file()
    try:
        if is_record and overwrite:
            if Run(out).summary["status"] == "running":
                raise refuse("a run is writing to this folder.", "Stop it, or choose another.")
            if project.setups[0].case.path.resolve().is_relative_to(out.resolve()):
                raise refuse("this run's own scenario is in there.", "Choose another folder.")
            shutil.rmtree(out)
        elif is_record:
            raise refuse("this folder holds a run.", "Choose another, or give --overwrite.")
        out.mkdir(parents=True, exist_ok=True)
        if any(out.iterdir()):
            raise refuse("this folder is not empty.", "Choose another with -o.")
        (out / fmt.INPUTS).mkdir()  # of two runs that claim one folder, one fails here
    except OSError as error:
        what = f"a record cannot be written here ({error.strerror})."
        raise refuse(what, "Choose another folder with -o.") from None
