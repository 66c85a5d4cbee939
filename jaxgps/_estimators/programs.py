"""The whole-fit functions that get compiled, the same for every method."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows
from jaxgps._core.densities import Normal
from jaxgps._core.equations import Params
from jaxgps._core.linalg import pair_products
from jaxgps._core.resample import in_rounds, resample, substream
from jaxgps._core.status import Status, first_failure, unless
from jaxgps._estimators import METHODS
from jaxgps._estimators.base import Sample, Solution, Spec, Spread

# Beyond this, the rows' products are formed block by block instead of being kept.
_MOST_PRODUCTS = 2**25


class Analysis(NamedTuple):
    theta: Params
    status: Array
    spread: Spread | None
    per_row: Rows


class Resampling(NamedTuple):
    sample: Sample
    c: Array
    seed: Array


def solve(spec: Spec, sample: Sample, c: Array) -> Solution:
    theta, status = METHODS[spec.method].solve(spec, sample, c)
    finite = unless(jnp.isfinite(theta["beta"]).all(), Status.NOT_FINITE)
    return Solution(theta, first_failure(status, finite))


def spread(
    spec: Spec, variance: str, sample: Sample, c: Array, theta: Params, doses: Rows | None = None
) -> Spread:
    found = METHODS[spec.method].spread(spec, sample, c, theta, variance, doses)
    finite = unless(jnp.isfinite(found.covariance).all(), Status.NOT_FINITE)
    return found._replace(status=first_failure(found.status, finite))


def analyse(spec: Spec, variance: str | None, sample: Sample, c: Array) -> Analysis:
    """The estimate and, unless `variance` is None, a closed-form variance."""
    theta, status = solve(spec, sample, c)
    per_row = METHODS[spec.method].per_row(spec, sample, theta)
    if variance is None:
        return Analysis(theta, status, None, per_row)
    found = spread(spec, variance, sample, c, theta)
    return Analysis(theta, first_failure(status, found.status), found, per_row)


def curve(spec: Spec, sample: Sample, c: Array, theta: Params, doses: Rows) -> Array:
    """The mean response at the doses, for a method whose beta does not determine it."""
    function = METHODS[spec.method].curve
    assert function is not None
    return function(spec, sample, c, theta, doses)


def _case_weights(spec: Spec, plan: Resampling, index: Array) -> Array:
    cluster = plan.sample.rows.get("cluster")
    return resample(substream(plan.seed, index), plan.c, cluster, spec.sampling_weights)


def refit(spec: Spec, plan: Resampling, indices: Array) -> Solution:
    """The bootstrap replicates of the given numbers, keeping what the curve needs."""
    batched = dataclasses.replace(spec, batched=True, histogram=True)
    sample, (n, p) = plan.sample, plan.sample.rows["z"].shape
    if isinstance(spec.density, Normal) and n * p * p <= _MOST_PRODUCTS:
        products = pair_products([sample.rows["z"], sample.rows["t"]])
        sample = sample._replace(rows=sample.rows | {"products": products})

    def one(index: Array) -> Solution:
        theta, status = solve(batched, sample, _case_weights(spec, plan, index))
        parametric = METHODS[spec.method].parametric(spec)
        return Solution({"beta": theta["beta"]} if parametric else theta, status)

    # A GPU would otherwise multiply float32 matrices with about three significant digits.
    with jax.default_matmul_precision("highest"):
        return in_rounds(one, indices)


def replicate_curves(
    spec: Spec, arguments: tuple[Resampling, Params, Rows], indices: Array
) -> Array:
    """The curves of replicates already fitted, whose resamples are drawn again from the seed."""
    plan, thetas, doses = arguments

    def one(index: Array) -> Array:
        theta = jax.tree.map(lambda leaf: leaf[index], thetas)
        return curve(spec, plan.sample, _case_weights(spec, plan, index), theta, doses)

    return in_rounds(one, indices)


def numbers_per_refit(spec: Spec, rows: Mapping[str, Any]) -> int:
    """Roughly how many values the arrays of one refit hold, for sizing batches."""
    n, p = rows["z"].shape
    k = rows["x"].shape[1]
    if spec.method in ("adjusted", "doubly_robust", "balanced"):
        return n * 2 * (p + k) + 4 * (p + k) ** 2
    return n * (1 if spec.family.linear else k) + p * p + spec.slots * k * k
