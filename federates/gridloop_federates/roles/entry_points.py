"""What each child process of a run does. HELICS is imported only once inside the child."""

from collections.abc import Sequence
from pathlib import Path

from gridloop_controller.loads.settings import SubstationSettings
from gridloop_federates.loop.feeder_loop import FeederSpec
from gridloop_federates.loop.specs import Connections, ControllerSpec
from gridloop_federates.processes.child import Parent


def feeder(spec: FeederSpec, folder: Path, connections: Connections, parent: Parent) -> None:
    from gridloop_federates.roles.feeder import serve

    serve(spec, folder, connections, parent)


def controller(
    spec: ControllerSpec, folder: Path, connections: Connections, parent: Parent
) -> None:
    from gridloop_federates.roles.controller import serve

    serve(spec, folder, connections, parent)


def coordinator(
    settings: SubstationSettings,
    names: Sequence[str],
    waits_s: tuple[float, float],
    address: str | None,
    parent: Parent,
) -> None:
    from gridloop_federates.roles.substation import Coordinator

    Coordinator(settings, names, *waits_s).serve(address, parent)
