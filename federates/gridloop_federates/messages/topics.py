"""The MQTT topics of one loop."""

from dataclasses import dataclass
from urllib.parse import quote


def level(name: str) -> str:
    """Make a user's name into one topic level: `/`, `+`, `#` and the like are percent-encoded."""
    return quote(name, safe="")


def carries_events(topic: str) -> bool:
    """Return whether every message on this topic counts, rather than only the newest."""
    return topic.endswith(("/session", "/command", "/reply"))


@dataclass(frozen=True)
class Topics:
    prefix: str

    @property
    def setpoints(self) -> str:
        return f"{self.prefix}/setpoints"

    @property
    def journal(self) -> str:
        return f"{self.prefix}/journal"

    @property
    def rejoin(self) -> str:
        return f"{self.prefix}/rejoin"

    @property
    def layout(self) -> str:
        return f"{self.prefix}/layout"

    @property
    def state(self) -> str:
        return f"{self.prefix}/state"

    @property
    def health(self) -> str:
        return f"{self.prefix}/health"

    @property
    def command(self) -> str:
        return f"{self.prefix}/command"

    @property
    def reply(self) -> str:
        return f"{self.prefix}/reply"

    def device(self, name: str, what: str) -> str:
        """`what` is `setpoint`, `terminal`, `report` or `session`."""
        return f"{self.prefix}/device/{level(name)}/{what}"

    def any_device(self, what: str) -> str:
        return f"{self.prefix}/device/+/{what}"
