"""One moment of the plant, in which a dispatch is tried with the taps held still."""

from gridloop.feeders.arrays import Indices
from gridloop.feeders.opendss.circuit import Circuit


class Snapshot(Circuit):
    def hold(self, capacitors_out: Indices) -> None:
        """Stop the controls where they are, and take these capacitors out of service."""
        self._dss("set controlmode=off")
        for index in capacitors_out:
            self._capacitors[index].Open(1, 0)

    def loss_kw(self) -> float:
        """Return what the lines, transformers and shunts lose, as OpenDSS adds it up."""
        return sum(part.Losses().real for part in self._dss.PDElement if part.Enabled) / 1e3
