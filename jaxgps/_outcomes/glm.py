"""Weighted generalized linear models, for the whole sample or for every stratum at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxgps._data.rows import Coefficients, Labels, Rows, Weights
from jaxgps._numerics.arrowhead import WEAK_PULL, Sharing, arrow
from jaxgps._numerics.linalg import cross_products, eliminate, normal_equations
from jaxgps._numerics.newton import implicit, step_tolerance
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.families import Family
from jaxgps._runtime.blocks import group_sums, row_dot, take

_MAX_STEPS = 60
_MAX_CHANGE = 8.0  # of any row's linear predictor in one step
_LEAST_INFORMATION = 1e-3  # as a share of a flat curve's. With less, nearly all rows are separated


def fit_outcome(family: Any, rows: Rows, w: Weights, **options: Any) -> tuple[Coefficients, Array]:
    """`regress`, for any kind of outcome."""
    if isinstance(family, Family):
        return regress(family, rows.x, rows.y, w, rows.offset, **options)
    return family.regress(rows, w, lenient=options.get("settling") is not None)


def regress(
    family: Family,
    x: Float[Array, "n k"],
    y: Float[Array, " n"],
    w: Weights,
    offset: Float[Array, " n"] | None = None,
    batched: bool = False,
    optional: Array | bool = False,
    settling: range | None = None,
) -> tuple[Coefficients, Array]:
    """Solve Σ w·H(β) = 0. Returns β and a status. Columns marked `optional` may be redundant.

    With `settling`, only those coefficients and the fitted means must converge. Others may run
    away, as that of a category without events does.
    """
    beta, _, status = regress_groups(
        family, x, y, w, offset, None, 1, batched, optional, settling=settling
    )
    return beta[0], status[0]


def regress_groups(
    family: Family,
    x: Float[Array, "n k"],
    y: Float[Array, " n"],
    w: Weights,
    offset: Float[Array, " n"] | None,
    groups: Labels | None,
    slots: int,
    batched: bool = False,
    optional: Array | bool = False,
    sharing: Sharing | None = None,
    settling: range | None = None,
) -> tuple[Float[Array, "slots k"], Float[Array, " slots"], Array]:
    """Solve Σ w·H(β) = 0 in each group. Returns each slot's β, total weight and status.

    The basis must start with the intercept. An empty slot has β = 0 and is no failure. With
    `sharing`, part of β is common to all groups.
    """
    shift = 0.0 if offset is None else offset
    k = x.shape[1]

    def sums(response: Array, weights: Array, shared: bool) -> Array:
        if groups is None:
            return cross_products([x, response], weights, shared)[None, :k]
        return normal_equations(x, response, weights, groups, slots)

    def least_squares(moments: Array, pull: Array | float = 0.0) -> tuple[Array, Array]:
        if sharing is not None:
            inverse = arrow(moments[:, :, :k], sharing, pull)
            return inverse.solve(moments[:, :, k]), inverse.own_ok & inverse.common_ok
        reduced, kept = jax.vmap(eliminate, (0, None))(moments, k)
        return reduced[:, :, k], (kept | optional).all(1)

    moments = sums(y, w, batched)
    mass = moments[:, 0, 0]
    empty = mass == 0
    beta, identified = least_squares(moments)
    status = unless(identified | empty, Status.CURVE_NOT_IDENTIFIED)
    if family.linear:
        return beta, mass, status

    def total(values: Array) -> Array:
        return values.sum(0)[None] if groups is None else group_sums(values, groups, slots)

    def predictor(beta: Array) -> Array:
        return x @ beta[0] if groups is None else row_dot(x, take(beta, groups))

    def fitted(beta: Array) -> Array:
        return family.mean(jnp.where(w > 0, predictor(beta) + shift, 0))

    def pulled(beta: Array, sharing: Sharing) -> Array:
        return pull * (start - beta) @ sharing.own @ sharing.own.T

    def scores(beta: Array) -> Array:
        each = total(x * (w * family.score(y, fitted(beta)))[:, None])
        if sharing is None:
            return each - empty[:, None] * beta
        own, common = (part @ part.T for part in sharing)
        return each @ own + pulled(beta, sharing) + (each.sum(0) + beta[0] - beta) @ common

    def newton(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        beta, steps, _, failed = state
        mu = fitted(beta)
        variance = jnp.maximum(family.curvature(y, mu), 1e-30)
        local = sums(family.score(y, mu) / variance, w * variance, False)
        if sharing is not None:
            local = local.at[:, :, k].add(pulled(beta, sharing))
        step, regular = least_squares(local, pull)
        failed |= ~(regular | empty)
        step = jnp.where(failed[:, None], 0, step)
        moves = jnp.abs(jnp.where(w > 0, predictor(step), 0))
        still = jnp.abs(step) <= step_tolerance(beta) * (1 + jnp.abs(beta))
        change, small = moves.max(), still.all(1)
        if settling is not None:
            typical, limit = w @ variance / w.sum(), 1e-7 if w.dtype == jnp.float64 else 1e-3
            at_limit = (change > 0.5) & ((moves * variance).max() < limit * typical)
            informed = typical > _LEAST_INFORMATION * family.mu_eta(average)
            small |= (
                at_limit & informed & (jnp.abs(step[:, np.array(settling, int)]) < limit).all(1)
            )
        return beta + step / jnp.maximum(1, change / _MAX_CHANGE), steps + 1, small, failed

    def search(guess: Array) -> tuple[Array, Array]:
        beta, _, small, failed = lax.while_loop(
            lambda state: ~state[2].all() & (state[1] < _MAX_STEPS),
            newton,
            (guess, jnp.array(0), jnp.zeros(slots, bool), ~(varied | empty)),
        )
        return beta, small & ~failed

    average = moments[:, 0, k] / jnp.where(empty, 1, mass)
    exposure_time = total(w * jnp.exp(shift)) / jnp.where(empty, 1, mass)
    if sharing is not None:
        average, exposure_time = (
            jnp.full(slots, mass @ v / mass.sum()) for v in (average, exposure_time)
        )
    pull = lax.stop_gradient(WEAK_PULL * mass @ family.curvature(average, average))
    varied = family.mu_eta(average) > 1e-13
    level = jnp.where(varied, family.link(average) - jnp.log(exposure_time), 0)
    start = lax.stop_gradient(jnp.zeros_like(beta).at[:, 0].set(level))
    beta, converged = implicit(scores, start, search)
    return beta, mass, first_failure(status, unless(converged, Status.SEPARATION))
