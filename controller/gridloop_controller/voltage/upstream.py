"""Tells a sag or swell that comes from the grid above from a change on the feeder."""

import math
from typing import Literal

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.network import Source

_SUDDEN_PU = 0.04  # at the source: more than any cloud or tap step moves it
_PASSING_S = 5.0  # backup protection has cleared a fault by then; what lasts longer is supported

Upstream = Literal["usual", "passing", "over"]


class UpstreamWatch:
    """Vars that chase a sag are still there when it ends, and then overshoot.

    So a sudden change of the source's voltage is `passing`, and left alone, until it has lasted.
    If it then ends as suddenly, it is `over`, and all that was learnt from it is void.
    """

    def __init__(self, source: Source) -> None:
        self._nodes = source.nodes[source.nodes >= 0]
        self._usual_pu, self._before_pu = math.nan, source.pu
        self._since_s = math.inf

    def judge(self, time_s: float, voltage_pu: Vector) -> Upstream:
        if math.isnan(pu := float(np.add.reduce(voltage_pu[self._nodes])) / len(self._nodes)):
            return "usual"
        if not abs(pu - self._usual_pu) > _SUDDEN_PU:
            self._usual_pu, self._since_s = pu, math.inf
            return "usual"
        if abs(pu - self._before_pu) < _SUDDEN_PU / 2:
            self._usual_pu, self._before_pu, self._since_s = pu, math.nan, math.inf
            return "over"
        self._since_s = min(self._since_s, time_s)
        if time_s - self._since_s < _PASSING_S:
            return "passing"
        self._usual_pu, self._before_pu, self._since_s = pu, self._usual_pu, math.inf
        return "usual"
