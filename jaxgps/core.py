"""Pure JAX functions, to compose with your own `jit`, `vmap` and `grad`.

They need 64-bit floats turned on, and report a failure through `status` (zero is success; see
`Status`) instead of raising. `weights` are case weights: counts of repeated rows, or zero for
padding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgps._api.options import MOST_STRATA
from jaxgps._core import linearize as _linearize
from jaxgps._core.densities import NORMAL, log_weight
from jaxgps._core.equations import F, H
from jaxgps._core.linearize import Linearized
from jaxgps._core.stack import Solved, solve_stages
from jaxgps._core.status import Status
from jaxgps._errors import whole_number
from jaxgps._estimators import programs
from jaxgps._estimators.arrays import sample_for, whiten_rows
from jaxgps._estimators.base import Spec
from jaxgps._results.tracing import require_x64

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
    """A curve's coefficients, intercept first, with their linearized variance."""

    params: Array
    covariance: Array
    influence: Array
    status: Array


def gps_weight(gamma: dict[str, Array], row: dict[str, Array]) -> Array:
    """The paper's stabilized weight wᵢ(γ)."""
    return jnp.exp(log_weight(NORMAL, gamma, row))


def _case_weights(weights: ArrayLike | None, rows: Any) -> Array:
    require_x64()
    n = len(jax.tree.leaves(rows)[0])
    return jnp.ones(n) if weights is None else jnp.asarray(weights, float)


def _estimate(
    spec: Spec, strata: int | None, z: Any, t: Any, y: Any, x: Any, weights: Any
) -> Estimate:
    c = _case_weights(weights, jnp.asarray(t))
    given = {"z": z, "t": t, "y": y, "x": t if x is None else x}
    rows, to_raw = whiten_rows({name: jnp.asarray(v, float) for name, v in given.items()})
    sample = sample_for(spec, strata, rows, c)
    theta, status, spread, _ = programs.analyse(spec, "linearized", sample, c)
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
    """The weighted estimator. Give `z` and the curve's basis `x` (default t) no intercept."""
    return _estimate(Spec("weighted"), None, z, t, y, x, weights)


def stratified(
    z: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    strata: int = 10,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """The stratified estimator. `grad` holds each row's stratum fixed."""
    count = whole_number("strata", strata, 1, MOST_STRATA)
    return _estimate(Spec("stratified", slots=max(count, 2)), count, z, t, y, x, weights)


def solve(
    psi: Callable[[Any, Any], Any], init: Any, data: Any, weights: ArrayLike | None = None
) -> Solved:
    """Solve Σ weights·psi(theta, row) = 0. The solution is differentiable in data and weights."""
    c = _case_weights(weights, data)
    return solve_stages([psi], [jax.tree.map(lambda leaf: jnp.asarray(leaf, float), init)], data, c)


def linearize(
    psi: Callable[[Any, Any], Any], theta: Any, data: Any, weights: ArrayLike | None = None
) -> Linearized:
    """The influence values and bread of any stack at its solution `theta`."""
    return _linearize.linearize(psi, theta, data, _case_weights(weights, data))
