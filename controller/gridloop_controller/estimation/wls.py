"""Weighted least squares with a prior, and the largest-normalised-residual test for bad data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector

REJECT_SIGMAS = 4.5  # a sound meter is that far out once in 150,000 readings
MAX_REJECTED = 20


@dataclass(frozen=True, eq=False)
class Fit:
    state: Vector
    explained: Vector  # the part of each reading that the state accounts for
    rejected: Indices
    cost: float  # the least weighted sum of squares, and REJECT_SIGMAS² for each rejected reading
    dark: Indices  # readings of no voltage where there should be one; they are not fitted


class LeastSquares:
    """Minimises |x|² + |(y - F x) / σ|² (Low, Power System Analysis, 7.6).

    The state x is in standard deviations from its pseudo-measurements, which is why the problem
    is determined however few the meters. The minimum is x = Fᵀ Σ⁻¹ y, where Σ = F Fᵀ + diag(σ²)
    is the covariance of the readings (Low, 7.21).
    """

    def __init__(self, sensitivity: Matrix, sigma: Vector, trusted: int) -> None:
        """The last `trusted` readings are never rejected."""
        self.sigma, self._tested = sigma, len(sigma) - trusted
        self._scaled = sensitivity / sigma[:, None]
        identity = np.eye(len(sigma))
        self._precision = cho_solve(cho_factor(self._scaled @ self._scaled.T + identity), identity)
        self._diagonal = self._precision.diagonal().copy()

    def explain(self, state: Vector) -> Vector:
        return self._scaled @ state * self.sigma

    def fit(self, readings: Vector, usable: Mask) -> Fit:
        """Fit the usable readings, rejecting the worst for as long as it is implausible."""
        y = np.where(usable, readings, 0) / self.sigma
        residual, variance = self._precision @ y, self._diagonal
        # Leaving readings out takes removed @ removed.T from the precision: a Schur complement.
        removed = np.zeros((len(y), 0))
        if len(absent := np.flatnonzero(~usable)):
            factor = cholesky(self._precision[np.ix_(absent, absent)], lower=True)
            removed = solve_triangular(factor, self._precision[absent], lower=True).T
            residual = residual - removed @ (removed.T @ y)
            variance = variance - np.einsum("ij,ij->i", removed, removed)
        kept, rejected = usable.copy(), list[int]()
        tested = np.flatnonzero(kept[: self._tested])
        for _ in range(min(MAX_REJECTED, len(tested) // 2)):
            score = np.abs(residual[tested]) / np.sqrt(variance[tested])
            if score.max() < REJECT_SIGMAS:
                break
            worst = int(tested[score.argmax()])
            column = (self._precision[worst] - removed @ removed[worst]) / np.sqrt(variance[worst])
            residual = residual - column * residual[worst] / np.sqrt(variance[worst])
            variance, removed = variance - column**2, np.column_stack([removed, column])
            kept[worst], tested = False, tested[tested != worst]
            rejected.append(worst)
        residual = residual * kept
        state = self._scaled.T @ residual
        explained = (y - residual) * self.sigma if kept.all() else self.explain(state)
        cost = state @ state + residual @ residual + REJECT_SIGMAS**2 * len(rejected)
        return Fit(state, explained, np.array(rejected, np.intp), float(cost), absent[:0])
