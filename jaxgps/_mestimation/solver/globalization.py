"""Cautious ways toward a root, from a start at which Newton's method fails.

Each is Newton's step with a damping that follows how well the last step was predicted.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._mestimation.solver.stage import Equations
from jaxgps._numerics.linalg import solve_definite

_MOST_STEPS = 400


class Detour(enum.IntEnum):
    """A flow lets each equation push its own parameter (pseudo-transient continuation). For a
    score that climbs the likelihood, so it is not drawn to where the equations merely fade.
    A descent is Levenberg and Marquardt's, on the sum of squares."""

    NONE = 0
    DESCENT = 1
    SCALED_DESCENT = 2  # with each equation in units of its size at the start
    FLOW = 3  # in the direction that each equation's slope at the start suggests
    FLOW_UP = 4  # as for a score
    FLOW_DOWN = 5  # as for the gradient of a loss


class _Point(NamedTuple):
    x: Array
    value: Array
    jacobian: Array
    sizes: Array


class _State(NamedTuple):
    here: _Point
    first: _Point
    step: Array
    scale: Array  # of each parameter: the steepest that its slope has been
    damping: Array
    steps: Array
    done: Array


def _choose(condition: Array, a: _Point, b: _Point) -> _Point:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), a, b)


def approach(equations: Equations, start: Array, detour: Array) -> Array:
    """Where the detour ends, for Newton's method to go on from."""
    count, size = jax.eval_shape(equations.mean, start).size, len(start)
    flows = (detour >= Detour.FLOW) & (count == size)

    def advance(state: _State) -> _State:
        old, fresh, x = state.here, state.steps == 0, state.here.x + state.step
        jacobian, value = jax.jacfwd(lambda at: (equations.mean(at),) * 2, has_aux=True)(x)
        new = _Point(x, value, jacobian, equations.sizes(x))
        first = _choose(fresh, new, state.first)
        weights = 1 / jnp.where((detour != Detour.DESCENT) & (first.sizes > 0), first.sizes, 1)

        # The share of the step's effect that its linear prediction missed.
        change = old.jacobian @ state.step
        room = jnp.abs(old.value) + jnp.abs(change) + 0.1 * old.sizes + 1e-300
        room += 0.1 * jnp.abs(old.jacobian) @ jnp.abs(state.step)
        before, hoped, got = (
            ((weights * v) ** 2).sum() for v in (old.value, old.value + change, value)
        )
        missed = jnp.where(
            flows,
            2 * (jnp.abs(value - old.value - change) / room).max(),
            (got - hoped) / (before - hoped + 1e-300),
        )
        finite = jnp.isfinite(value.sum() + jacobian.sum())
        taken = fresh | (finite & (missed < 1))
        factor = jnp.where(taken, jnp.where(missed < 0.3, 1 / 3, 1), 4)
        damping, here = state.damping * jnp.where(fresh, 1, factor), _choose(taken, new, old)

        weighted = weights[:, None] * here.jacobian
        slopes = jnp.where(
            flows, jnp.abs(jnp.diagonal(here.jacobian)), jnp.linalg.norm(weighted, axis=0)
        )
        scale = jnp.maximum(state.scale, slopes)
        brake = jnp.where(scale > 0, scale, 1)
        matrix = weighted.T @ weighted + jnp.diag(damping * brake**2)
        push = -weighted.T @ (weights * here.value)
        if count == size:
            suggested = jnp.where(jnp.diagonal(first.jacobian) > 0, -1, 1)
            fixed = jnp.where(detour == Detour.FLOW_UP, 1, -1)
            signs = jnp.where(detour == Detour.FLOW, suggested, fixed)
            flow = jnp.diag(damping * brake) - signs[:, None] * here.jacobian
            matrix, push = (
                jnp.where(flows, flow, matrix),
                jnp.where(flows, signs * here.value, push),
            )
        step, stable = solve_definite(matrix, push)
        # A negative pivot would turn the step against the flow. NaN has it refused.
        step = jnp.where(stable.all() | ~flows, step, jnp.nan)
        rounding = 1e-13 * jnp.abs(here.jacobian) @ jnp.abs(here.x)
        near = (jnp.abs(here.value) <= 1e-7 * here.sizes + rounding).all()
        done = near | (damping > 1e25) | (damping < 1e-25) | (fresh & ~finite)
        return _State(here, first, step, scale, damping, state.steps + 1, done)

    zeros = jnp.zeros(count, start.dtype)
    unseen = _Point(start, zeros, jnp.zeros((count, size), start.dtype), zeros)
    still, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    return lax.while_loop(
        lambda state: ~state.done & (state.steps < _MOST_STEPS),
        advance,
        _State(unseen, unseen, still, still, one, jnp.array(0), detour == Detour.NONE),
    ).here.x
