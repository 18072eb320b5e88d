"""Which steps are logged to InfluxDB. A run and its backfill choose the same ones."""

from dataclasses import dataclass

from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.messages.layout import Layout

POINTS_PER_S = 2000  # of details, by the wall clock
LOCKSTEP_DETAILS_S = 300
_ROUND_S = (1, 2, 5, 10, 30, 60, 300, 900, 3600, 86400)


@dataclass(frozen=True)
class LogSchedule:
    """The steps between points. Steps that are multiples of these are logged."""

    feeder: int
    details: int

    @classmethod
    def of(cls, settings: InfluxSettings, layout: Layout, speed: float | str) -> "LogSchedule":
        details_s: float | None = settings.details_every
        if details_s is None:
            details_s = max(_affordable_s(settings, layout, speed), settings.every or 0)
        return cls(*(max(round(s / layout.step_s), 1) for s in (settings.every or 0, details_s)))

    def wants(self, step: int) -> bool:
        return step % self.feeder == 0 or step % self.details == 0


def _affordable_s(settings: InfluxSettings, layout: Layout, speed: float | str) -> float:
    """Return a round interval that a small server keeps up with: at most one a second."""
    if isinstance(speed, str):
        return LOCKSTEP_DETAILS_S
    kinds = (layout.served, layout.inverters.ids, layout.batteries.ids, set(layout.chargers.bus))
    points = sum(min(len(kind), settings.max_tag_values) for kind in kinds)
    least_s = speed * max(points / POINTS_PER_S, 1)
    return next((s for s in _ROUND_S if s >= least_s), least_s)
