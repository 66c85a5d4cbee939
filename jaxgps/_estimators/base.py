"""What every estimator is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows
from jaxgps._core.densities import NORMAL, ExposureModel
from jaxgps._core.equations import Params
from jaxgps._core.families import GAUSSIAN, Family
from jaxgps._core.linearize import RowFunction, covariance, linearize
from jaxgps._core.status import Status, unless


@dataclass(frozen=True)
class Spec:
    """The choices that shape a compiled program."""

    method: str
    family: Family = GAUSSIAN
    density: ExposureModel = NORMAL
    slots: int = 0  # room for this many strata
    merge_small: bool = False  # whether strata that ties leave too small join a neighbour
    bandwidth: float = 1.0  # as a multiple of the default
    trim: float | None = None
    moments: int = 1
    leverage_correction: bool = True
    sampling_weights: bool = False
    batched: bool = False  # many case-weight vectors share the rows
    histogram: bool = False  # find quantiles without sorting


class Sample(NamedTuple):
    """Data on the whitened scale.

    `rows` holds z, t, x and y, and any of: offset, cluster, weight and score (known ones), v and
    u (the doubly robust model's covariates and modifiers). A bootstrap adds the
    `products` of z and t. `shared` holds what is the same for
    every row: the number of strata, or the grid of doses.
    """

    rows: Rows
    shared: dict[str, Array]


class Solution(NamedTuple):
    theta: Params  # "beta" holds the curve's coefficients
    status: Array


class Spread(NamedTuple):
    covariance: Array
    influence: Array
    status: Array
    details: dict[str, Array]  # by-products that results or warnings need


class Method(NamedTuple):
    """An estimator: its equations, and a fast solver for them that takes case weights `c`.

    `spread(spec, sample, c, theta, variance, doses)` gives a closed-form variance of beta, or of
    `curve` if there are doses (rows with x and t). `curve(spec, sample, c, theta, doses)` is the
    mean response, for a method whose `parametric(spec)` says that beta does not determine it.
    """

    variances: tuple[str, ...]  # the default comes first
    options: frozenset[str]
    solve: Callable[[Spec, Sample, Array], Solution]
    equations: Callable[[Spec, Sample, Array, Params], RowFunction]
    spread: Callable[[Spec, Sample, Array, Params, str, Rows | None], Spread]
    per_row: Callable[[Spec, Sample, Params], Rows] = lambda spec, sample, theta: {}
    parametric: Callable[[Spec], bool] = lambda spec: True
    curve: Callable[[Spec, Sample, Array, Params, Rows], Array] | None = None
    needs_grid: bool = False


def stack_spread(
    psi: RowFunction,
    sample: Sample,
    c: Array,
    theta: Params,
    variance: str,
    target: RowFunction | None = None,
) -> Spread:
    """Linearize a smooth stack. "sandwich" takes all but beta to be known."""
    free = {"beta": theta["beta"]} if variance == "sandwich" else theta

    def free_equations(at: Params, row: Rows) -> Params:
        values = psi(theta | at, row)
        return {name: values[name] for name in at}

    found = linearize(free_equations, free, sample.rows, c, target or (lambda at, row: at["beta"]))
    return spread_of(found.influence, sample, c, unless(found.ok, Status.SINGULAR_BREAD))


def spread_of(influence: Array, sample: Sample, c: Array, status: Array) -> Spread:
    return Spread(covariance(influence, c, sample.rows.get("cluster")), influence, status, {})


def exposure_status(*fitted: Array) -> Array:
    return unless(jnp.stack(fitted).all(), Status.EXPOSURE_MODEL_FAILED)
