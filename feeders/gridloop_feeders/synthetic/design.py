"""Plans an invented feeder as an engineer would: customers first, then phases, wires and spans."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Vector
from gridloop_feeders.synthetic.conductors import CONDUCTORS
from gridloop_feeders.synthetic.streets import Streets

KV = 12.47
POWER_FACTOR = 0.95
KVAR_PER_KW = float(np.tan(np.arccos(POWER_FACTOR)))
MAX_FEEDER_KW = 6000.0
MAX_SPAN_KM = 0.9
DESIGN_DROP_PU = 0.04  # along the primary at peak load, with no help from regulators
DESIGN_LOADING = 0.3  # of a conductor's rating: losses, not heat, decide its size
ALL_PHASES = 0


@dataclass(frozen=True, eq=False)
class FeederDesign:
    """Each array has an entry for each pole; a wire is the one from the pole's parent."""

    streets: Streets
    kw: Vector  # the customers at the pole
    commercial: Mask
    phase: Indices  # of the wire: 1, 2, 3 or ALL_PHASES
    tapped: Indices  # the phase that supplies the pole's homes
    conductor: Indices
    span_km: float  # length of one unit of `streets.xy`
    trunk: Indices  # the three-phase poles on the way to the lowest voltage
    drop_pu: Vector


def design_feeder(
    streets: Streets, customers: int, balanced: bool, rng: np.random.Generator
) -> FeederDesign:
    poles = len(streets.parent)
    is_end = np.bincount(streets.parent, minlength=poles) == 0
    served = np.argsort(rng.random(poles - 1) - is_end[1:])[:customers] + 1
    kw: Vector = np.zeros(poles)
    kw[served] = np.clip(rng.lognormal(np.log(16), 0.35, len(served)), 6, 36)
    three_phase = balanced | (streets.below(kw) > min(0.07 * kw.sum(), 150))
    commercial = three_phase & (kw > 0) & (rng.random(poles) < 0.15) & (not balanced)
    kw[commercial] *= 5
    kw = np.round(kw * min(1, MAX_FEEDER_KW / kw.sum()), 2)
    carried = streets.below(kw)
    phase, tapped = _spread_over_phases(streets, kw * ~commercial, three_phase)

    amps = carried / POWER_FACTOR / (KV * np.where(three_phase, np.sqrt(3), 1 / np.sqrt(3)))
    ratings = [DESIGN_LOADING * wire.amps for wire in CONDUCTORS]
    conductor = np.minimum(np.searchsorted(ratings, amps) + three_phase, len(CONDUCTORS) - 1)
    shared = np.array([wire.positive_sequence_ohm_per_km() for wire in CONDUCTORS])
    alone = np.array([3 * wire.impedance_ohm_per_km(1)[0, 0] for wire in CONDUCTORS])
    z = np.where(three_phase, shared[conductor], alone[conductor]) * streets.span
    drop = streets.along(carried * (z.real + KVAR_PER_KW * z.imag) / (1e3 * KV**2))
    span_km = min(DESIGN_DROP_PU / drop.max(), MAX_SPAN_KM)
    trunk = streets.path_to(int(np.argmax(drop * three_phase)))
    return FeederDesign(
        streets, kw, commercial, phase, tapped, conductor, span_km, trunk, drop * span_km
    )


def _spread_over_phases(
    streets: Streets, home_kw: Vector, three_phase: Mask
) -> tuple[Indices, Indices]:
    """Give each lateral, largest first, to the phase that is lightest on its way to the root."""
    parent = streets.parent
    starts = ~three_phase & three_phase[parent]
    size = np.where(starts, streets.below(home_kw), home_kw * three_phase)
    carried = np.zeros((len(parent), 3))
    tapped = np.ones(len(parent), np.intp)
    for pole in np.argsort(-size, kind="stable")[: np.count_nonzero(size)].tolist():
        path = streets.path_to(pole)
        lightest = int(carried[path].sum(axis=0).argmin())
        carried[path, lightest] += size[pole]
        tapped[pole] = lightest + 1
    for pole in np.flatnonzero(~three_phase & ~starts).tolist():
        tapped[pole] = tapped[parent[pole]]
    return np.where(three_phase, ALL_PHASES, tapped), tapped
