"""Least squares and square roots of cross-products, by Gram–Schmidt with reorthogonalization.

Unlike the normal equations, this QR decomposition does not square the condition number.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxgps._runtime import loops

# Shares of a column's length below which the rest of it is taken for rounding; judgements.
_DEPENDENT, _DEPENDENT_IN_ROOT = 1e-12, 1e-9


def orthonormalize(
    matrix: Float[Array, "n k"], tolerance: float = _DEPENDENT
) -> tuple[Float[Array, "n k"], Float[Array, "k k"], Bool[Array, " k"]]:
    """An orthonormal basis, the T for which it is matrix·T, and which columns were kept.

    A column with less than `tolerance` of its length to itself becomes zero.
    """
    size = matrix.shape[1]

    def add(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        basis, change = state
        column, mixture = matrix[:, j], (jnp.arange(size) == j).astype(matrix.dtype)
        floor = tolerance**2 * (column @ column)
        for _ in range(2):  # the second pass removes the rounding of the first
            overlap = basis @ column
            column, mixture = column - overlap @ basis, mixture - overlap @ change
        kept = column @ column > floor
        scale = jnp.where(kept, lax.rsqrt(jnp.where(kept, column @ column, 1)), 0)
        return (basis.at[j].set(scale * column), change.at[j].set(scale * mixture)), kept

    empty = jnp.zeros_like(matrix.T), jnp.zeros((size, size), matrix.dtype)
    (basis, change), kept = loops.scan(add, empty, jnp.arange(size))
    return basis.T, change.T, kept


def pseudo_inverse(matrix: Float[Array, "n k"]) -> tuple[Float[Array, "k n"], Array]:
    """The least-squares inverse of a tall matrix, and whether its columns are independent."""
    basis, change, kept = orthonormalize(matrix)
    return change @ basis.T, kept.all()


def square_root(matrix: Float[Array, "n k"]) -> Float[Array, "k k"]:
    """An R with R·Rᵀ = matrixᵀ·matrix."""
    return matrix.T @ orthonormalize(matrix, _DEPENDENT_IN_ROOT)[0]
