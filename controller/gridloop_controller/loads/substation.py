"""Coordination of several feeders that tell each other only their planned totals.

It is Gan's Algorithm 1 with feeders as the loads. Each is asked to stay near its last plan and to
take on a share of what is uneven in the total. The shares sum to 1, so feeders that replan at the
same moment do not overshoot.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gridloop_controller.base.interfaces import Guidance, Outlook, slot_values
from gridloop_controller.loads.settings import SubstationSettings
from gridloop_feeders.base.arrays import Matrix, Vector

_LIFETIME = 3  # intervals for which guidance holds
_NEAR = 0.95  # of the limit


class Substation:
    def __init__(self, settings: SubstationSettings, names: Sequence[str]) -> None:
        self._settings, self._names = settings, tuple(names)
        self._known: dict[str, Outlook] = {}
        self._given: dict[str, Guidance] = {}
        self._crowded_until_s = -np.inf

    def coordinate(
        self, outlooks: Mapping[str, Outlook | None], time_s: float
    ) -> dict[str, Guidance]:
        """Return guidance for the feeders that reported. A silent one counts as last planned."""
        heard = {name: seen for name in self._names if (seen := outlooks.get(name)) is not None}
        if not heard:
            return {}
        self._known |= heard
        longest = max((each.time_s for each in heard.values()), key=lambda times: times[-1])
        times = longest[max(int(longest.searchsorted(time_s, "right")) - 1, 0) :]
        total = np.sum(
            [slot_values(o.time_s, o.plan_kw, times) for o in self._known.values()], axis=0
        )
        plan = np.array([slot_values(o.time_s, o.plan_kw, times) for o in heard.values()])
        added = plan - np.array(
            [slot_values(o.time_s, o.forecast_kw, times) for o in heard.values()]
        )
        share = _shares(np.abs(added).sum(axis=1, keepdims=True))

        offset = share * total - plan
        limits: Sequence[Vector | None] = [None] * len(heard)
        if (limit := self._settings.limit_kw) is not None:
            # What is spare goes mostly to feeders that use all they have; cuts follow the draw.
            held = np.array([self._limit_kw(name, times) for name in heard])
            claim = _shares(share + 10 * ((added > 0) & (plan > held - 0.01 * added)))
            spare = limit - total
            limits = list(plan + spare * np.where(spare > 0, claim, _shares(np.maximum(added, 0))))
            crowded_s = times[total > _NEAR * limit].max(initial=-np.inf)
            self._crowded_until_s = max(self._crowded_until_s, crowded_s)
        if self._settings.objective == "limit" and times[0] > self._crowded_until_s:
            offset[:] = 0
        expires_s = time_s + _LIFETIME * self._settings.interval
        self._given = {
            name: Guidance(times, offset[row], limits[row], expires_s)
            for row, name in enumerate(heard)
        }
        return dict(self._given)

    def _limit_kw(self, name: str, time_s: Vector) -> Vector:
        given = self._given.get(name)
        return np.full(len(time_s), np.inf) if given is None else given.limit_at(time_s)


def _shares(amounts: Matrix) -> Matrix:
    """Return shares down each column in proportion to `amounts`, leaving nobody with none."""
    padded = amounts + 0.01 * amounts.mean(axis=0) + 1e-9
    return padded / padded.sum(axis=0)
