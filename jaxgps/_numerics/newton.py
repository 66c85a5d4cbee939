"""A damped Newton minimizer, and solutions that can be differentiated."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._numerics.linalg import invert, solve_definite
from jaxgps._runtime.blocks import Tree, sum_blocks

MAX_STEPS = 200


def step_tolerance(x: Array) -> float:
    """Newton's method squares the error, so one step this small leaves only rounding."""
    return 1e-8 if x.dtype == jnp.float64 else 1e-3


_differentiable = ContextVar("differentiable", default=True)


@contextlib.contextmanager
def without_derivatives() -> Iterator[None]:
    """For tracing a whole program, which nothing differentiates. It saves a third of the time."""
    token = _differentiable.set(False)
    try:
        yield
    finally:
        _differentiable.reset(token)


def implicit(
    equations: Callable[[Array], Array],
    start: Array,
    search: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Run `search(start)` for a root and its flags; derivatives come from `equations` alone."""
    if not _differentiable.get():
        return search(start)

    def solve(_: Callable, guess: Array) -> tuple[Array, Array]:
        root, flags = search(guess)
        return root, flags.astype(root.dtype)  # custom_root cannot differentiate past integers

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros_like(right)).reshape(right.size, right.size)
        return (invert(jacobian)[0] @ right.ravel()).reshape(right.shape)

    root, flags = lax.custom_root(equations, start, solve, tangent_solve, has_aux=True)
    return root, flags > 0


class _Descent(NamedTuple):
    x: Array
    local: tuple[Array, Array, Array]  # value, gradient and Hessian at x
    trial: Array
    damping: Array
    steps: Array
    converged: Array


def minimize(
    loss: Callable[[Array, Tree], Array], start: Array, rows: Tree, c: Array, strict: bool = False
) -> tuple[Array, Array]:
    """Minimize the weighted mean of `loss(x, row)` by Levenberg-Marquardt; also say if it did.

    Parameters that the rows do not identify, as when a resample loses a rare category, stay put.
    If `strict` they are a failure, and so is a minimum that is flat because it lies at infinity.
    """
    share, size = c / c.sum(), len(start)
    tolerance = step_tolerance(start)

    def total(x: Array, block: Tree, weights: Array) -> Array:
        return weights @ jax.vmap(loss, (None, 0))(x, block)

    def expand(x: Array) -> tuple[Array, Array, Array]:
        def local(block: Tree, weights: Array) -> tuple[Array, Array, Array]:
            def gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
                value, slope = jax.value_and_grad(total)(at, block, weights)
                return slope, (value, slope)

            hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
            return value, slope, hessian

        return sum_blocks(local, rows, share, size)

    def advance(state: _Descent) -> _Descent:
        tried = expand(state.trial)
        rounding = 100 * tolerance**2 * (1 + jnp.abs(tried[0]))
        better = (tried[0] <= state.local[0] + rounding) & jnp.isfinite(tried[2].sum() + tried[0])
        x, local = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (state.trial, tried), state[:2]
        )
        _, slope, hessian = local
        curvature = jnp.abs(jnp.diagonal(hessian))
        damping = jnp.where(better, state.damping / 10, jnp.maximum(10 * state.damping, 1e-2))
        step, kept = solve_definite(hessian + damping * jnp.diag(curvature), -slope)
        level = slope**2 <= 1e4 * tolerance**2 * curvature
        converged = (-slope @ step < tolerance**2) & level.all() & (damping < 1e-4)
        # A dropped column that still has a slope means negative curvature: damp harder.
        damping = jnp.where((kept | level).all(), damping, jnp.maximum(100 * damping, 1))
        converged &= jnp.isfinite(local[0])
        return _Descent(x, local, x + step, damping, state.steps + 1, converged)

    def search(guess: Array) -> tuple[Array, Array]:
        zero = jnp.zeros((), guess.dtype)
        unseen = (zero + jnp.inf, jnp.zeros_like(guess), jnp.eye(size, dtype=guess.dtype))
        end = lax.while_loop(
            lambda state: ~state.converged & (state.steps < MAX_STEPS // 2),
            advance,
            _Descent(guess, unseen, guess, zero, jnp.array(0), jnp.array(False)),
        )
        found = end.converged
        if strict:
            inverse, kept = solve_definite(end.local[2], jnp.eye(size, dtype=guess.dtype))
            found &= (kept & (jnp.diagonal(inverse) * max(1e-10, 10 * tolerance**2) < 1)).all()
        return jnp.where(end.converged, end.trial, end.x), found

    return implicit(lambda x: jax.grad(total)(x, rows, share), start, search)
