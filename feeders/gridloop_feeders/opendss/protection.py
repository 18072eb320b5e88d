"""The model's fuses, reclosers and relays."""

import re
from dataclasses import dataclass
from typing import Any

from gridloop_feeders.opendss.controls import PROTECTION, enabled

_LOGGED = re.compile(r"Element=(\S+), Action=(.*)")


@dataclass(frozen=True)
class Operation:
    """A protective device has opened or closed some phases of the element that it switches."""

    device: str  # with its class, in lower case, like `element`
    element: str
    open_phases: tuple[int, ...]  # afterwards
    text: str


def protective_devices(dss: Any) -> list[Any]:
    return [device for kind in PROTECTION for device in enabled(getattr(dss, kind))]


def open_phases(element: Any) -> tuple[int, ...]:
    """Return the phases, counted from 1, that are open at any terminal of an element."""
    terminals = [t + 1 for t in range(element.NumTerminals()) if element.IsOpen(t + 1, 0)]
    phases = range(1, element.NumPhases() + 1) if terminals else ()
    return tuple(phase for phase in phases if any(element.IsOpen(t, phase) for t in terminals))


class ProtectionWatch:
    """Tells what has operated from the switched elements, and by which device from the log."""

    def __init__(self, dss: Any) -> None:
        self._dss, self._lines_read = dss, len(dss.Solution.EventLog)
        self.elements: dict[str, Any] = {}
        self._devices: dict[str, list[str]] = {}
        for device in protective_devices(dss):
            if (element := device.SwitchedObj) is not None:
                name = element.FullName().lower()
                self.elements[name] = element
                self._devices.setdefault(name, []).append(device.FullName().lower())
        self._open = {name: open_phases(element) for name, element in self.elements.items()}

    def accept(self, name: str) -> None:
        """Take in that something other than protection has operated this element."""
        if name in self.elements:
            self._open[name] = open_phases(self.elements[name])

    def operations(self) -> list[Operation]:
        """Return what has operated since the last call."""
        now = {name: open_phases(element) for name, element in self.elements.items()}
        before, self._open = self._open, now
        if now == before:
            return []
        log = self._dss.Solution.EventLog
        found = (_LOGGED.search(line) for line in log[self._lines_read :])
        actions = {match[1].lower(): match[2].lower() for match in found if match}
        self._lines_read = len(log)
        return [
            self._operation(device, name, before[name], actions.get(device, ""))
            for name in now
            if now[name] != before[name]
            for device in self._responsible(name, actions)
        ]

    def _responsible(self, element: str, actions: dict[str, str]) -> list[str]:
        """Fuses and reclosers always log what they do, but a relay only if it is asked to."""
        devices = self._devices[element]
        logged = [device for device in devices if device in actions]
        return logged or [device for device in devices if device.startswith("relay.")] or devices

    def _operation(self, device: str, name: str, before: tuple[int, ...], action: str) -> Operation:
        after = self._open[name]
        opened = [str(phase) for phase in after if phase not in before]
        if not opened:
            return Operation(device, name, after, f"{device} closed {name}")
        verb = "blew, and opened" if device.startswith("fuse.") else "opened"
        whole = len(opened) == self.elements[name].NumPhases()
        part = "" if whole else f"phase {' and '.join(opened)} of "
        locked = ", and locked out" * ("locked out" in action)
        return Operation(device, name, after, f"{device} {verb} {part}{name}{locked}")
