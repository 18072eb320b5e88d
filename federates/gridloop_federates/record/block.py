"""A run of consecutive steps, gathered from readings into columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gridloop_federates.record.format import STEP_SCALARS, STEP_VECTORS
from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector
from gridloop_feeders.plant.interface import Reading

_LOADING_STEPS = 2**14  # in a rating; rounding to these halves the compressed size


@dataclass(frozen=True, eq=False)
class Block:
    step: Indices
    converged: Mask
    fallback: Mask
    scalars: dict[str, Vector]
    vectors: dict[str, Matrix]
    car_count: Indices
    charger: Indices  # the cars of every step, one step after another
    charger_kw: Vector
    loading_pu: Matrix

    @classmethod
    def gather(cls, readings: Sequence[Reading], losses_kw: Vector, loading_pu: Matrix) -> "Block":
        states = [reading.state for reading in readings]
        scalars = [
            (s.head_kw, s.head_kvar, loss_kw, r.load, r.solar)
            + ((r.acting.forecast_kw, r.acting.plan_kw) if r.acting else (np.nan, np.nan))
            for r, s, loss_kw in zip(readings, states, losses_kw.tolist(), strict=True)
        ]
        return cls(
            step=np.array([state.step for state in states]),
            converged=np.array([reading.converged for reading in readings]),
            fallback=np.array([reading.acting is None for reading in readings]),
            scalars=dict(zip(STEP_SCALARS, np.array(scalars).T, strict=True)),
            vectors={name: np.array([getattr(s, name) for s in states]) for name in STEP_VECTORS},
            car_count=np.array([len(state.car_kw) for state in states]),
            charger=np.concatenate([state.cars.charger for state in states], dtype=np.int32),
            charger_kw=np.concatenate([state.car_kw for state in states]),
            loading_pu=loading_pu,
        )

    def charging_kw(self) -> Vector:
        """Return the total of all chargers at each step."""
        total, some = np.zeros(len(self.step)), self.car_count > 0
        total[some] = np.add.reduceat(
            self.charger_kw, (np.cumsum(self.car_count) - self.car_count)[some]
        )
        return total

    def net_load_kw(self, load_kw: float) -> Vector:
        """Return the nominal load, which is `load_kw` when its trace is 1, plus every device."""
        solar, batteries = (self.vectors[n].sum(axis=1) for n in ("inverter_kw", "battery_kw"))
        return self.scalars["load"] * load_kw + self.charging_kw() + solar + batteries

    def columns(self, every: int) -> list[pa.Array]:
        """Return the columns of the steps table, for each `every`-th step of the run."""
        kept: Mask | slice = slice(None) if every == 1 else self.step % every == 0
        cars = kept if isinstance(kept, slice) else np.repeat(kept, self.car_count)
        offsets = np.append(0, np.cumsum(self.car_count[kept])).astype(np.int32)
        flat = (self.step, self.converged, self.fallback, *self.scalars.values())
        return [
            *(pa.array(column[kept]) for column in flat),
            *(_rows(matrix[kept]) for matrix in self.vectors.values()),
            pa.ListArray.from_arrays(offsets, self.charger[cars]),
            pa.ListArray.from_arrays(offsets, self.charger_kw[cars].astype(np.float32)),
            _rows(np.rint(self.loading_pu[kept] * _LOADING_STEPS) / _LOADING_STEPS),
        ]


def _rows(matrix: Matrix) -> pa.Array:
    offsets = np.arange(len(matrix) + 1, dtype=np.int32) * np.int32(matrix.shape[1])
    return pa.ListArray.from_arrays(offsets, matrix.astype(np.float32).ravel())
