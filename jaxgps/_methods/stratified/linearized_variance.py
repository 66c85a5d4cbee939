"""The stratified estimator's influence values, allowing for estimated α, cuts and shares.

To first order the estimate is the mean of u(stratum of row, row), where u is the stratum's value
plus the row's effect on it. Moving a row below cut l changes that mean by u(l) − u(l + 1), and the
derivative of `at_most` tells how fast rows cross as α and the cuts change.
docs/reference/stratified-variance.md has the derivation.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Blocks, RowFunction, applied, at_most, bread_of
from jaxgps._methods.stratified.cuts import tie_tolerance
from jaxgps._methods.stratified.regressions import PlacedRows
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.linalg import invert
from jaxgps._numerics.status import Status, unless
from jaxgps._runtime.blocks import group_sums, map_rows, row_mean, sum_blocks, take
from jaxgps._stack.estimator import Sample, Variance, variance_from

# A row is smoothed over at most this many cuts on each side, which keeps the work linear in n.
BAND = 4
# The kernel's half-width, in standard errors of a fitted score.
_REACH = 4.0
# A tie this many times the size of a stratum keeps its cut whatever α does.
_PINNED = 1.25


class _Score(NamedTuple):
    """How the score was estimated: α's influence is `applied(gain, equations(row))`."""

    equations: Callable[[Rows], Blocks]
    gain: Array
    error: Array  # the typical standard error of a fitted score
    ok: Array


class Pool(NamedTuple):
    """The pooled estimate, to first order."""

    u: Callable[[Array, Rows], Array]  # of a stratum and a row
    estimate: Array
    width: int  # how many numbers `u` holds on the way


def linearize_score(
    psi: RowFunction, gamma: Params, rows: Rows, c: Weights, inactive: Params
) -> _Score:
    n, p = c.sum(), rows.z.shape[1]
    if not gamma:
        # A known score has no error to set the scale, so use the usual rate for a density.
        return _Score(lambda row: {}, jnp.zeros((p, 0)), n ** (-1 / 3), jnp.array(True))
    inverse, ok = invert(bread_of(psi, gamma, rows, c, inactive))
    gain = inverse[:p]  # "alpha" sorts first
    squares = row_mean(lambda row: (applied(gain, psi(gamma, row)) ** 2).sum(), rows, c, p)
    return _Score(lambda row: psi(gamma, row), gain, jnp.sqrt(squares / n), ok)


def _narrowed(wanted: Array, cuts: Array, band: int) -> Array:
    """Each cut's kernel half-width, narrowed until it reaches no further than `band` cuts."""
    padded = jnp.pad(cuts, band, constant_values=(-jnp.inf, jnp.inf))
    room = jnp.minimum(padded[2 * band :] - cuts, cuts - padded[: -2 * band])
    return jnp.where(jnp.isfinite(cuts), jnp.minimum(wanted, room), 1)


def _ties_at_cuts(rows: PlacedRows, c: Weights, cuts: Array) -> Array:
    """The weight of the rows whose score is each cut's own."""
    lowest = jnp.where(jnp.isfinite(cuts), cuts - 2 * tie_tolerance(cuts), jnp.inf)
    tied = cast(Array, rows.score) >= take(jnp.append(lowest, jnp.inf), rows.stratum)
    return group_sums(c * tied, rows.stratum, len(cuts) + 1)[:-1]


def variance_with_moving_strata(
    sample: Sample,
    rows: PlacedRows,
    c: Weights,
    theta: Params,
    score: _Score,
    pool: Pool,
    bandwidth: float,
    band: int,
) -> Variance:
    n, cuts = c.sum(), theta["cuts"]
    half_widths = _narrowed(bandwidth * _narrowed(_REACH * score.error, cuts, BAND), cuts, band)
    width = 2 * band * pool.width

    # Ties hold cuts still: against α if they fill a stratum, and against the random share of rows
    # below the cut if they outweigh its standard error.
    ties, below = _ties_at_cuts(rows, c, cuts), jnp.cumsum(theta["shares"])[:-1]
    tie_sizes = ties * sample.shared.asked / n
    follows_alpha = jnp.maximum(1 - (tie_sizes / _PINNED) ** 2, 0)
    follows_share = jnp.exp(-(ties**2) / (2 * jnp.pi * jnp.maximum(n * below * (1 - below), 1)))

    def crossing(row: PlacedRows) -> tuple[Array, Array]:
        """The cuts near a row, and how fast it falls below each as that cut rises."""
        near = row.stratum + jnp.arange(-band, band, dtype=jnp.int32)
        cut = jnp.clip(near, 0, len(cuts) - 1)
        rate = jax.vmap(jax.grad(at_most, 1), (None, 0, 0))(
            row.score, take(cuts, cut), take(half_widths, cut)
        )
        return cut, jnp.where(cut == near, rate, 0)

    def effects(row: PlacedRows) -> Array:
        near = row.stratum + jnp.arange(-band, band + 1, dtype=jnp.int32)
        each = jax.vmap(pool.u, (0, None))(jnp.clip(near, 0, len(cuts)), row.data)
        return each[:-1] - each[1:]

    def along_alpha(block: PlacedRows, cut: Array, flow: Array) -> Array:
        """A rise in α lifts each row by its z, so rows leave the strata below."""
        return -(take(follows_alpha, cut)[..., None] * flow).sum(1).T @ block.data.z

    def flows(block: PlacedRows, weights: Array) -> tuple[Array, Array]:
        cut, rate = jax.vmap(crossing)(block)
        mass = (rate * weights[:, None])[..., None]
        flow = mass * jax.vmap(effects)(block)
        both = jnp.concatenate([mass, flow], -1).reshape(cut.size, -1)
        return group_sums(both, cut.ravel(), len(cuts)), along_alpha(block, cut, flow)

    at_cuts, outflow = sum_blocks(flows, rows, c, width)
    typical = at_cuts[:, 1:] / jnp.maximum(at_cuts[:, :1], 1e-30)

    def refill(block: PlacedRows, weights: Array) -> Array:
        """Each cut then moves to keep its share, which brings typical rows back."""
        cut, rate = jax.vmap(crossing)(block)
        return along_alpha(block, cut, (rate * weights[:, None])[..., None] * take(typical, cut))

    from_alpha = (outflow - sum_blocks(refill, rows, c, width)) / n @ score.gain
    shifts = follows_share[:, None] * typical
    from_cuts = below @ shifts - jnp.pad(jax.lax.cumsum(shifts, reverse=True), ((0, 1), (0, 0)))
    offsets = from_cuts - pool.estimate

    def influence(row: PlacedRows) -> Array:
        own = pool.u(row.stratum, row.data) + take(offsets, row.stratum)
        return own + applied(from_alpha, score.equations(row.data))

    status = unless(score.ok, Status.SINGULAR_BREAD)
    spread = variance_from(map_rows(influence, rows, width), sample, c, status)
    return spread._replace(details={"from_cuts": from_cuts, "tie_shares": ties / n})
