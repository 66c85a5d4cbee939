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


def automatic_count(family: Family, y: Any, c: Any, terms: int, xp: Any = jnp) -> Any:
    """About 2·n^(1/3) strata, as far as the rows (or the events among them) allow."""
    n = c.sum()
    effective = n**2 / (c**2).sum()
    information = effective
    if not family.linear:
        events = (c * xp.minimum(y, 1)).sum() / n
        information *= xp.minimum(events, 1 - events) if family.name == "binomial" else events
    affordable = xp.floor(information / _rows_wanted(terms) + 1e-6)
    wanted = xp.minimum(xp.round(2 * effective ** (1 / 3)), affordable)
    return xp.maximum(wanted, 1).astype(xp.int32)


def score(theta: Params, row: Rows) -> Array:
    """The fitted exposure, of one row or of all."""
    # In this order a batch of α gives replicates × rows, the layout that later passes read fastest.
    return row["score"] if "score" in row else theta["alpha"] @ row["z"].T


def tie_tolerance(scores: Array) -> float:
    """Scores this close are tied, so that rounding cannot part rows with equal covariates."""
    return 1e-12 if scores.dtype == jnp.float64 else 1e-6


def assign(scores: Array, cuts: Array, unrolled: bool = False) -> Array:
    """Each row's stratum, from 0. Strata are closed on the right."""
    bounds = cuts + tie_tolerance(scores) * (1 + jnp.abs(cuts))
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
    reach = cuts + tie_tolerance(scores) * (1 + jnp.abs(cuts))
    distinct = jnp.concatenate([jnp.array([True]), cuts[1:] > reach[:-1]])
    keep = distinct & (number < count)
    if spec.merge_small:
        # A small stratum joins the one above it; the top one joins the one below.
        through = jnp.cumsum(group_sums(c, assign(scores, cuts, spec.batched), spec.slots))
        smallest = _rows_wanted(terms) / 3
        keep &= jnp.diff(through[:-1], prepend=0) >= smallest
        keep &= through[-1] - through[:-1] >= smallest
    return _compact(cuts, keep)
