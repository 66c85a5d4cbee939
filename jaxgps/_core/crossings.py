"""Solving equations that jump. They may have no root, so the solution is where they cross zero."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._core.jumps import directions
from jaxgps._core.orthogonal import orthonormalize, pseudo_inverse, square_root
from jaxgps._core.stage import Equations

_MOST_ROUNDS, _MOST_STEPS = 150, 400


class _Search(NamedTuple):
    x: Array
    last: Array  # where the equations were last finite
    shape: Array  # the window is x + shape·directions
    gain: Array
    count: Array
    calm: Array  # rounds in a row that changed little


def locate(equations: Equations, start: Array, count: int) -> tuple[Array, Array]:
    """A point near the solution, and a rough inverse of the bread there.

    These are Newton's steps on the equations averaged over a window. The window grows in the
    directions in which they stay flat, and shrinks as the solution comes near.
    """
    size, shares = len(start), equations.c / equations.c.sum()
    points = directions(size, 12 + 4 * size)
    identity = np.eye(size)
    least = jnp.minimum(4 * jnp.linalg.norm(shares), 0.4)

    def advance(state: _Search) -> _Search:
        x, shape = state.x, state.shape
        around = lax.map(equations.mean, x + np.concatenate([points, -points]) @ shape.T)
        level, (up, down) = around.mean(0), jnp.split(around, 2)
        # Equations are measured against their spread over the rows and over the window.
        rows = equations.values(x) * jnp.sqrt(shares)[:, None]
        floor = 1e-7 * jnp.diag(jnp.linalg.norm(rows, axis=0))
        spread = jnp.concatenate([rows, around / len(around) ** 0.5, floor])
        whitener = orthonormalize(spread)[1].T
        slope = whitener @ (up - down).T @ points / len(around)
        inverse = pseudo_inverse(jnp.concatenate([slope, 0.03 * least * identity]))[0]
        inverse = -inverse[:, :count] @ whitener
        step = inverse @ level
        wanted = jnp.clip(jnp.linalg.norm(slope @ step), least, 0.5)
        step /= jnp.maximum(jnp.linalg.norm(step) / 1.5, 1)
        # Each axis of the window is stretched by a factor between about 0.6 and 3.
        stretch = orthonormalize(jnp.concatenate([slope / wanted, 0.3 * identity]))[1]
        stretch = square_root(jnp.concatenate([0.8 * stretch.T, 0.6 * identity]))
        calm = (jnp.linalg.norm(step) < 0.3) & (jnp.linalg.norm(stretch, axis=1).max() < 1.3)
        calm &= wanted <= least
        fine = jnp.isfinite(spread).all()
        return _Search(
            jnp.where(fine, x + shape @ step, (x + state.last) / 2),
            jnp.where(fine, x, state.last),
            jnp.where(fine, shape @ stretch, shape / 3),
            jnp.where(fine, shape @ inverse, state.gain),
            state.count + 1,
            jnp.where(fine & calm, state.calm + 1, 0),
        )

    shape, zero = jnp.diag(0.01 * jnp.where(start == 0, 1, jnp.abs(start))), jnp.array(0)
    end = lax.while_loop(
        lambda state: (state.calm < 6) & (state.count < _MOST_ROUNDS),
        advance,
        _Search(start, start, shape, jnp.zeros((size, count), start.dtype), zero, zero),
    )
    return end.x, end.gain


class _Settling(NamedTuple):
    x: Array
    pull: Array  # the last full step, in standard errors
    net: Array  # the recent ones' average
    gross: Array  # and their average size
    fraction: Array
    count: Array


def settle(
    equations: Equations, start: Array, gain: Array, errors: Array, precision: float
) -> tuple[Array, Array]:
    """Close in on the crossing, to `precision` standard errors; also say if there is one.

    Steps use the fixed inverse bread `gain`, and shorten whenever they turn back.
    """
    errors = errors + 1e-9 * jnp.abs(start) + 1e-300

    def advance(state: _Settling) -> _Settling:
        pull = gain @ equations.mean(state.x) / errors
        fraction = state.fraction * jnp.where(pull @ state.pull < 0, 0.85, 1.03)
        step = fraction * pull / jnp.maximum(jnp.abs(pull).max() / 5, 1)
        net, gross = 0.8 * state.net + 0.2 * pull, 0.8 * state.gross + 0.2 * jnp.abs(pull)
        return _Settling(state.x + errors * step, pull, net, gross, fraction, state.count + 1)

    def going(state: _Settling) -> Array:
        far = state.fraction * jnp.abs(state.pull).max() > precision
        return (state.count == 0) | (far & (state.count < _MOST_STEPS))

    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    end = lax.while_loop(going, advance, _Settling(start, zeros, zeros, zeros, one, jnp.array(0)))
    # At a crossing, the pulls are slight or they cancel.
    crossed = (jnp.abs(end.pull) <= 0.25) | (jnp.abs(end.net) <= 0.7 * end.gross)
    return end.x, crossed.all() & jnp.isfinite(end.x).all()
