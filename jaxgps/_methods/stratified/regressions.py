"""Linearization of the regressions in fixed strata."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgps._data.rows import Rows
from jaxgps._inference.leverage import ROUNDS, moved_back, share_applied, totals_by_row
from jaxgps._inference.linearize import linearize
from jaxgps._inference.sampling import Sampling
from jaxgps._nuisance import reweighting
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.arrowhead import WEAK_RIDGE, ArrowheadInverse, Sharing, arrowhead_inverse
from jaxgps._numerics.linalg import solve_definite
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._runtime import loops
from jaxgps._runtime.blocks import group_sums, map_rows, places, row_dot, sum_blocks, take


class PlacedRows(NamedTuple):
    """Rows with their place among the strata."""

    data: Rows
    stratum: Int[Array, "*n"]
    score: Array | None = None  # shaped like `stratum`


class StratumRegressions(NamedTuple):
    """Each stratum's coefficients, total weight, and mean of −∂H/∂β."""

    model: OutcomeModel
    beta: Float[Array, "slots k"]
    sizes: Float[Array, " slots"]
    bread: Float[Array, "slots k k"]
    inverse_bread: Float[Array, "slots k k"]  # in a stratum's own terms; zero for an empty slot
    shared: ArrowheadInverse | None  # of the breads' sums, if the strata share terms

    def gains(self, slopes: Array | np.ndarray) -> Float[Array, "slots targets k"]:
        """How a pool with these slopes in β, (slots ×) targets × k, responds to a row's H."""
        own = slopes @ self.inverse_bread
        if self.shared is None:
            return own
        pooled = jnp.tensordot(self.sizes, slopes @ self.shared.loading, 1)
        return own + pooled @ self.shared.common @ self.shared.loading.mT

    def equations(self, stratum: Array, row: Rows) -> Array:
        return self.model.equations(take(self.beta, stratum), row)


def row_bread(model: OutcomeModel, beta: Array, row: PlacedRows) -> Float[Array, "k k"]:
    return -jax.jacfwd(model.equations)(take(beta, row.stratum), row.data)


def linearize_within(
    model: OutcomeModel,
    rows: PlacedRows,
    c: Weights,
    beta: Array,
    unbiased: bool = False,
    sharing: Sharing | None = None,
) -> StratumRegressions:
    """`unbiased` divides the basis's covariance in the bread by n_l − 1, as the paper does."""
    slots, k = beta.shape

    def total(block: PlacedRows, weights: Array) -> tuple[Array, Array]:
        breads = jax.vmap(lambda row: row_bread(model, beta, row))(block)
        sums = group_sums(weights[:, None, None] * breads, block.stratum, slots)
        return sums, group_sums(weights, block.stratum, slots)

    def adjusted(bread: Array, size: Array) -> Array:
        means = jnp.outer(bread[0], bread[0]) / jnp.where(size > 0, bread[0, 0], 1)
        return bread + (bread - means) / jnp.maximum(size - 1, 1)

    sums, sizes = sum_blocks(total, rows, c, k * k)
    bread = sums / jnp.maximum(sizes, 1e-30)[:, None, None]
    if sharing is not None:
        shared = arrowhead_inverse(
            sums, sharing, 0.0 if model.linear else WEAK_RIDGE * sums[:, 0, 0].sum()
        )
        return StratumRegressions(
            model, beta, sizes, bread, shared.own * sizes[:, None, None], shared
        )
    inverted = jax.vmap(adjusted)(bread, sizes) if unbiased else bread
    inverse = jax.vmap(solve_definite, (0, None))(inverted, jnp.eye(k))[0]
    return StratumRegressions(model, beta, sizes, bread, inverse, None)


