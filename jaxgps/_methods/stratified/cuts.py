"""Cutting the propensity score into strata at its quantiles (Rosenbaum and Rubin 1984).

The rule for how many strata to have is ours. docs/evidence/stratified-variance.md has its coverage.
"""

from types import ModuleType

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgps._numerics.arrays import Weights
from jaxgps._numerics.quantiles import order_statistics
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._runtime.blocks import count_below, group_sums, places
from jaxgps._stack.estimator import Sample


def rows_wanted(terms: int) -> int:
    """Rows a stratum should hold. Curves need more a term, since they extrapolate worse."""
    return 15 * terms if terms <= 2 else 25 * terms


def most_strata(n: int) -> int:
    """A bound on `count_within` for n rows or fewer."""
    return round(2 * n ** (1 / 3)) + 1


def _resolvable(sample: Sample, c: Weights, xp: ModuleType) -> Array:
    """The strata that the score can tell apart. √F is its spread over its own standard error."""
    rows, copies = sample.rows, sample.sampling.copies(c)
    n, p = copies.sum(), rows.z.shape[1] - sample.inactive_columns.sum()
    t = rows.t - copies @ rows.t / n
    explained = ((copies * t @ rows.z) ** 2).sum() / n  # the columns are orthonormal
    f_statistic = explained / (p - 1) / (xp.maximum(copies @ t**2 - explained, 1e-30) / (n - p))
    return xp.maximum(5 * xp.sqrt(f_statistic), 10)


def count_within(
    model: OutcomeModel,
    sample: Sample,
    c: Weights,
    known: bool,
    rows_each: float,
    xp: ModuleType = jnp,
) -> Array:
    """About 2·n^(1/3) strata, as far as the score and the rows (or their events) allow."""
    rows, n = sample.rows, c.sum()
    effective = n**2 / (c @ sample.sampling.weight_of_one(c))
    information = effective / sample.sampling.design_effect(rows.x[:, 1], c, xp)
    information *= model.information(rows.y, c / n, xp)
    if rows.followed is not None:
        information *= c @ rows.followed / n
    affordable = xp.floor(information / rows_each + 1e-6)
    wanted = xp.round(
        xp.minimum(2 * effective ** (1 / 3), xp.inf if known else _resolvable(sample, c, xp))
    )
    return xp.maximum(xp.minimum(wanted, affordable), 1).astype(xp.int32)


def tie_tolerance(cuts: Array) -> Array:
    """Scores this close to a cut tie with it, so that rounding cannot part equal covariates."""
    return (1e-12 if cuts.dtype == jnp.float64 else 1e-6) * (1 + jnp.abs(cuts))


def assign(scores: Float[Array, "*n"], cuts: Array, unrolled: bool = False) -> Int[Array, "*n"]:
    """Each row's stratum, from 0. Strata are closed on the right."""
    bounds = cuts + tie_tolerance(cuts)
    if unrolled and len(cuts) <= 32:
        return sum((scores > bound for bound in bounds), jnp.zeros(scores.shape, jnp.int32))
    if unrolled and len(cuts) <= 128:
        return count_below(bounds, scores)
    return places(bounds, scores).astype(jnp.int32)


def _compact(cuts: Array, keep: Array) -> Array:
    """Move the cuts that are kept to the front, and fill up with infinity."""
    place = jnp.where(keep, jnp.cumsum(keep) - 1, len(cuts))
    return jnp.full_like(cuts, jnp.inf).at[place].set(cuts, mode="drop")


def find_cuts(
    scores: Float[Array, " n"],
    c: Weights,
    count: Array,
    slots: int,
    smallest: float | None,
    histogram: bool,
    batched: bool,
) -> Float[Array, " slots-1"]:
    """The distinct type 7 quantiles that part `count` strata; infinite in the slots left over.

    A cut at the largest score leaves the stratum above it empty.
    """
    number = jnp.arange(1, slots, dtype=jnp.int64)
    last = jnp.round(c.sum()).astype(jnp.int64) - 1
    ranks = last * jnp.minimum(number, count - 1) // count + 1
    cuts = order_statistics(scores, c, ranks, histogram=histogram)
    reach = cuts + tie_tolerance(cuts)
    distinct = jnp.concatenate([jnp.array([True]), cuts[1:] > reach[:-1]])
    keep = distinct & (number < count)
    if smallest is not None:
        # A small stratum joins the one above it; the top one joins the one below.
        through = jnp.cumsum(group_sums(c, assign(scores, cuts, batched), slots))
        keep &= jnp.diff(through[:-1], prepend=0) >= smallest
        keep &= through[-1] - through[:-1] >= smallest
    return _compact(cuts, keep)
