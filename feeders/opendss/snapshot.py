"""One moment of the plant, in which a dispatch is tried with the taps held still."""

import numpy as np

from gridloop.feeders.arrays import Indices
from gridloop.feeders.opendss.circuit import Circuit


class Snapshot(Circuit):
    def hold(self, capacitors_out: Indices) -> None:
        """Stop the controls where they are, and take these capacitors out of service."""
        self._dss("set controlmode=off")
        for index in capacitors_out:
            capacitor = self._capacitors[index]
            capacitor.States = np.zeros(capacitor.NumSteps, dtype=np.int32)

    def loss_kw(self) -> float:
        """Return what the lines, transformers and shunts lose, as OpenDSS adds it up."""
        return float(np.sum(self._dss.PDElement.Losses()).real) / 1e3
