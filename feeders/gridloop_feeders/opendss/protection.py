"""The model's fuses, reclosers and relays."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

PROTECTION = ("Fuse", "Recloser", "Relay")


def protective_devices(dss: Any) -> list[Any]:
    return [device for kind in PROTECTION for device in getattr(dss, kind) if device.Enabled]


@contextmanager
def protection_held(dss: Any) -> Iterator[None]:
    """Keep the protection from operating meanwhile, and from closing what the model has opened.

    OpenDSS returns each enabled control to its normal state whenever the mode is set.
    """
    names = [device.FullName() for device in protective_devices(dss)]
    for name in names:
        dss.DisableElement(name)
    try:
        yield
    finally:
        if names:
            dss.Command("var")  # any command clears the engine's abort flag
        for name in names:
            dss.EnableElement(name)


def open_phases(element: Any) -> tuple[int, ...]:
    """Return the phases, counted from 1, that are open at any terminal of a line or transformer."""
    terminals = [t + 1 for t in range(element.NumTerminals()) if element.IsOpen(t + 1, 0)]
    phases = range(1, element.NumPhases() + 1) if terminals else ()
    return tuple(phase for phase in phases if any(element.IsOpen(t, phase) for t in terminals))
