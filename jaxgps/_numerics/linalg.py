"""Weighted cross-products, and small linear systems by Gauss–Jordan elimination.

Nothing here calls LAPACK. jaxlib's batched LAPACK kernels wait on XLA's own thread pool, and
deadlock once as many programs run at a time as there are cores.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._runtime import loops
from jaxgps._runtime.blocks import group_sums, sum_blocks

EQUILIBRATION_SWEEPS = 12  # each about halves the log of the imbalance, and floats span 2^±1024
_MANY_COLUMNS = 32  # a judgement


def pivot_tolerance(dtype: np.dtype) -> float:
    """A column counts as redundant if less than this share of its sum of squares is its own.

    It is a judgement: well above the rounding of a cross-product in that precision.
    """
    return 1e-10 if dtype == jnp.float64 else 1e-5


def pair_products(columns: Sequence[Array]) -> Array:
    """Each row's products of two columns, in the order of an upper triangle."""
    a = jnp.column_stack(columns)
    if a.shape[1] > _MANY_COLUMNS:  # a gather runs slower, but compiles in constant time
        left, right = np.triu_indices(a.shape[1])
        return a[:, left] * a[:, right]
    return jnp.concatenate([a[:, i : i + 1] * a[:, i:] for i in range(a.shape[1])], 1)


def unpack(pairs: Array) -> Array:
    """The symmetric matrices whose upper triangles lie along the last axis."""
    width = math.isqrt(2 * pairs.shape[-1])
    left, right = np.triu_indices(width)
    mirror = np.zeros((width, width), np.int32)
    mirror[left, right] = mirror[right, left] = np.arange(len(left))
    return pairs[..., mirror]


def _width(columns: Sequence[Array]) -> int:
    return sum(1 if column.ndim == 1 else column.shape[1] for column in columns)


def cross_products(columns: Sequence[Array], c: Array, batched: bool = False) -> Array:
    """Σ c·a·aᵀ, for a = the columns side by side.

    With `batched`, each row's products are formed first. Under a `vmap` over `c` alone they are
    then shared, and the whole batch becomes one matrix product.
    """
    width = _width(columns)
    if batched:
        return unpack(sum_blocks(lambda a, w: w @ pair_products(a), columns, c, width**2 // 2))

    def total(block: Sequence[Array], weights: Array) -> Array:
        a = jnp.column_stack(block)
        return (a * weights[:, None]).T @ a

    return sum_blocks(total, columns, c, width)


def normal_equations(x: Array, y: Array, c: Array, groups: Array, slots: int) -> Array:
    """[XᵀCX, XᵀCy] for each group."""

    def total(block: Sequence[Array], weights: Array) -> Array:
        return group_sums(weights[:, None] * pair_products(block[:2])[:, :-1], block[2], slots)

    sums = sum_blocks(total, (x, y, groups), c, _width([x, y]) ** 2 // 2)
    return unpack(jnp.pad(sums, ((0, 0), (0, 1))))[:, :-1]


def _pivot(matrix: Array, i: Array, j: Array, kept: Array, replaced: Array) -> Array:
    """Clear column j with row i, if `kept`."""
    row = jnp.where(kept, matrix[i] / jnp.where(kept, matrix[i, j], 1), 0)
    return jnp.where(replaced[:, None], row, matrix - matrix[:, j, None] * row)


def eliminate(matrix: Array, size: int) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of the leading positive semidefinite `size` × `size` block.

    Given [[XᵀX, Xᵀy], [yᵀX, yᵀy]], the last column becomes the coefficients and the residual
    sum of squares. A redundant column gets coefficient zero, as in R's `lm`; the second result
    marks the columns kept.
    """
    floor = pivot_tolerance(matrix.dtype) * jnp.abs(jnp.diagonal(matrix)[:size])

    def pivot_on(current: Array, j: Array) -> tuple[Array, Array]:
        kept = current[j, j] > floor[j]
        return _pivot(current, j, j, kept, jnp.arange(len(current)) == j), kept

    return loops.short_scan(pivot_on, matrix, size)


def solve_definite(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve a positive semidefinite system, and mark the columns kept."""
    size = len(matrix)
    reduced, kept = eliminate(jnp.column_stack([matrix, right]), size)
    return reduced[:, size:].reshape(right.shape), kept


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Row and column factors that remove the units of equations and parameters.

    This is Ruiz's (2001, report RAL-TR-2001-034) iteration, in the maximum norm.
    """

    def rescale(scales: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        sizes = jnp.abs(scales[0][:, None] * matrix * scales[1])
        by_row, by_column = sizes.max(1), sizes.max(0)
        return (
            scales[0] * lax.rsqrt(jnp.where(by_row > 0, by_row, 1)),
            scales[1] * lax.rsqrt(jnp.where(by_column > 0, by_column, 1)),
        ), None

    matrix = lax.stop_gradient(matrix)
    ones = jnp.ones(len(matrix), matrix.dtype)
    return loops.short_scan(rescale, (ones, ones), EQUILIBRATION_SWEEPS)[0]


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a square matrix, and whether it is far enough from singular to be used.

    It is equilibrated, and then eliminated with partial pivoting. If it is singular, the result is
    a generalized inverse that leaves the redundant unknowns at zero.
    """
    size, (by_row, by_column) = len(matrix), equilibrate(matrix)
    floor = pivot_tolerance(matrix.dtype) / 100

    def pivot_on(
        state: tuple[Array, Array], j: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        current, used = state
        i = jnp.argmax(jnp.where(used, -1, jnp.abs(current[:, j])))
        kept = jnp.abs(current[i, j]) > floor
        is_pivot_row = (jnp.arange(size) == i) & kept
        return (_pivot(current, i, j, kept, is_pivot_row), used | is_pivot_row), (i, kept)

    joined = jnp.column_stack([by_row[:, None] * matrix * by_column, jnp.diag(by_row)])
    (reduced, _), (rows, kept) = loops.short_scan(pivot_on, (joined, jnp.zeros(size, bool)), size)
    return (by_column * kept)[:, None] * reduced[rows, size:], kept.all()
