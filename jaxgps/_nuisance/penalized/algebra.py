"""The normal equations of weighted least squares, and the root of their matrix's inverse."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack


class Moments(NamedTuple):
    """Weighted cross-products of a design D and a response y."""

    gram: np.ndarray  # DᵀWD
    moment: np.ndarray  # DᵀWy
    squares: float  # yᵀWy
    rows: float  # less the columns that have been projected out

    def of(self, columns: np.ndarray) -> "Moments":
        """Of the marked columns alone."""
        gram = self.gram.compress(columns, 0).compress(columns, 1)
        return self._replace(gram=gram, moment=self.moment[columns])


def moments_of(design: np.ndarray, response: np.ndarray, weights: np.ndarray) -> Moments:
    root = weights**0.5
    scaled, target = design * root, response * root
    return Moments(scaled @ scaled.T, scaled @ target, target @ target, len(weights))


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse R of a positive definite matrix's Cholesky factor, so that RᵀR is its inverse."""
    for jitter in (0, 1e-12, 1e-9, 1e-6):
        # Rounding can leave a matrix with tiny penalties just short of definite.
        steadied = matrix + np.diag(jitter * np.diagonal(matrix)) if jitter else matrix
        factor, failed = lapack.dpotrf(steadied.T, lower=False)
        if not failed:
            return lapack.dtrtri(factor, overwrite_c=True)[0].T
    raise np.linalg.LinAlgError("The normal equations are not positive definite.")
