"""The loop gain of local voltage control. Below 1, the loop converges.

Each inverter passes its voltage through a curve whose slope lies between 0 and D, then through
a linear lag and delay G. With K = √D X √D, the circle criterion proves convergence, for every
such curve, when

    gain = max over ω of λmax(-Hermitian part of G(ω) K) < 1.

With no lag or delay and a symmetric X, this is λmax(D X), the spectral form of the condition in
Low, Power System Analysis, Theorem 7.1. X of a multiphase feeder is not symmetric.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import eigh, qr
from scipy.sparse.linalg import LinearOperator

from gridloop_feeders.base.arrays import Matrix, Phasors, Vector

Dynamics: TypeAlias = Callable[[float], Phasors]  # G of each channel, or of all, at ω rad/step

_EXACT_UP_TO = 96  # channels; beyond this, K is taken on the subspace where it is largest
_BLOCK = 8  # vectors in each block of that subspace
_DEPTH = 3  # blocks after the first


def droop_dynamics(smoothing: Vector | float, delay_steps: int) -> Dynamics:
    """q(k+1) = q(k) + a (curve(v(k - delay)) - q(k)), with a the `smoothing`."""
    a = np.asarray(smoothing)
    return lambda w: a * np.exp(-1j * w * delay_steps) / (np.exp(1j * w) - 1 + a)


def incremental_dynamics(smoothing: float) -> Dynamics:
    """The same criterion for `local.IncrementalLaw`, to which a known delay makes no difference."""
    return lambda w: smoothing * np.exp(-1j * w) / (1 - (1 - smoothing) * np.cos(w))


@dataclass(frozen=True, eq=False)
class Gain:
    value: float
    share: Vector  # each channel's part in the worst mode; they add up to 1


class Loop:
    """The feeder as seen through the curves' steepest slopes."""

    def __init__(
        self, sensitivity: LinearOperator | Matrix, slope: Vector, emphasis: Vector | float = 1.0
    ) -> None:
        """`emphasis` is the relative size of each channel's G, where those differ."""
        root = np.sqrt(slope)[:, None]
        if len(slope) <= _EXACT_UP_TO:
            self._basis: Matrix = np.eye(len(slope))
        else:
            weight = root * np.sqrt(np.reshape(emphasis, (-1, 1)))
            self._basis = _dominant_subspace(sensitivity, weight)
        self._image = root * (sensitivity @ (root * self._basis))
        self._reduced = self._basis.T @ self._image

    def gain(self, dynamics: Dynamics, delay_steps: int = 0) -> Gain:
        def at(frequency: float) -> float:
            return float(np.linalg.eigvalsh(self._matrix(dynamics(frequency)))[-1])

        # The phase first turns through 180° below π / delay, and a slow lag peaks lower still.
        sweep = np.append(np.geomspace(1e-3, 1, 18) * np.pi / (delay_steps + 1), np.pi)
        for _ in range(3):
            best = int(np.argmax([at(frequency) for frequency in sweep]))
            worst = sweep[best]
            sweep = np.linspace(sweep[max(best - 1, 0)], sweep[min(best + 1, len(sweep) - 1)], 7)
            if worst == np.pi:
                break
        values, vectors = eigh(self._matrix(dynamics(worst)))
        return Gain(max(float(values[-1]), 0.0), np.abs(self._basis @ vectors[:, -1]) ** 2)

    def _matrix(self, response: Phasors) -> Phasors:
        if np.ndim(response) == 0:
            loop = response * self._reduced
        else:
            loop = (self._basis.T * response) @ self._image
        return -(loop + loop.conj().T) / 2


def _dominant_subspace(sensitivity: LinearOperator | Matrix, weight: Matrix) -> Matrix:
    """Return an orthonormal basis of the block Krylov space of the weighted matrix."""
    start = np.random.default_rng(0).standard_normal((len(weight), _BLOCK))
    start[:, :1] = weight
    blocks = [qr(weight * (sensitivity @ (weight * start)), mode="economic")[0]]
    for _ in range(_DEPTH):
        image = weight * (sensitivity @ (weight * blocks[-1]))
        blocks.append(qr(np.hstack([*blocks, image]), mode="economic")[0][:, -_BLOCK:])
    return np.hstack(blocks)
