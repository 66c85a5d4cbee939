"""Weighted least squares on the levels of categories, without a column for each level.

One category's effects are its levels' means. Several are solved together by conjugate gradients
(Hestenes and Stiefel 1952), which reach the answer of backfitting in far fewer passes. Time and
memory are linear in the rows.
"""

import numpy as np
from scipy import sparse

_MOST_STEPS = 200
_TOLERANCE = 1e-14  # of the squared residual of the normal equations, relative to its start
_COLUMNS_AT_ONCE = 16  # which bounds the memory of those steps
# Added to the within-level variance of a standardized covariate. One that is constant within the
# levels then gets a slope of zero, and the levels' effects take its part.
_RIDGE = 1e-6


class LevelEffects:
    """The regression on indicators of every level of one or more categories.

    Totals and effects are levels × columns, with one category's levels after another's.

    Attributes:
        codes: Categories × rows, of each row's level, numbered from 0.
        weights: Each row's weight.
        size: The number of levels in all.
    """

    def __init__(self, codes: np.ndarray, weights: np.ndarray) -> None:
        self.codes, self.weights = codes, weights
        self._starts = np.append(0, np.cumsum(codes.max(1) + 1))
        self.size = int(self._starts[-1])
        places = codes.T + self._starts[:-1]
        layout = places.ravel(), np.arange(0, places.size + 1, len(codes))
        shape = len(weights), self.size
        self._indicators = sparse.csr_array((np.ones(places.size), *layout), shape)
        self._weighted = sparse.csr_array((np.repeat(weights, len(codes)), *layout), shape).T
        self._gram = (self._weighted @ self._indicators).tocsr()

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Return each level's weighted totals of the values, which are columns × rows."""
        return np.column_stack([self._weighted @ column for column in values])

    def add_to_totals(self, totals: np.ndarray, values: np.ndarray, rows: slice) -> None:
        """Add the values of a block of rows, in time that does not grow with the levels."""
        weighted = self._weighted[:, rows].tocsr()
        present = np.flatnonzero(np.diff(weighted.indptr))
        totals[present] += weighted[present] @ values.T

    def solve(self, totals: np.ndarray) -> np.ndarray:
        """Return the effects that have these totals."""
        sizes = np.maximum(self._gram.diagonal(), 1e-300)[:, None]
        if len(self.codes) == 1:
            return totals / sizes
        parts = np.array_split(totals, -(-totals.shape[1] // _COLUMNS_AT_ONCE), axis=1)
        return np.hstack([self._conjugate_gradients(part, sizes) for part in parts])

    def _conjugate_gradients(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        effects, residual, direction = np.zeros(totals.shape), totals.copy(), totals / sizes
        error = first_error = np.einsum("ij,ij->j", residual, direction)
        for _ in range(_MOST_STEPS):
            # Steps beyond convergence would grow the rounding errors, since the system is singular.
            if not (unsolved := error > _TOLERANCE * first_error).any():
                break
            change = self._gram @ direction
            step = unsolved * error / (np.einsum("ij,ij->j", direction, change) + 1e-300)
            effects += step * direction
            residual -= step * change
            previous_error, error = error, np.einsum("ij,ij->j", residual, residual / sizes)
            direction = residual / sizes + unsolved * error / (previous_error + 1e-300) * direction
        return effects

    def by_category(self, effects: np.ndarray) -> list[np.ndarray]:
        """Split the effects into those of each category."""
        return np.split(effects, self._starts[1:-1])

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """Return the part of the values, as columns × rows, that the levels explain."""
        return (self._indicators @ self.solve(self.totals(values))).T

    def without_covariates(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Subtract the covariates' part in a regression that also has an effect for each level.

        The slopes come from comparisons within the levels alone. Both arguments are columns × rows,
        and the covariates are standardized.
        """
        if not len(covariates):
            return values
        totals = self.totals(covariates)
        effects, weighted = self.solve(totals), covariates * self.weights
        gram = weighted @ covariates.T - effects.T @ totals
        moments = weighted @ values.T - effects.T @ self.totals(values)
        ridge = _RIDGE * self.weights.sum() * np.eye(len(gram))
        return values - np.linalg.solve(gram + ridge, moments).T @ covariates
