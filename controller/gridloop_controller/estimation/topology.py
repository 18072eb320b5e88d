"""Tells when the switches no longer match the model, and which."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridloop_controller.base.interfaces import Status
from gridloop_controller.estimation.readings import MeterValues, mean_of
from gridloop_controller.estimation.tracker import StateTracker
from gridloop_feeders.base.arrays import Mask
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.model.network import GROUND
from gridloop_feeders.model.signals import Alarm, Measurement

Operated = frozenset[int]  # the elements whose state is the opposite of the model's

MIN_WINDOW_STEPS = 5
MAX_SAMPLES = 50  # a longer window is sampled
SWITCH_COST = 10.0  # twice the log of the odds against a switch having been operated
MARGIN = 4.0  # candidates closer than this cannot be told apart
MAX_WAIT_S = 6 * 3600.0
CHEAP_GAIN = 500_000  # up to this many meters times nodes, each candidate gets its own covariance
NODES_PER_S = 3000  # candidates tried at a step, times nodes, for each second of the step


def window_steps(settings: MeterSettings, grid: Grid) -> int:
    return max(math.ceil(settings.window / grid.timeline.step_s), MIN_WINDOW_STEPS)


class TopologyWatch:
    """Chooses the set of switches under which the mean readings of a window are most likely.

    Their covariance follows from the loads' (Low, Power System Analysis, 7.21), with a term for
    what the loads have in common. Candidates are tried only when the readings stop fitting.
    """

    def __init__(
        self, grid: Grid, settings: MeterSettings, seed: int, tracker: StateTracker | None = None
    ) -> None:
        self._elements = grid.network.elements
        self._switches = [i for i, element in enumerate(self._elements) if element.is_switch]
        self._tracker = tracker or StateTracker(grid, settings, seed)
        self._window = window_steps(settings, grid)
        self._stride = math.ceil(self._window / MAX_SAMPLES)
        self._tries = math.ceil(NODES_PER_S * grid.timeline.step_s / len(grid.network.node_bus))
        meters = len(self._tracker.readings.rows)
        self._gain_is_cheap = meters * len(grid.network.node_bus) < CHEAP_GAIN
        self._samples: list[MeterValues] = []
        self._search: Iterator[None] | None = None
        self._suspect = False
        # Where a search is slow, it waits for more misfit than sound readings have.
        self._accepted_cost = self._sound_cost = 0.0 if self._gain_is_cheap else meters / 2
        self._searched_s = self._wait_s = 0.0
        self._rivals: list[Operated] = []
        self.operated: Operated = frozenset()

    def step(self, measurement: Measurement) -> Measurement:
        """Take in one step's readings, and hand them on with the switches found to differ."""
        if self._switches and self._search is None and measurement.step % self._stride == 0:
            self._samples.append(self._tracker.readings.snapshot(measurement))
            if len(self._samples) * self._stride >= self._window:
                self._judge(mean_of(self._samples), measurement.time_s)
                self._samples = []
        for _ in range(self._tries):
            if self._search is None or next(self._search, True):
                self._search = None
                break
        if not self.operated or len(measurement.switched):  # a report is better than a guess
            return measurement
        return replace(measurement, switched=np.array(sorted(self.operated), float))

    def status(self) -> Status:
        if not self.operated:
            return Status()
        text = f"The switches no longer match the model: {self._describe(self.operated)}."
        if self._rivals:
            text += f" The readings also fit: {'; '.join(map(self._describe, self._rivals))}."
        key = "topology:" + "+".join(self._elements[i].name for i in sorted(self.operated))
        return Status((Alarm(key, text),))

    def _describe(self, operated: Operated) -> str:
        elements = [self._elements[i] for i in sorted(operated)]
        return " and ".join(f"{e.name} is {'open' if e.is_closed else 'closed'}" for e in elements)

    def _judge(self, mean: MeterValues, time_s: float) -> None:
        """Search on the window after the one that raised doubt, which may span the change."""
        cost = self._tracker.update(mean, time_s)[1].cost
        if self._suspect:
            self._search, self._suspect = self._compare(mean), False
            self._searched_s = time_s
            return
        unsettled = self.operated or cost > self._sound_cost + SWITCH_COST
        if cost > 1.5 * self._accepted_cost + SWITCH_COST:
            self._suspect, self._wait_s = True, 0.0
        elif unsettled and time_s - self._searched_s >= self._wait_s:
            self._suspect = True  # a verdict is checked again, at longer and longer intervals
            self._wait_s = min(8 * (time_s - self._searched_s), MAX_WAIT_S)
        self._accepted_cost = min(self._accepted_cost, (self._accepted_cost + cost) / 2)

    def _compare(self, mean: MeterValues) -> Iterator[None]:
        """Try each candidate, pausing after each so that no step takes long."""
        misfit: dict[Operated, float] = {}
        for operated in self._candidates():
            if operated not in misfit:
                own_gain = self._gain_is_cheap and operated != self.operated
                misfit[operated] = self._tracker.cost_with(self._closed(operated), mean, own_gain)
                yield None
        if self.operated and not self._gain_is_cheap:  # so that a return is never missed
            as_modelled = self._closed(frozenset())
            misfit[frozenset()] = self._tracker.cost_with(as_modelled, mean, own_gain=True)
        # Where even the best fits badly, the readings are worse than stated: ask for more proof.
        doubt = max(1.0, 2 * min(misfit.values()) / len(mean.values))
        score = {key: cost / doubt + SWITCH_COST * len(key) for key, cost in misfit.items()}
        best = min(score, key=score.__getitem__)
        is_better = score[best] < score[self.operated] - (MARGIN if best else 0)
        if is_better and self._tracker.rewire(self._closed(best), mean):
            self.operated = best
        alike = [key for key in score if key and score[key] < score[self.operated] + MARGIN]
        self._rivals = [key for key in sorted(alike, key=score.__getitem__) if key != self.operated]
        del self._rivals[3:]
        self._accepted_cost = min(misfit[self.operated], 1e6)

    def _candidates(self) -> Iterator[Operated]:
        """The present set, the model's, one switch away from either, and each transfer of load."""
        yield from (self.operated, frozenset())
        closed = self._closed(self.operated)
        ties = [i for i in self._switches if not closed[i]]
        for switch in self._switches:
            yield frozenset({switch})
            yield self.operated ^ {switch}
            if closed[switch] and ties:
                supplied = self._tracker.model.supplied(self._closed(self.operated ^ {switch}))
                for tie in ties:
                    nodes = self._elements[tie].nodes
                    if len(set(supplied[nodes[nodes != GROUND]].tolist())) == 2:
                        yield self.operated ^ {switch, tie}

    def _closed(self, operated: Operated) -> Mask:
        closed = self._tracker.model.as_modelled.closed.copy()
        closed[np.fromiter(operated, np.intp)] ^= True
        return closed
