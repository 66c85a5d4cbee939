"""Minimization by the Levenberg–Marquardt method, and solutions that can be differentiated.

It fits whatever is not a GLM: densities, balancing weights, categories and Cox's model. Derivatives
of a solution come from the implicit function theorem, not from the iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._numerics.linalg import invert, solve_definite
from jaxgps._runtime import loops
from jaxgps._runtime.blocks import Tree, sum_blocks
from jaxgps._runtime.tracing import wants_derivatives

MAX_STEPS = 200
# Multiples of the Hessian's diagonal: after a first bad step, and where the step is Newton's own.
_FIRST_DAMPING, _UNDAMPED = 1e-2, 1e-4


def step_tolerance(x: Array) -> float:
    """Newton's method squares the error, so one step this small leaves only rounding."""
    return 1e-8 if x.dtype == jnp.float64 else 1e-3


def implicit(
    equations: Callable[[Array], Array],
    start: Array,
    search: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Run `search(start)` for a root and its flags; derivatives come from `equations` alone."""
    if not wants_derivatives():
        return search(start)

    def solve(_: Callable, guess: Array) -> tuple[Array, Array]:
        root, flags = search(guess)
        return root, flags.astype(root.dtype)  # custom_root cannot differentiate past integers

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros_like(right)).reshape(right.size, right.size)
        return (invert(jacobian)[0] @ right.ravel()).reshape(right.shape)

    root, flags = lax.custom_root(equations, start, solve, tangent_solve, has_aux=True)
    return root, flags > 0


class Quadratic(NamedTuple):
    """An objective's expansion to second order."""

    value: Array
    gradient: Array
    hessian: Array  # in whatever form the `direction` that reads it takes


class Direction(NamedTuple):
    """A damped Newton step."""

    step: Array
    flat: Array  # whether the gradient is negligible in every parameter
    convex: Array  # whether every parameter with a gradient has positive curvature


class _Descent(NamedTuple):
    x: Array  # the best point so far
    local: Quadratic  # at x
    trial: Array
    damping: Array
    steps: Array
    converged: Array


def descend(
    expand: Callable[[Array], Quadratic],
    direction: Callable[[Quadratic, Array], Direction],
    start: Array,
) -> tuple[Array, Quadratic, Array]:
    """The minimum, the expansion beside it, and whether it was reached.

    The damping falls tenfold after a step that helps and rises tenfold after one that does not, as
    in Marquardt (1963). It stops on the Newton decrement, so the objective should be a mean.
    """
    tolerance = step_tolerance(start)

    def advance(state: _Descent) -> _Descent:
        tried = expand(state.trial)
        rounding = 100 * tolerance**2 * (1 + jnp.abs(tried.value))
        better = tried.value <= state.local.value + rounding
        better &= jnp.isfinite(tried.hessian.sum() + tried.value)
        x, local = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (state.trial, tried), state[:2]
        )
        damping = jnp.where(
            better, state.damping / 10, jnp.maximum(10 * state.damping, _FIRST_DAMPING)
        )
        step, flat, convex = direction(local, damping)
        converged = (-jnp.vdot(local.gradient, step) < tolerance**2) & flat & (damping < _UNDAMPED)
        converged &= jnp.isfinite(local.value)
        damping = jnp.where(convex, damping, jnp.maximum(100 * damping, 1))
        return _Descent(x, local, x + step, damping, state.steps + 1, converged)

    zero, size = jnp.zeros((), start.dtype), start.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=start.dtype), (*start.shape, size))
    unseen = Quadratic(zero + jnp.inf, jnp.zeros_like(start), identity)
    end = loops.while_loop(
        lambda state: ~state.converged & (state.steps < MAX_STEPS // 2),
        advance,
        _Descent(start, unseen, start, zero, jnp.array(0), jnp.array(False)),
    )
    return jnp.where(end.converged, end.trial, end.x), end.local, end.converged


def is_curved(inverse_hessian: Array) -> Array:
    """False at a minimum that is flat because it lies at infinity, as under separation."""
    least = max(1e-10, 10 * step_tolerance(inverse_hessian) ** 2)
    return (jnp.diagonal(inverse_hessian) * least < 1).all()


def minimize(
    loss: Callable[[Array, Tree], Array], start: Array, rows: Tree, c: Array, strict: bool = False
) -> tuple[Array, Array]:
    """Minimize the weighted mean of `loss(x, row)`; also say if it did.

    Parameters that the rows do not identify, as when a resample loses a rare category, stay put.
    If `strict` they are a failure, and so is a minimum that lies at infinity.
    """
    share, size = c / c.sum(), len(start)

    def total(x: Array, block: Tree, weights: Array) -> Array:
        return weights @ jax.vmap(loss, (None, 0))(x, block)

    def expand(x: Array) -> Quadratic:
        def local(block: Tree, weights: Array) -> Quadratic:
            def gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
                value, slope = jax.value_and_grad(total)(at, block, weights)
                return slope, (value, slope)

            hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
            return Quadratic(value, slope, hessian)

        return sum_blocks(local, rows, share, size)

    def direction(local: Quadratic, damping: Array) -> Direction:
        curvature = jnp.abs(jnp.diagonal(local.hessian))
        step, kept = solve_definite(local.hessian + damping * jnp.diag(curvature), -local.gradient)
        flat = local.gradient**2 <= (100 * step_tolerance(start)) ** 2 * curvature
        return Direction(step, flat.all(), (kept | flat).all())

    def search(guess: Array) -> tuple[Array, Array]:
        x, local, found = descend(expand, direction, guess)
        if strict:
            inverse, kept = solve_definite(local.hessian, jnp.eye(size, dtype=guess.dtype))
            found &= kept.all() & is_curved(inverse)
        return x, found

    return implicit(lambda x: jax.grad(total)(x, rows, share), start, search)
