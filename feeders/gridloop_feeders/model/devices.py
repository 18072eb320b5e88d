"""Inverters, batteries and charging sessions, as arrays. `site` indexes `Grid.sites`."""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector


@dataclass(frozen=True, eq=False)
class _Devices:
    ids: tuple[str, ...]
    site: Indices

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def none(cls) -> Self:
        rest = {item.name: np.zeros(0) for item in fields(cls)[2:]}
        return cls((), np.zeros(0, dtype=np.intp), **rest)


@dataclass(frozen=True, eq=False)
class Inverters(_Devices):
    kw: Vector  # output when the solar trace is 1
    kva: Vector
    # Limits within the kVA circle, which are `kva` itself where none is given.
    max_kw: Vector = field(default_factory=lambda: np.zeros(0))
    max_absorbed_kvar: Vector = field(default_factory=lambda: np.zeros(0))
    max_supplied_kvar: Vector = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        for name in ("max_kw", "max_absorbed_kvar", "max_supplied_kvar"):
            given = getattr(self, name)
            limit = np.clip(given, 0, self.kva) if len(given) else np.array(self.kva, float)
            object.__setattr__(self, name, limit)

    @property
    def rated_kw(self) -> Vector:
        """What each produces in full sun."""
        return np.minimum(self.kw, self.max_kw)

    def possible_kvar(self, kvar: Vector) -> Vector:
        """Clamp each inverter's vars, positive when absorbed, to its limits."""
        return np.minimum(np.maximum(kvar, -self.max_supplied_kvar), self.max_absorbed_kvar)


@dataclass(frozen=True, eq=False)
class Batteries(_Devices):
    kw: Vector
    kwh: Vector
    initial_kwh: Vector
    final_kwh: Vector  # the least that a plan leaves in store at its end
    reserve_kwh: Vector
    charge_efficiency: Vector
    discharge_efficiency: Vector


@dataclass(frozen=True, eq=False)
class Sessions(_Devices):
    """Every stay of a car, as the plant knows it. Times count from the start of the run."""

    arrival_s: Vector
    departure_s: Vector  # as the driver stated it
    energy_kwh: Vector  # for a session under way at the start, its remaining share
    max_kw: Vector
    min_kw: Vector  # the charger gives nothing, or at least this
    unplug_s: Vector  # when the car really leaves; hidden from the controller
    draw_kw: Vector  # the most that the car really takes; hidden from the controller


@dataclass(frozen=True, eq=False)
class Plugged:
    """What the chargers report about the cars that are plugged in now, by ascending `charger`."""

    charger: Indices  # names the session for as long as the car stays
    site: Indices
    arrival_s: Vector
    departure_s: Vector
    energy_kwh: Vector
    max_kw: Vector
    min_kw: Vector

    def __len__(self) -> int:
        return len(self.charger)


def fit_circle(kw: Vector, kvar: Vector, kva: Vector) -> tuple[Vector, Vector]:
    """Fit production `kw` (positive) and `kvar` inside the kVA circle. Vars have priority."""
    kvar = np.minimum(np.maximum(kvar, -kva), kva)
    return np.minimum(kw, np.sqrt(kva * kva - kvar * kvar)), kvar


def deadline_rate_kw(cars: Plugged, remaining_kwh: Vector, time_s: float) -> Vector:
    """Return the steady rate at which each car just meets its deadline, within its charger's."""
    hours = np.maximum(cars.departure_s - time_s, 1e-6) / 3600
    return np.minimum(np.maximum(remaining_kwh / hours, cars.min_kw), cars.max_kw)
