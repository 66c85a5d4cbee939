"""The whole-fit functions that get compiled, the same for every method."""

import dataclasses
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgps._data.rows import Doses, Rows
from jaxgps._inference.sampling import Sampling, Units, substream
from jaxgps._nuisance import reweighting
from jaxgps._nuisance.densities import Normal, any_dose, exposure_units, standardize
from jaxgps._numerics.arrays import A, Params, Weights
from jaxgps._numerics.linalg import pair_products
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._runtime.batches import in_rounds
from jaxgps._runtime.blocks import Tree
from jaxgps._stack.estimator import Adjustment, Estimator, Sample, Solution, Variance

# Beyond this, the rows' products are formed block by block instead of being kept.
_MOST_PRODUCTS = 2**25


class Analysed(NamedTuple, Generic[A]):
    theta: dict[str, A]
    status: A
    variance: Variance[A] | None
    adjustment: Adjustment[A]


class Resampling(NamedTuple):
    """All that a bootstrap replicate depends on, but for its number."""

    sample: Sample
    c: Weights
    seed: Array
    units: Units | None = None  # of a survey with strata or a domain

    def case_weights(self, index: Array) -> Weights:
        if self.sample.sampling.replicates is not None:
            return self.sample.sampling.replicate(index, self.c)
        return (self.units or self.sample.sampling).resample(substream(self.seed, index), self.c)


def pose(
    estimator: Estimator,
    rows: Rows,
    sampling: Sampling,
    c: Weights,
    given: Params,
    columns: Array | None = None,
) -> Sample:
    """Whitened rows with raw doses, as the estimator takes them."""
    t = standardize(estimator.density, rows.t, exposure_units(estimator.density, rows.t, c))
    rows = rows._replace(t=t, dosed=any_dose(estimator.density, rows.t))
    if estimator.standardizes_rates and rows.offset is not None:
        time_at_risk = jnp.exp(rows.offset)
        rows = rows._replace(person_time=time_at_risk / jnp.average(time_at_risk, weights=c))
    return estimator.arrange(Sample(rows, sampling, columns=columns), c, given)


def _reweighted(sample: Sample, theta: Params) -> Sample:
    return sample._replace(rows=reweighting.weighted(theta, sample.rows))


def solve(estimator: Estimator, sample: Sample, c: Weights) -> Solution:
    first, reweighted = reweighting.solve(sample.rows, c)
    theta, status = estimator.solve(_reweighted(sample, first), c)
    finite = unless(jnp.isfinite(theta["beta"]).all(), Status.NOT_FINITE)
    return Solution(first | theta, first_failure(reweighted, status, finite))


def variance_of(
    estimator: Estimator,
    variance: str,
    sample: Sample,
    c: Weights,
    theta: Params,
    targets: Tree = None,
) -> Variance:
    found = estimator.variance_of(_reweighted(sample, theta), c, theta, variance, targets)
    if (root := estimator.allowance(sample)) is not None:
        found = found._replace(covariance=found.covariance + root @ root.T)
    finite = unless(jnp.isfinite(found.covariance).all(), Status.NOT_FINITE)
    return found._replace(status=first_failure(found.status, finite))


def variances_of(
    estimator: Estimator, variances: tuple[str, ...], *arguments: Tree
) -> dict[str, Variance]:
    return {variance: variance_of(estimator, variance, *arguments) for variance in variances}


def _adjustment(estimator: Estimator, sample: Sample, theta: Params) -> Adjustment:
    weights, untrimmed, strata = own = estimator.adjustment(sample, theta)
    if sample.rows.dosed is None or (weights is None and strata is None):
        return own
    part = jnp.asarray(reweighting.part_weight(theta, sample.rows))
    untrimmed = None if untrimmed is None else untrimmed + jnp.log(part)
    return Adjustment(part if weights is None else part * weights, untrimmed, strata)


def analyse(estimator: Estimator, variance: str | None, sample: Sample, c: Weights) -> Analysed:
    """The estimate and, unless `variance` is None, a closed-form variance."""
    theta, status = solve(estimator, sample, c)
    adjustment = _adjustment(estimator, sample, theta)
    if variance is None:
        return Analysed(theta, status, None, adjustment)
    found = variance_of(estimator, variance, sample, c, theta)
    return Analysed(theta, first_failure(status, found.status), found, adjustment)


def curve(
    estimator: Estimator, sample: Sample, c: Weights, theta: Params, doses: Doses
) -> Float[Array, " doses"]:
    return estimator.curve(_reweighted(sample, theta), c, theta, doses)


def refit(estimator: Estimator, plan: Resampling, indices: Int[Array, "rounds batch"]) -> Solution:
    """The bootstrap replicates of the given numbers, keeping what the curve needs."""
    batched = dataclasses.replace(estimator, batched=True, histogram=True)
    sample, rows, (n, p) = plan.sample, plan.sample.rows, plan.sample.rows.z.shape
    if isinstance(estimator.density, Normal) and n * p * p <= _MOST_PRODUCTS:
        sample = sample._replace(rows=rows._replace(products=pair_products([rows.z, rows.t])))

    def one(index: Array) -> Solution:
        theta, status = solve(batched, sample, plan.case_weights(index))
        if sample.sampling.replicates is None and (root := estimator.allowance(sample)) is not None:
            # Drawn into each replicate, the allowance reaches percentile intervals too.
            key = jax.random.key(substream(plan.seed, index), impl="threefry2x32")
            theta["beta"] += root @ jax.random.normal(key, root.shape[1:], jnp.float32)
        return Solution({"beta": theta["beta"]} if estimator.parametric else theta, status)

    # A GPU would otherwise multiply float32 matrices with about three significant digits.
    with jax.default_matmul_precision("highest"):
        return in_rounds(one, indices)


def replicate_curves(
    estimator: Estimator,
    arguments: tuple[Resampling, Params, Doses],
    indices: Int[Array, "rounds batch"],
) -> Float[Array, "replicates doses"]:
    """The curves of replicates already fitted, whose resamples are drawn again from the seed."""
    plan, thetas, doses = arguments

    def one(index: Array) -> Array:
        theta = jax.tree.map(lambda leaf: leaf[index], thetas)
        return curve(estimator, plan.sample, plan.case_weights(index), theta, doses)

    return in_rounds(one, indices)
