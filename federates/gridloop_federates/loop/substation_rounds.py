"""The coordinator's book of open reports, whatever carries them."""

from collections.abc import Collection, Iterator, Sequence

from gridloop_controller.base.interfaces import Guidance
from gridloop_controller.engine.substation_member import Report
from gridloop_controller.loads.settings import SubstationSettings
from gridloop_controller.loads.substation import Substation


class SubstationRounds:
    def __init__(self, settings: SubstationSettings, names: Sequence[str]) -> None:
        self._substation, self._interval_s = Substation(settings, names), settings.interval
        self.open: dict[str, Report] = {}

    def complete(self, present: Collection[str]) -> bool:
        """Return whether every feeder that is present waits for an answer."""
        return bool(self.open) and all(name in self.open for name in present)

    def settle(self) -> Iterator[tuple[str, int, Guidance | None]]:
        """Answer the reports of the earliest open round."""
        earliest = min(report.round for report in self.open.values())
        names = [name for name, report in self.open.items() if report.round == earliest]
        outlooks = {name: self.open.pop(name).outlook for name in names}
        guidance = self._substation.coordinate(outlooks, earliest * self._interval_s)
        for name in names:
            yield name, earliest, guidance.get(name)
