"""Globally convergent steps toward a root, from a start at which Newton's method fails.

Levenberg–Marquardt minimizes the equations' sum of squares, with Moré's (1978) scaling of the
parameters. Pseudo-transient continuation (Kelley and Keyes 1998, SIAM J Numer Anal 35:508) takes
implicit Euler steps along dθ/dt = ±ψ(θ). For a score that climbs the likelihood, so it is not drawn
to where the equations merely vanish. In both, the damping follows how well the linear model
predicted the last step. That rule is our own, and its constants are judgements.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._mestimation.solver.stage import ROUNDING, TINY, Equations
from jaxgps._numerics.linalg import solve_definite
from jaxgps._runtime import loops

_MOST_STEPS = 400
_TOLERANCE = 1e-7  # of an equation's size across rows; loose, since Newton's method goes on
_WELL_PREDICTED = 0.3  # the largest error of the linear model after which the damping is eased
_EASE, _TIGHTEN = 1 / 3, 4  # factors for the damping; the second follows a rejected step
_LEAST_DAMPING, _MOST_DAMPING = 1e-25, 1e25  # beyond these, further steps change nothing
_SLACK = 0.1  # of the terms' sizes, so that an equation near zero does not reject every step


class Globalization(enum.IntEnum):
    """What runs before Newton's method."""

    NONE = 0
    LEVENBERG_MARQUARDT = 1
    SCALED_LEVENBERG_MARQUARDT = 2  # with each equation in units of its size at the start
    CONTINUATION = 3  # with the sign that each equation's slope at the start suggests
    CONTINUATION_ASCENT = 4  # as for a score
    CONTINUATION_DESCENT = 5  # as for the gradient of a loss


class _Point(NamedTuple):
    x: Array  # the parameters
    value: Array  # the equations' mean there
    jacobian: Array  # its derivative
    sizes: Array  # their mean absolute value


class _State(NamedTuple):
    here: _Point  # the last point accepted
    first: _Point  # the start
    step: Array  # to try next
    scale: Array  # of each parameter: the steepest that its slope has been
    damping: Array  # Marquardt's λ, or the inverse of the time step
    steps: Array  # tried so far
    done: Array  # near a root, or unable to move


def _choose(condition: Array, a: _Point, b: _Point) -> _Point:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), a, b)


def _prediction_error(
    old: _Point, value: Array, step: Array, weights: Array, continuation: Array
) -> Array:
    """The share of a step's effect that the linear model missed. At 1 the step is rejected.

    For Levenberg–Marquardt, it is one minus the ratio of the actual reduction to the predicted.
    """
    change = old.jacobian @ step
    room = jnp.abs(old.value) + jnp.abs(change) + _SLACK * old.sizes + TINY
    room += _SLACK * jnp.abs(old.jacobian) @ jnp.abs(step)
    before, predicted, actual = (
        ((weights * v) ** 2).sum() for v in (old.value, old.value + change, value)
    )
    return jnp.where(
        continuation,
        2 * (jnp.abs(value - old.value - change) / room).max(),
        (actual - predicted) / (before - predicted + TINY),
    )


def globalize(equations: Equations, start: Array, method: Array) -> Array:
    """Where a `Globalization` ends, for Newton's method to go on from."""
    count, size = jax.eval_shape(equations.mean, start).size, len(start)
    continuation = (method >= Globalization.CONTINUATION) & (count == size)

    def advance(state: _State) -> _State:
        old, fresh, x = state.here, state.steps == 0, state.here.x + state.step
        jacobian, value = equations.jacobian_and_mean(x)
        new = _Point(x, value, jacobian, equations.sizes(x))
        first = _choose(fresh, new, state.first)
        scaled = (method != Globalization.LEVENBERG_MARQUARDT) & (first.sizes > 0)
        weights = 1 / jnp.where(scaled, first.sizes, 1)

        error = _prediction_error(old, value, state.step, weights, continuation)
        finite = jnp.isfinite(value.sum() + jacobian.sum())
        taken = fresh | (finite & (error < 1))
        factor = jnp.where(taken, jnp.where(error < _WELL_PREDICTED, _EASE, 1), _TIGHTEN)
        damping, here = state.damping * jnp.where(fresh, 1, factor), _choose(taken, new, old)

        weighted = weights[:, None] * here.jacobian
        slopes = jnp.where(
            continuation, jnp.abs(jnp.diagonal(here.jacobian)), jnp.linalg.norm(weighted, axis=0)
        )
        scale = jnp.maximum(state.scale, slopes)
        diagonal = jnp.where(scale > 0, scale, 1)
        matrix = weighted.T @ weighted + jnp.diag(damping * diagonal**2)
        right = -weighted.T @ (weights * here.value)
        if count == size:
            suggested = jnp.where(jnp.diagonal(first.jacobian) > 0, -1, 1)
            fixed = jnp.where(method == Globalization.CONTINUATION_ASCENT, 1, -1)
            signs = jnp.where(method == Globalization.CONTINUATION, suggested, fixed)
            euler = jnp.diag(damping * diagonal) - signs[:, None] * here.jacobian
            matrix = jnp.where(continuation, euler, matrix)
            right = jnp.where(continuation, signs * here.value, right)
        step, stable = solve_definite(matrix, right)
        # A negative pivot would turn the step against the flow. NaN has it rejected.
        step = jnp.where(stable.all() | ~continuation, step, jnp.nan)
        rounding = ROUNDING * jnp.abs(here.jacobian) @ jnp.abs(here.x)
        near = (jnp.abs(here.value) <= _TOLERANCE * here.sizes + rounding).all()
        done = near | (damping > _MOST_DAMPING) | (damping < _LEAST_DAMPING) | (fresh & ~finite)
        return _State(here, first, step, scale, damping, state.steps + 1, done)

    zeros = jnp.zeros(count, start.dtype)
    unseen = _Point(start, zeros, jnp.zeros((count, size), start.dtype), zeros)
    still, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    return loops.while_loop(
        lambda state: ~state.done & (state.steps < _MOST_STEPS),
        advance,
        _State(unseen, unseen, still, still, one, jnp.array(0), method == Globalization.NONE),
    ).here.x
