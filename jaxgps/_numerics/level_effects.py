"""Weighted least squares on the levels of categories, without a column for each level.

One category's effects are its levels' means. Several are solved together by conjugate gradients
(Hestenes and Stiefel 1952), which reach the answer of backfitting in far fewer passes. Time and
memory are linear in the rows.
"""

import numpy as np
from scipy import sparse

_MOST_STEPS = 200
_TOLERANCE = 1e-14  # of the squared residual of the normal equations, relative to its start
# Added to the within-level variance of a standardized covariate. One that is constant within the
# levels then gets a slope of zero, and the levels' effects take its part.
_RIDGE = 1e-6


class LevelEffects:
    """The regression on indicators of every level of one or more categories.

    Attributes:
        codes: Categories × rows, of each row's level, numbered from 0.
        weights: Each row's weight.
    """

    def __init__(self, codes: np.ndarray, weights: np.ndarray) -> None:
        self.codes, self.weights = codes, weights
        self._starts = np.cumsum([0, *(levels.max() + 1 for levels in codes)])
        places = codes.T + self._starts[:-1]
        layout = places.ravel(), np.arange(0, places.size + 1, len(codes))
        self._indicators = sparse.csr_array((np.ones(places.size), *layout))
        self._weighted = sparse.csr_array((np.repeat(weights, len(codes)), *layout)).T
        self._gram = (self._weighted @ self._indicators).tocsr()

    def _solve(self, totals: np.ndarray) -> np.ndarray:
        """Solve the normal equations for each column of `totals`, which is levels × columns."""
        sizes = np.maximum(self._gram.diagonal(), 1e-300)[:, None]
        direction = totals / sizes
        if len(self.codes) == 1:
            return direction
        effects, residual = np.zeros_like(totals), totals.copy()
        error = first_error = np.vecdot(residual, direction, axis=0)
        for _ in range(_MOST_STEPS):
            # Steps beyond convergence would grow the rounding errors, since the system is singular.
            if not (unsolved := error > _TOLERANCE * first_error).any():
                break
            change = self._gram @ direction
            step = unsolved * error / (np.vecdot(direction, change, axis=0) + 1e-300)
            effects += step * direction
            residual -= step * change
            previous_error, error = error, np.vecdot(residual, residual / sizes, axis=0)
            direction = residual / sizes + unsolved * error / (previous_error + 1e-300) * direction
        return effects

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack([self._weighted @ column for column in values])

    def by_category(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each category's effects, as columns × levels, for values as columns × rows."""
        return np.split(self._solve(self._totals(values)).T, self._starts[1:-1], axis=1)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """Return the part of the values, as columns × rows, that the levels explain."""
        return (self._indicators @ self._solve(self._totals(values))).T

    def without_covariates(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Subtract the covariates' part in a regression that also has an effect for each level.

        The slopes come from comparisons within the levels alone. Both arguments are columns × rows,
        and the covariates are standardized.
        """
        if not len(covariates):
            return values
        totals = self._totals(covariates)
        effects, weighted = self._solve(totals), covariates * self.weights
        gram = weighted @ covariates.T - effects.T @ totals
        moments = weighted @ values.T - effects.T @ self._totals(values)
        ridge = _RIDGE * self.weights.sum() * np.eye(len(gram))
        return values - np.linalg.solve(gram + ridge, moments).T @ covariates
