"""The classes of OpenDSS that act by themselves, and ways to keep them from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DEVICES = ("PVSystem", "Storage")
DEVICE_CONTROLS = ("InvControl", "ExpControl", "StorageController")
PROTECTION = ("Fuse", "Recloser", "Relay")
CONTROLS = ("RegControl", "CapControl", "GenDispatcher", *DEVICE_CONTROLS, *PROTECTION)


def enabled(collection: Any) -> list[Any]:
    return [member for member in collection if member.Enabled]


def disable(dss: Any, *classes: str) -> list[Any]:
    """Take every element of these classes out of the circuit, and return them."""
    members = [member for kind in classes for member in getattr(dss, kind) if member.Enabled]
    for member in members:
        member.Enabled = False
    return members


@contextmanager
def controls_held(dss: Any, classes: tuple[str, ...] = PROTECTION) -> Iterator[None]:
    """Keep these controls from acting meanwhile, and from closing what the model has opened.

    OpenDSS returns each enabled control to its normal state whenever the mode is set.
    """
    names = switch_off(dss, [m for kind in classes for m in enabled(getattr(dss, kind))])
    try:
        yield
    finally:
        if names:
            dss.Command("var")  # any command clears the engine's abort flag
        for name in names:
            dss.EnableElement(name)


def switch_off(dss: Any, controls: list[Any]) -> list[str]:
    """Disable controls without editing them, which would return their switches to normal."""
    names = [control.FullName() for control in controls]
    for name in names:
        dss.DisableElement(name)
    return names
