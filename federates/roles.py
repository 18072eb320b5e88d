"""What each child process of a run does. HELICS is imported only once inside the child."""

from collections.abc import Sequence
from pathlib import Path

from gridloop.controller.loads.settings import SubstationSettings
from gridloop.federates.child import Parent
from gridloop.federates.station import StationSpec
from gridloop.federates.wiring import ControllerSpec, Wiring


def feeder(spec: StationSpec, folder: Path, wiring: Wiring, parent: Parent) -> None:
    from gridloop.federates.feeder_federate import serve

    serve(spec, folder, wiring, parent)


def controller(spec: ControllerSpec, folder: Path, wiring: Wiring, parent: Parent) -> None:
    from gridloop.federates.controller_federate import serve

    serve(spec, folder, wiring, parent)


def coordinator(
    settings: SubstationSettings,
    names: Sequence[str],
    waits_s: tuple[float, float],
    address: str | None,
    parent: Parent,
) -> None:
    from gridloop.federates.substation_federate import Coordinator

    Coordinator(settings, names, *waits_s).serve(address, parent)
