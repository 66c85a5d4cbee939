"""The paper's weighted estimator: a regression under stabilized inverse GPS weights."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows
from jaxgps._core.densities import fit_conditional, fit_marginal, log_weight
from jaxgps._core.equations import H, Params
from jaxgps._core.linearize import RowFunction, at_most
from jaxgps._core.regression import regress
from jaxgps._core.select import order_statistics
from jaxgps._core.status import first_failure
from jaxgps._estimators.base import (
    Method,
    Sample,
    Solution,
    Spec,
    Spread,
    exposure_status,
    stack_spread,
)


def _untrimmed(spec: Spec, gamma: Params, row: Rows) -> Array:
    """The log weight, of one row or of all."""
    if "weight" in row:
        return jnp.log(jnp.maximum(row["weight"], jnp.finfo(row["weight"].dtype).tiny))
    return log_weight(spec.density, gamma, row)


def weight(spec: Spec, gamma: Params, row: Rows) -> Array:
    logged = _untrimmed(spec, gamma, row)
    if spec.trim is not None:
        logged = jnp.where(logged <= gamma["log_cap"], logged, gamma["log_cap"])
    return jnp.exp(logged)


def _log_quantiles(spec: Spec, logged: Array, c: Array, levels: Array) -> Array:
    """Logarithms of the weights' type 7 quantiles, at increasing levels."""
    last = jnp.round(c.sum()) - 1
    position = last * levels
    below = jnp.floor(position)
    ranks = jnp.minimum(jnp.stack([below, below + 1], 1), last).ravel() + 1
    pairs = order_statistics(logged, c, ranks, histogram=spec.histogram and len(levels) == 1)
    fraction = position - below
    return jnp.logaddexp(pairs[::2] + jnp.log1p(-fraction), pairs[1::2] + jnp.log(fraction))


def solve_weights(spec: Spec, sample: Sample, c: Array) -> tuple[Params, Array, Array]:
    """γ, the case weights times the GPS weights, and a status."""
    rows, gamma, status = sample.rows, {}, jnp.zeros((), jnp.int32)
    if "weight" not in rows:
        marginal, marginal_ok = fit_marginal(spec.density, rows, c, spec.batched)
        conditional, conditional_ok = fit_conditional(spec.density, rows, c, spec.batched)
        gamma, status = marginal | conditional, exposure_status(marginal_ok, conditional_ok)
    if spec.trim is not None:
        level = jnp.array([spec.trim], c.dtype)
        gamma["log_cap"] = _log_quantiles(spec, _untrimmed(spec, gamma, rows), c, level)[0]
    return gamma, jnp.where(c > 0, c * weight(spec, gamma, rows), 0), status


def weight_equations(spec: Spec, sample: Sample, c: Array, theta: Params) -> RowFunction:
    """The paper's F, and the equation that makes the cap a quantile."""
    n, model, trim = c.sum(), spec.density, spec.trim
    if trim is not None:
        # The window is set in ranks, since the weights thin out quickly in the tail.
        reach = jnp.minimum(n ** (-1 / 3) * (trim * (1 - trim)) ** 0.5 * 2, 0.9 * (1 - trim))
        levels = jnp.stack([trim - reach, trim + reach])
        low, high = _log_quantiles(spec, _untrimmed(spec, theta, sample.rows), c, levels)
        width = jax.lax.stop_gradient(jnp.maximum(high - low, 1e-6))

    def psi(gamma: Params, row: Rows) -> Params:
        values = {}
        if "weight" not in row:
            values = model.marginal_equations(gamma, row, n)
            values |= model.conditional_equations(gamma, row, n)
        if trim is not None:
            values["log_cap"] = (
                at_most(_untrimmed(spec, gamma, row), gamma["log_cap"], width) - trim
            )
        return values

    return psi


def solve(spec: Spec, sample: Sample, c: Array) -> Solution:
    gamma, w, status = solve_weights(spec, sample, c)
    beta, fitted = regress(spec.family, sample.rows, w, spec.batched)
    return Solution(gamma | {"beta": beta}, first_failure(status, fitted))


def equations(spec: Spec, sample: Sample, c: Array, theta: Params) -> RowFunction:
    first_stage = weight_equations(spec, sample, c, theta)

    def psi(at: Params, row: Rows) -> Params:
        weighted = weight(spec, at, row) * H(at["beta"], row, spec.family)
        return first_stage(at, row) | {"beta": weighted}

    return psi


def spread(
    spec: Spec, sample: Sample, c: Array, theta: Params, variance: str, doses: Rows | None
) -> Spread:
    return stack_spread(equations(spec, sample, c, theta), sample, c, theta, variance)


def per_row(spec: Spec, sample: Sample, theta: Params) -> Rows:
    found = {"weights": weight(spec, theta, sample.rows)}
    if spec.trim is not None:
        found["log_untrimmed"] = _untrimmed(spec, theta, sample.rows)
    return found


METHOD = Method(
    ("linearized", "sandwich", "bootstrap"),
    frozenset({"density", "trim", "weights"}),
    solve,
    equations,
    spread,
    per_row,
)