def reweighting_terms(
    effect: Callable[[Array, Rows], Array],
    rows: PlacedRows,
    c: Weights,
    theta: Params,
    inactive: Params,
) -> tuple[Float[Array, "n targets"], Array]:
    """Each row's influence through the estimated weights of dropout and of any dose."""

    def change_in_effect(at: Params, row: PlacedRows) -> Array:
        moved, fitted = (
            effect(row.stratum, reweighting.weighted(v, row.data)) for v in (at, theta)
        )
        return moved - fitted

    own = {name: theta[name] for name in reweighting.BLOCKS if name in theta}
    found = linearize(
        lambda at, row: reweighting.equations(at, row.data),
        own,
        rows,
        c,
        change_in_effect,
        inactive,
    )
    return found.influence, found.ok


def leverage_terms(
    within: StratumRegressions,
    slopes: Array | np.ndarray,
    rows: PlacedRows,
    c: Weights,
    sampling: Sampling,
) -> Float[Array, "n targets"]:
    """What each row's influence gains when its stratum is fitted without its unit."""
    (slots, k), stratum = within.beta.shape, rows.stratum
    cell = cluster = sampling.cluster
    if cluster is not None:
        keys = cluster.astype(jnp.int64) * slots + stratum
        cell = places(jnp.sort(keys), keys)
    inverse = within.inverse_bread / jnp.maximum(within.sizes, 1e-30)[:, None, None]

    def times(tables: Array, vectors: Array) -> Array:
        return map_rows(
            lambda v: row_dot(take(tables, v[0]), v[1]), (stratum, vectors), tables[0].size
        )

    def equations(shifts: Array) -> Array:
        def one(both: tuple[PlacedRows, Array]) -> Array:
            (data, place, _), shift = both
            return moved_back(
                lambda at: within.model.equations(at, data), take(within.beta, place), shift
            )

        return map_rows(one, (rows, shifts), 4 * k)

    def improve(_: int, shifts: Array) -> Array:
        effects = sampling.left_out(c)[:, None] * equations(shifts)
        shifts = times(inverse, totals_by_row(effects, cell))
        if (shared := within.shared) is None or not len(shared.common):
            return shifts
        common = totals_by_row(times(shared.loading.mT, effects), cluster) @ shared.common
        return shifts + times(shared.loading, common)

    none = jnp.zeros((len(c), k), c.dtype)
    shifts = loops.fori_loop(1, ROUNDS, improve, none)
    gains = within.gains(slopes)
    effect = times(gains, equations(shifts) - equations(none))
    return share_applied(cluster) * (effect - times(jnp.broadcast_to(slopes, gains.shape), shifts))


def model_covariance(
    within: StratumRegressions, gains: Array, rows: PlacedRows, c: Weights
) -> Array:
    """The pool's maximum likelihood covariance, with each stratum's dispersion as in R's `glm`."""
    (slots, k), scale = within.beta.shape, within.sizes / c.sum() ** 2
    if within.model.linear:
        residuals = rows.data.y - row_dot(rows.data.x, take(within.beta, rows.stratum))
        squares = group_sums(c * residuals**2, rows.stratum, slots)
        common = 0 if within.shared is None else len(within.shared.common)
        used = k - common + common * within.sizes / c.sum()
        scale *= squares / jnp.maximum(within.sizes - used, 1)
    return jnp.tensordot(scale, gains @ within.bread @ gains.mT, 1)


def mean_leverage(within: StratumRegressions, rows: PlacedRows, c: Weights) -> Array:
    """The share of the pooled curve's variance that residuals cannot show.

    A row of leverage h shows only 1 − h of its variance in its residual. This is the mean of h,
    weighted by how much each row adds to the variance of the whitened coefficients.
    """
    inverse = within.inverse_bread
    per_row = inverse / jnp.maximum(within.sizes, 1e-30)[:, None, None]
    table = jnp.stack([per_row, inverse @ inverse], 1).reshape(len(inverse), 2, -1)

    def traces(row: PlacedRows) -> Array:
        bread = row_bread(within.model, within.beta, row)
        return row_dot(take(table, row.stratum), bread.ravel())

    def total(block: PlacedRows, weights: Array) -> tuple[Array, Array]:
        leverage, added = weights * jax.vmap(traces)(block).T
        return (weights * added) @ leverage, weights @ added

    hidden, whole = sum_blocks(total, rows, c, table[0].size)
    return hidden / whole
