"""Overhead conductors for invented feeders, with impedances from Carson's equations."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Phasors

_CROSSARM_M = np.array([0 + 8.8j, 0.76 + 8.8j, 2.13 + 8.8j, 1.22 + 7.6j])  # a, b, c, neutral
_EARTH_OHM_PER_KM = 0.0592  # at 60 Hz
_REACTANCE_OHM_PER_KM = 0.0754
_EARTH_RETURN_M = 850.0  # over soil of 100 Ω·m


@dataclass(frozen=True)
class Conductor:
    name: str
    ohm_per_km: float
    gmr_m: float
    amps: float

    def impedance_ohm_per_km(self, phases: int) -> Phasors:
        """Return the phase impedance matrix, with a grounded neutral of the same wire."""
        wires = _CROSSARM_M[[*range(phases), -1]]
        apart = np.abs(wires[:, None] - wires) + self.gmr_m * np.eye(len(wires))
        z = _EARTH_OHM_PER_KM + 1j * _REACTANCE_OHM_PER_KM * np.log(_EARTH_RETURN_M / apart)
        z += self.ohm_per_km * np.eye(len(wires))
        return z[:-1, :-1] - np.outer(z[:-1, -1], z[-1, :-1]) / z[-1, -1]

    def positive_sequence_ohm_per_km(self) -> complex:
        z = self.impedance_ohm_per_km(3)
        return complex(np.trace(z) / 3 - (z.sum() - np.trace(z)) / 6)

    def linecode(self, phases: int, transposed: bool = False) -> str:
        start = f"new linecode.{self.name}_{phases} nphases={phases} units=km"
        rating = f"normamps={self.amps:g} emergamps={1.3 * self.amps:g}"
        if transposed:
            z1 = self.positive_sequence_ohm_per_km()
            r, x = f"{z1.real:.5f}", f"{z1.imag:.5f}"
            return f"{start} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 {rating}"
        z = self.impedance_ohm_per_km(phases)
        r, x, c = (
            " | ".join(" ".join(f"{v:.5f}" for v in row[: i + 1]) for i, row in enumerate(part))
            for part in (z.real, z.imag, 8.0 * np.eye(phases))
        )
        return f"{start} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}] {rating}"


CONDUCTORS = (  # ACSR, smallest first
    Conductor("acsr_2", 1.050, 0.00127, 180),
    Conductor("acsr_1_0", 0.696, 0.00136, 230),
    Conductor("acsr_4_0", 0.368, 0.00248, 340),
    Conductor("acsr_336", 0.190, 0.00744, 530),
    Conductor("acsr_556", 0.116, 0.00954, 730),
)
