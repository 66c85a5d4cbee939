"""Pure JAX functions, to compose with your own `jit`, `vmap` and `grad`.

They need 64-bit floats turned on, and report a failure through `status` (zero is success; see
`Status`) instead of raising. `weights` are case weights: counts of repeated rows, or zero for
padding.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgps._api import arrays
from jaxgps._api.arrays import Estimate
from jaxgps._api.options import require_known, showing_options, those_given
from jaxgps._data.rows import named_row
from jaxgps._errors import whole_number
from jaxgps._inference import linearize as _linearize
from jaxgps._inference.current_sample import CurrentSample
from jaxgps._inference.linearize import Linearized
from jaxgps._inference.sampling import Sampling, is_padding, without_absent_rows
from jaxgps._mestimation.equations import as_stages
from jaxgps._mestimation.solver.solving import Analysed, Solved
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._mestimation.traced import in_one_attempt
from jaxgps._methods.options import MOST_STRATA
from jaxgps._methods.registry import default_method
from jaxgps._nuisance import equations
from jaxgps._nuisance.densities import NORMAL, log_weight
from jaxgps._numerics.arrays import Params
from jaxgps._numerics.status import Status, first_failure
from jaxgps._outcomes.glm.families import GAUSSIAN, Family
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import effort_for, unshared
from jaxgps._runtime.pure import on_any_mesh
from jaxgps._runtime.settings import usual_settings
from jaxgps._runtime.tracing import require_x64

__all__ = [
    "Estimate",
    "F",
    "H",
    "Linearized",
    "Solved",
    "Status",
    "estimate",
    "gps_weight",
    "linearize",
    "solve",
    "stratified",
    "weighted",
]


Psi = Callable[[Any, Any], Any]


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


@showing_options()
def estimate(
    z: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    method: str | None = None,
    variance: str | None = None,
    family: str | None = None,
    link: str | None = None,
    **options: Any,
) -> Estimate:
    """Any method whose curve has coefficients, by the code that `jaxgps.fit` runs.

    Derivatives, of any order, hold fixed who is in which stratum, who is trimmed, which rows are
    absent and which columns redundant, and which rows' doses make the grid of "adjusted" and
    "doubly_robust". Strata share no terms, and one that cannot be fitted is a failure.

    Args:
        z: Rows × covariates, without an intercept. A redundant column is left out.
        t: The doses.
        y: The outcomes.
        x: The curve's basis, without an intercept. By default `t`.
        weights: Counts of repeated rows. A row with none may hold anything.
        cluster: Each row's, as a whole number.
        offset: The logarithm of the time at risk, for family="poisson". As in `fit`, the methods
            that average predictions standardize the rate to this person-time.
        method: As in `fit`, like `variance`, `family`, `link` and the methods' own options, such as
            `density`, `strata` and `trim`. All are static, but `outcome_covariates`, `modifiers`
            and `score`, which are arrays here.

    Returns:
        An `Estimate`, differentiable in the arrays.

    Raises:
        InputError: If 64-bit floats are off, the shapes disagree, an option does not apply, or it
            needs the host, as "flexible" and a bootstrap do.

    Examples:
        How the slope's standard error responds to each outcome:

        >>> z, noise, error = np.random.default_rng(0).normal(size=(3, 500))
        >>> t = z / 2 + noise
        >>> def se(y):
        ...     return jaxgps.core.estimate(z, t, y, method="balanced").covariance[1, 1] ** 0.5
        >>> with jax.enable_x64(True):
        ...     jax.jit(jax.grad(se))(2 * t + z + error).shape
        (500,)
    """
    require_known(options, estimate)
    given = those_given(cluster=cluster, offset=offset, family=family, link=link, **options)
    data = {"t": t, "z": z, "y": y, "x": t if x is None else x} | those_given(weights=weights)
    method = default_method(smooth=False) if method is None else method
    return arrays.estimate(method, variance, data, given)


def weighted(
    z: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """The paper's weighted estimator: `estimate` with normal densities and a gaussian outcome.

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
    return estimate(z, t, y, x=x, weights=weights, method="weighted")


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
    return estimate(z, t, y, x=x, weights=weights, method="stratified", strata=count)


@usual_settings()
def _analyse(psi: Any, theta: Any, data: Any, weights: Any, solve: bool) -> Analysed:
    require_x64()
    stages, starts = (
        as_stages(psi, theta, False) if isinstance(psi, list | tuple) else ((Stage(psi),), (theta,))
    )

    def analyse(starts: Tree, rows: Tree, weights: Array | None) -> Analysed:
        c = jnp.ones(len(jax.tree.leaves(rows)[0]))
        starts = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), starts)
        if weights is not None:
            rows, c = without_absent_rows(rows, weights.astype(float), is_padding(rows, weights))
        sample = CurrentSample(float(len(c)) if weights is None else c.sum(), data)
        with sample.entered():
            traces = [stage.traced(starts, i, rows) for i, stage in enumerate(stages)]
        known = list(map(Stage.with_traits, stages, traces))
        return in_one_attempt(known, traces, sample, starts, rows, c, Sampling(), solve)

    given = (
        starts,
        jax.tree.map(jnp.asarray, data),
        None if weights is None else jnp.asarray(weights),
    )
    run = unshared(functools.partial(on_any_mesh, analyse), None, effort_for(given[1]))
    return run(*given)


def solve(
    psi: Psi | Sequence[Psi], init: Any, data: Any, weights: ArrayLike | None = None
) -> Solved:
    """Solve Σ weights·psi(theta, row) = 0.

    Args:
        psi: A JAX function of the parameters and one row, or a list of such stages, as for
            `m_estimate`.
        init: Starting values, in any pytree. For stages, a list of dicts.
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
    return Solved(found.theta, first_failure(*(each.status for each in found.stages)))


def linearize(
    psi: Psi | Sequence[Psi], theta: Any, data: Any, weights: ArrayLike | None = None
) -> Linearized:
    """The influence values and bread of any stack at its solution `theta`.

    The other arguments are those of `solve`.

    Returns:
        A `Linearized`, in the order of `jax.flatten_util.ravel_pytree(theta)`. Stages'
        parameters count as one dict.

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
    status = first_failure(*(each.status for each in found.stages))
    return Linearized(found.influence, found.bread, status == 0)
