"""Pure JAX functions, to compose with your own `jit`, `vmap` and `grad`.

They need 64-bit floats turned on, and report a failure through `status` (zero is success; see
`Status`) instead of raising. `weights` are case weights: counts of repeated rows, or zero for
padding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgps._data.rows import Rows, named_row
from jaxgps._errors import whole_number
from jaxgps._inference import linearize as _linearize
from jaxgps._inference.linearize import Linearized
from jaxgps._inference.sampling import Sampling
from jaxgps._mestimation.solver.solving import Analysed, Fallbacks, Solved, analyse_stages
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._methods.options import MOST_STRATA
from jaxgps._methods.stratified.estimator import StratifiedEstimator
from jaxgps._methods.weighted import WeightedEstimator
from jaxgps._nuisance import equations
from jaxgps._nuisance.densities import NORMAL, log_weight
from jaxgps._numerics.arrays import Params
from jaxgps._numerics.status import Status
from jaxgps._numerics.whitening import whiten_traced
from jaxgps._outcomes.glm.families import GAUSSIAN, Family
from jaxgps._runtime.compiling import effort_for, unshared
from jaxgps._runtime.devices import find_devices
from jaxgps._runtime.settings import usual_settings
from jaxgps._runtime.tracing import require_x64
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator

__all__ = [
    "Estimate",
    "F",
    "H",
    "Linearized",
    "Solved",
    "Status",
    "gps_weight",
    "linearize",
    "solve",
    "stratified",
    "weighted",
]


class Estimate(NamedTuple):
    """A curve's coefficients, intercept first, with their linearized variance.

    Attributes:
        params: The coefficients. They mean nothing unless `status` is zero.
        covariance: Their covariance, which allows for estimating the exposure model.
        influence: Rows × coefficients: estimate − truth ≈ the weighted mean of a column.
        status: A `Status`, as an array.

    Examples:
        >>> z, t = np.random.default_rng(0).normal(size=(2, 2000))
        >>> with jax.enable_x64(True):
        ...     estimate = jax.jit(jaxgps.core.weighted)(z, t, y=t + z)
        >>> estimate.covariance.shape, estimate.influence.shape, int(estimate.status)
        ((2, 2), (2000, 2), 0)
    """

    params: Array
    covariance: Array
    influence: Array
    status: Array


@usual_settings()
def F(gamma: Params, row: dict[str, Array], n: ArrayLike) -> Params:
    """The paper's Fᵢ(γ), for γ with keys mu_T, sigma2_T, alpha and sigma2, in a sample of n.

    The row holds the exposure `t` and its model's design `z` (the paper's Z̃).

    Returns:
        The row's equations, with the keys of γ. Their sum over rows is zero at the estimate.

    Examples:
        >>> gamma = {"mu_T": 1.0, "sigma2_T": 4.0, "alpha": np.array([0.0, 1.0]), "sigma2": 1.0}
        >>> row = {"t": 3.0, "z": np.array([1.0, 2.0])}
        >>> equations = jaxgps.core.F(gamma, row, n=100)
        >>> print(equations["mu_T"], equations["alpha"])  # t − μ_T, and z times the residual
        2.0 [1. 2.]
    """
    typed = named_row(row)
    conditional = _linearize.as_arrays(equations.conditional_normal(gamma, typed, n))
    return equations.marginal_normal(gamma, typed, n) | conditional


@usual_settings()
def H(beta: Array, row: dict[str, Array], family: Family = GAUSSIAN) -> Array:
    """The paper's Hᵢ(β) = T̃ᵢ(Yᵢ − T̃ᵢᵀβ), for a row with `x` (T̃), `y` and perhaps an `offset`.

    Returns:
        The row's unweighted equations, one for each coefficient.

    Examples:
        >>> row = {"x": np.array([1.0, 2.0]), "y": 5.0}
        >>> print(jaxgps.core.H(np.array([0.0, 1.0]), row))
        [3. 6.]
    """
    return family.equations(beta, named_row(row))


@usual_settings()
def gps_weight(gamma: dict[str, Array], row: dict[str, Array]) -> Array:
    """The paper's stabilized weight wᵢ(γ), for γ and a row as in `F`.

    Returns:
        The dose's marginal normal density over its density given the covariates.

    Examples:
        At the centre of both densities, that is the ratio of their standard deviations.

        >>> gamma = {"mu_T": 0.0, "sigma2_T": 4.0, "alpha": np.array([0.0, 1.0]), "sigma2": 1.0}
        >>> row = {"t": 0.0, "z": np.array([1.0, 0.0])}
        >>> round(float(jaxgps.core.gps_weight(gamma, row)), 3)
        0.5
    """
    return jnp.exp(log_weight(NORMAL, gamma, named_row(row)))


def _case_weights(weights: ArrayLike | None, rows: Any) -> Array:
    require_x64()
    n = len(jax.tree.leaves(rows)[0])
    return jnp.ones(n) if weights is None else jnp.asarray(weights, float)


@usual_settings()
def _estimate(estimator: Estimator, z: Any, t: Any, y: Any, x: Any, weights: Any) -> Estimate:
    c = _case_weights(weights, jnp.asarray(t))
    z, t, y, x = (jnp.asarray(values, float) for values in (z, t, y, t if x is None else x))
    basis, to_raw = whiten_traced(x)
    rows = Rows(t, whiten_traced(z)[0], basis, y)
    sample = programs.pose(estimator, rows, Sampling(), c, {})
    theta, status, spread, _ = programs.analyse(estimator, "linearized", sample, c)
    assert spread is not None
    influence = spread.influence @ to_raw.T
    centred = jnp.where(c[:, None] > 0, influence - c @ influence / c.sum(), 0)
    covariance = (centred.T * c) @ centred / (c.sum() * (c.sum() - 1))
    return Estimate(to_raw @ theta["beta"], covariance, influence, status)


def weighted(
    z: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """The paper's weighted estimator, with normal densities and a gaussian outcome.

    Args:
        z: Rows × covariates, without an intercept.
        t: The doses.
        y: The outcomes.
        x: The curve's basis, without an intercept. By default `t`.
        weights: Case weights.

    Returns:
        An `Estimate`, differentiable in the arrays.

    Raises:
        InputError: If 64-bit floats are off.

    Examples:
        The true slope is 2, and a regression on t alone would give about 2.4.

        >>> z, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> t = z / 2 + noise
        >>> with jax.enable_x64(True):
        ...     estimate = jax.jit(jaxgps.core.weighted)(z, t, y=2 * t + z)
        ...     print(round(float(estimate.params[1]), 1))
        2.0
    """
    return _estimate(WeightedEstimator(), z, t, y, x, weights)


def stratified(
    z: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    strata: int = 10,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """The paper's stratified estimator. `grad` holds each row's stratum fixed.

    The arguments are those of `weighted`, and the number of `strata` of the expected dose.

    Returns:
        An `Estimate`.

    Raises:
        InputError: If 64-bit floats are off, or `strata` is out of range.

    Examples:
        >>> z, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> t = z / 2 + noise
        >>> with jax.enable_x64(True):
        ...     fit = jax.jit(jaxgps.core.stratified)(z, t, y=2 * t + z)
        ...     print(round(float(fit.params[1]), 1))
        2.0
    """
    count = whole_number("strata", strata, 1, MOST_STRATA)
    return _estimate(
        StratifiedEstimator(strata=count, merges=False, slots=max(count, 2)), z, t, y, x, weights
    )


@usual_settings()
def _analyse(psi: Any, theta: Any, data: Any, weights: Any, solve: bool) -> Analysed:
    c, rows = _case_weights(weights, data), jax.tree.map(jnp.asarray, data)
    parts = [jax.tree.map(lambda leaf: jnp.asarray(leaf, float), theta)]
    traced = Stage(psi).traced(parts, 0, rows)
    stages = [Stage(psi).with_traits(traced).in_advance(traced)]
    analyse = functools.partial(
        analyse_stages, stages, fallbacks=Fallbacks.in_advance([traced]), solve=solve
    )
    return unshared(analyse, find_devices(None)[0], effort_for(rows))(parts, rows, c, Sampling())


def solve(
    psi: Callable[[Any, Any], Any], init: Any, data: Any, weights: ArrayLike | None = None
) -> Solved:
    """Solve Σ weights·psi(theta, row) = 0.

    Args:
        psi: A JAX function of the parameters and one row, as for `m_estimate`.
        init: Starting values, in any pytree.
        data: A pytree of arrays whose first axis is the row.
        weights: Case weights.

    Returns:
        A `Solved`, whose `params` are differentiable in the data and weights.

    Raises:
        InputError: If 64-bit floats are off.

    Examples:
        A weighted mean moves with each value by that row's share of the weight.

        >>> def mean(y):
        ...     return jaxgps.core.solve(lambda m, y: y - m, 0.0, y, np.array([1, 3])).params
        >>> with jax.enable_x64(True):
        ...     value, slopes = jax.value_and_grad(mean)(np.array([2.0, 6.0]))
        ...     print(value.round(2), slopes.round(2))
        5.0 [0.25 0.75]
    """
    found = _analyse(psi, init, data, weights, solve=True)
    return Solved(found.theta, found.stages[0].status)


def linearize(
    psi: Callable[[Any, Any], Any], theta: Any, data: Any, weights: ArrayLike | None = None
) -> Linearized:
    """The influence values and bread of any stack at its solution `theta`.

    The other arguments are those of `solve`.

    Returns:
        A `Linearized`, in the order of `jax.flatten_util.ravel_pytree(theta)`.

    Raises:
        InputError: If 64-bit floats are off.

    Examples:
        The influence values of a mean are the deviations from it.

        >>> with jax.enable_x64(True):
        ...     found = jaxgps.core.linearize(lambda m, y: y - m, 3.0, np.array([1.0, 2.0, 6.0]))
        ...     print(found.influence.ravel().round(2), found.bread.round(2))
        [-2. -1.  3.] [[1.]]
    """
    found = _analyse(psi, theta, data, weights, solve=False)
    return Linearized(found.influence, found.bread, found.stages[0].status == 0)
