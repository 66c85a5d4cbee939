"""Cutting the propensity score into strata."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows, group_sums
from jaxgps._core.equations import Params
from jaxgps._core.families import Family
from jaxgps._core.select import order_statistics
from jaxgps._estimators.base import Spec


def _rows_wanted(terms: int) -> int:
    """Rows a stratum should hold. Curves need more a term, since they extrapolate worse."""
    return 15 * terms if terms <= 2 else 25 * terms


def most_strata(n: int) -> int:
    """A bound on `automatic_count` for n rows or fewer."""
    return round(2 * n ** (1 / 3)) + 1


def cluster_effect(rows: Any, c: Any, xp: Any = jnp) -> Any:
    """How many rows it takes to learn what one independent row tells about a slope.

    It runs from 1, if the exposure varies freely within clusters, to the clusters' size.
    """
    if "cluster" not in rows:
        return 1.0
    size = {"length": len(c)} if xp is jnp else {}
    t = rows["x"][:, 1] - (c * rows["x"][:, 1]).sum() / c.sum()
    mass, totals = (xp.bincount(rows["cluster"], w, **size) for w in (c, c * t))
    between = (totals**2 / xp.where(mass > 0, mass, 1)).sum() / (c * t**2).sum()
    n, count = (c > 0).sum(), (mass > 0).sum()
    correlation = xp.clip((between * n - count) / xp.maximum(n - count, 1), 0, 1)
    return 1 + (n / count - 1) * correlation**2


def _resolvable(rows: Any, c: Any, xp: Any) -> Any:
    """The strata that the score can tell apart. √F is its spread over its own standard error."""
    if "score" in rows:
        return xp.inf
    present = c > 0
    n, p = present.sum(), rows["z"].shape[1]
    t = xp.where(present, rows["t"] - (rows["t"] * present).sum() / n, 0)
    explained = ((t @ rows["z"]) ** 2).sum() / n  # the columns are orthonormal
    f_statistic = explained / (p - 1) / (xp.maximum(t @ t - explained, 1e-30) / (n - p))
    return xp.maximum(5 * xp.sqrt(f_statistic), 10)


def automatic_count(family: Family, rows: Any, c: Any, xp: Any = jnp) -> Any:
    """About 2·n^(1/3) strata, as far as the score and the rows (or their events) allow."""
    n, y, terms = c.sum(), rows["y"], rows["x"].shape[1]
    effective = n**2 / (c**2).sum()
    information = effective / cluster_effect(rows, c, xp)
    if not family.linear:
        events = (c * xp.minimum(y, 1)).sum() / n
        information *= xp.minimum(events, 1 - events) if family.name == "binomial" else events
    affordable = xp.floor(information / _rows_wanted(terms) + 1e-6)
    wanted = xp.round(xp.minimum(2 * effective ** (1 / 3), _resolvable(rows, c, xp)))
    return xp.maximum(xp.minimum(wanted, affordable), 1).astype(xp.int32)


def score(theta: Params, row: Rows) -> Array:
    """The fitted exposure, of one row or of all."""
    # In this order a batch of α gives replicates × rows, the layout that later passes read fastest.
    return row["score"] if "score" in row else theta["alpha"] @ row["z"].T


def tie_tolerance(cuts: Array) -> Array:
    """Scores this close to a cut tie with it, so that rounding cannot part equal covariates."""
    return (1e-12 if cuts.dtype == jnp.float64 else 1e-6) * (1 + jnp.abs(cuts))


def assign(scores: Array, cuts: Array, unrolled: bool = False) -> Array:
    """Each row's stratum, from 0. Strata are closed on the right."""
    bounds = cuts + tie_tolerance(cuts)
    if unrolled and len(cuts) <= 32:
        return sum((scores > bound for bound in bounds), jnp.zeros(scores.shape, jnp.int32))
    return jnp.searchsorted(bounds, scores).astype(jnp.int32)


def _compact(cuts: Array, keep: Array) -> Array:
    """Move the cuts that are kept to the front, and fill up with infinity."""
    place = jnp.where(keep, jnp.cumsum(keep) - 1, len(cuts))
    return jnp.full_like(cuts, jnp.inf).at[place].set(cuts, mode="drop")


def find_cuts(spec: Spec, scores: Array, c: Array, count: Array, terms: int) -> Array:
    """The distinct type 7 quantiles that part `count` strata; infinite in the slots left over.

    A cut at the largest score leaves the stratum above it empty.
    """
    scores, c = jax.lax.stop_gradient((scores, c))
    number = jnp.arange(1, spec.slots, dtype=jnp.int64)
    last = jnp.round(c.sum()).astype(jnp.int64) - 1
    ranks = last * jnp.minimum(number, count - 1) // count + 1
    cuts = order_statistics(scores, c, ranks, histogram=spec.histogram)
    reach = cuts + tie_tolerance(cuts)
    distinct = jnp.concatenate([jnp.array([True]), cuts[1:] > reach[:-1]])
    keep = distinct & (number < count)
    if spec.merge_small:
        # A small stratum joins the one above it; the top one joins the one below.
        through = jnp.cumsum(group_sums(c, assign(scores, cuts, spec.batched), spec.slots))
        smallest = _rows_wanted(terms) / 3
        keep &= jnp.diff(through[:-1], prepend=0) >= smallest
        keep &= through[-1] - through[:-1] >= smallest
    return _compact(cuts, keep)
