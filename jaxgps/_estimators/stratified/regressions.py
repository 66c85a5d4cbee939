"""Linearization of separate regressions in fixed strata."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgps._core.blocks import group_sums, row_dot, sum_blocks, take
from jaxgps._core.equations import H
from jaxgps._core.families import Family
from jaxgps._core.linalg import solve_definite
from jaxgps._core.rows import Rows, Weights


class Placed(NamedTuple):
    """Rows with their place among the strata."""

    data: Rows
    stratum: Int[Array, "*n"]
    score: Any = None  # shaped like `stratum`


class Within(NamedTuple):
    family: Family
    beta: Float[Array, "slots k"]
    sizes: Float[Array, " slots"]
    inverse_bread: Float[Array, "slots k k"]  # zero for an empty slot

    def equations(self, stratum: Array, row: Rows) -> Array:
        return H(take(self.beta, stratum), row, self.family)


def row_bread(family: Family, beta: Array, row: Placed) -> Float[Array, "k k"]:
    return -jax.jacfwd(H)(take(beta, row.stratum), row.data, family)


def linearize_within(
    family: Family, rows: Placed, c: Weights, beta: Array, unbiased: bool = False
) -> Within:
    """`unbiased` divides the basis's covariance in the bread by n_l − 1, as the paper does."""
    slots, k = beta.shape

    def total(block: Placed, weights: Array) -> tuple[Array, Array]:
        breads = jax.vmap(lambda row: row_bread(family, beta, row))(block)
        sums = group_sums(weights[:, None, None] * breads, block.stratum, slots)
        return sums, group_sums(weights, block.stratum, slots)

    def invert_one(summed: Array, size: Array) -> Array:
        bread = summed / jnp.maximum(size, 1e-30)
        if unbiased:
            means = jnp.outer(bread[0], bread[0]) / jnp.where(size > 0, bread[0, 0], 1)
            bread += (bread - means) / jnp.maximum(size - 1, 1)
        return solve_definite(bread, jnp.eye(k))[0]

    sums, sizes = sum_blocks(total, rows, c, k * k)
    return Within(family, beta, sizes, jax.vmap(invert_one)(sums, sizes))


def model_covariances(within: Within, rows: Placed, c: Weights) -> Array:
    """Each stratum's maximum likelihood covariance, as R's `glm` reports it."""
    slots, k = within.beta.shape
    scale = 1 / jnp.maximum(within.sizes, 1)
    if within.family.linear:
        residuals = rows.data.y - row_dot(rows.data.x, take(within.beta, rows.stratum))
        squares = group_sums(c * residuals**2, rows.stratum, slots)
        scale *= squares / jnp.maximum(within.sizes - k, 1)
    return scale[:, None, None] * within.inverse_bread


def hidden_share(within: Within, rows: Placed, c: Weights) -> Array:
    """The share of the pooled curve's variance that residuals cannot show.

    A row of leverage h shows only 1 − h of its variance in its residual. This is the mean of h,
    weighted by how much each row adds to the variance of the whitened coefficients.
    """
    inverse = within.inverse_bread
    per_row = inverse / jnp.maximum(within.sizes, 1e-30)[:, None, None]
    table = jnp.stack([per_row, inverse @ inverse], 1).reshape(len(inverse), 2, -1)

    def traces(row: Placed) -> Array:
        bread = row_bread(within.family, within.beta, row)
        return row_dot(take(table, row.stratum), bread.ravel())

    def total(block: Placed, weights: Array) -> tuple[Array, Array]:
        leverage, added = weights * jax.vmap(traces)(block).T
        return (weights * added) @ leverage, weights @ added

    hidden, whole = sum_blocks(total, rows, c, table[0].size)
    return hidden / whole
