"""Iteratively reweighted least squares (IRLS) in JAX: compiled code's one solver of a GLM.

It takes Newton's steps, which are Fisher scoring's under a canonical link, for the whole sample or
for every stratum at once.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxgps._data.rows import Rows
from jaxgps._numerics.arrays import Labels, Weights
from jaxgps._numerics.arrowhead import WEAK_RIDGE, Sharing, arrowhead_inverse
from jaxgps._numerics.linalg import cross_products, eliminate, normal_equations
from jaxgps._numerics.newton import implicit, step_tolerance
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.model import PLAIN, Solver
from jaxgps._runtime import loops
from jaxgps._runtime.blocks import group_sums, row_dot, take

if TYPE_CHECKING:
    from jaxgps._outcomes.glm.families import Family

_MAX_STEPS = 60  # R's glm stops at 25, but a separated level takes longer to settle
_MAX_CHANGE = 8.0  # of any row's linear predictor in one step, so that exp cannot overflow
_LEAST_INFORMATION = 1e-3  # as a share of a flat curve's. With less, nearly all rows are separated


def fit_glm(
    family: Family,
    rows: Rows,
    w: Weights,
    groups: Labels | None = None,
    slots: int = 1,
    sharing: Sharing | None = None,
    solver: Solver = PLAIN,
) -> tuple[Float[Array, "slots k"], Float[Array, " slots"], Array]:
    """Solve Σ w·H(β) = 0 in each group. Returns each slot's β, total weight and status.

    The basis must start with the intercept. An empty slot has β = 0 and is no failure. With
    `sharing`, part of β is common to all groups.
    """
    x, y, (batched, optional, settling) = rows.x, rows.y, solver
    shift = 0.0 if rows.offset is None else rows.offset
    k = x.shape[1]

    def sums(response: Array, weights: Array, shared: bool) -> Array:
        if groups is None:
            return cross_products([x, response], weights, shared)[None, :k]
        return normal_equations(x, response, weights, groups, slots)

    def least_squares(moments: Array, ridge: Array | float = 0.0) -> tuple[Array, Array]:
        if sharing is not None:
            inverse = arrowhead_inverse(moments[:, :, :k], sharing, ridge)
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

    def ridge_score(beta: Array, sharing: Sharing) -> Array:
        return ridge * (start - beta) @ sharing.own @ sharing.own.T

    def scores(beta: Array) -> Array:
        each = total(x * (w * family.score(y, fitted(beta)))[:, None])
        if sharing is None:
            return each - empty[:, None] * beta
        own, common = (part @ part.T for part in sharing)
        return each @ own + ridge_score(beta, sharing) + (each.sum(0) + beta[0] - beta) @ common

    def newton(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        beta, steps, _, failed = state
        mu = fitted(beta)
        variance = jnp.maximum(family.curvature(y, mu), 1e-30)
        local = sums(family.score(y, mu) / variance, w * variance, False)
        if sharing is not None:
            local = local.at[:, :, k].add(ridge_score(beta, sharing))
        step, regular = least_squares(local, ridge)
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
        beta, _, small, failed = loops.while_loop(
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
    ridge = lax.stop_gradient(WEAK_RIDGE * mass @ family.curvature(average, average))
    varied = family.mu_eta(average) > 1e-13
    level = jnp.where(varied, family.link(average) - jnp.log(exposure_time), 0)
    start = lax.stop_gradient(jnp.zeros_like(beta).at[:, 0].set(level))
    beta, converged = implicit(scores, start, search)
    return beta, mass, first_failure(status, unless(converged, Status.SEPARATION))
