"""Solving equations that jump. They may have no root, so the solution is where they cross zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._mestimation.solver.jumps import directions
from jaxgps._mestimation.solver.orthogonal import orthonormalize, pseudo_inverse, square_root
from jaxgps._mestimation.solver.stage import Equations

_MOST_ROUNDS, _MOST_STEPS = 100, 400


class _Search(NamedTuple):
    x: Array
    shape: Array  # the window is x + shape·directions
    gain: Array
    steps: Array
    calm: Array  # rounds that changed little


def _bisect(holds: Callable[[Array], Array], low: Any, high: Any, steps: int) -> Array:
    """Where `holds` stops being true, between the two."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        further = holds(middle)
        return jnp.where(further, middle, ends[0]), jnp.where(further, ends[1], middle)

    return lax.fori_loop(0, steps, halve, (jnp.asarray(low, float), jnp.asarray(high, float)))[0]


def _one_by_one(equations: Equations, start: Array) -> tuple[Array, Array]:
    """Move each parameter to where its own equation changes sign, however far off that is.

    Also gives the distance over which that equation then moves by two standard errors.
    """
    shares = equations.c / equations.c.sum()

    def move(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, widths), j = state, i % len(start)
        unit = jnp.where(x[j] == 0, 1, jnp.abs(x[j]))

        def own(shift: Array) -> Array:
            return equations.mean(x.at[j].add(shift))[j]

        values = shares * equations.values(x)[:, j]
        level, most = values.sum(), 1e15 * unit
        far = lax.while_loop(
            lambda shift: ~(own(shift) * level <= 0) & (jnp.abs(shift) < most),
            lambda shift: -2 * shift,
            1e-4 * unit,
        )
        shift = _bisect(lambda shift: own(shift) * level > 0, 0, far, 32)
        shift = jnp.where(jnp.abs(far) < most, shift, 0)

        def within(power: Array) -> Array:
            ends = lax.map(own, shift + unit * 10**power * np.array([-1, 1]))
            return jnp.abs(ends[1] - ends[0]) <= 4 * jnp.linalg.norm(values)

        power = _bisect(within, -10, 6, 6)
        return x.at[j].add(shift), widths.at[j].set(unit * 10 ** jnp.where(power < 5, power, -2))

    # The second sweep measures the widths where the first has left the parameters.
    return lax.fori_loop(0, 2 * len(start), move, (start, jnp.zeros_like(start)))


def locate(equations: Equations, start: Array) -> tuple[Array, Array]:
    """A point near the solution, and a rough inverse of the bread there.

    These are Newton's steps, with slopes taken over a window. The window grows in the directions
    in which the equations stay flat, and shrinks as the solution comes near.
    """
    start, widths = _one_by_one(equations, start)
    jacobian = jax.jacfwd(equations.mean)(start)
    (count, size), shares = jacobian.shape, equations.c / equations.c.sum()
    points, identity = directions(size, 12 + 4 * size), np.eye(size)
    least = jnp.minimum(2.5 * jnp.linalg.norm(shares), 0.3)

    def advance(state: _Search) -> _Search:
        x, shape, values = state.x, state.shape, equations.values(state.x)
        around = lax.map(equations.mean, x + np.concatenate([points, -points]) @ shape.T)
        up, down = jnp.split(around, 2)
        # Equations are measured against their spread over the rows and over the window. One that
        # reads no data has none, and would flatten the window without end.
        terms = jnp.nan_to_num(jnp.abs(jacobian)) @ jnp.linalg.norm(shape, axis=1)
        floor = jnp.where((values == values[0]).all(0), terms, 0) + 1e-7 * shares @ jnp.abs(values)
        rows = values * jnp.sqrt(shares)[:, None]
        spread = jnp.concatenate([rows, around / len(around) ** 0.5, jnp.diag(floor)])
        whitener = orthonormalize(spread)[1].T
        slope = whitener @ (up - down).T @ points / len(around)
        inverse = pseudo_inverse(jnp.concatenate([slope, 0.03 * least * identity]))[0]
        inverse = -inverse[:, :count] @ whitener
        step = inverse @ (shares @ values)
        wanted = jnp.clip(jnp.linalg.norm(slope @ step) / 2, least, 0.3)
        step /= jnp.maximum(jnp.linalg.norm(step), 1)
        step *= _bisect(
            lambda t: step @ inverse @ equations.mean(x + t * shape @ step) > 0, 0, 8, 8
        )
        # Each axis of the window is stretched by a factor between about 0.6 and 3.
        stretch = orthonormalize(jnp.concatenate([slope / wanted, 0.3 * identity]))[1]
        stretch = square_root(jnp.concatenate([0.8 * stretch.T, 0.6 * identity]))
        calm = (wanted <= least) & (jnp.abs(jnp.log(jnp.diagonal(stretch))) < 0.15).all()
        fine = jnp.isfinite(spread).all()
        return _Search(
            jnp.where(fine, x + shape @ step, x),
            jnp.where(fine, shape @ stretch, shape / 3),
            jnp.where(fine, shape @ inverse, state.gain),
            state.steps + 1,
            state.calm + (fine & calm),
        )

    shape, zero = jnp.diag(widths), jnp.array(0)
    end = lax.while_loop(
        lambda state: (state.calm < 4) & (state.steps < _MOST_ROUNDS),
        advance,
        _Search(start, shape, jnp.zeros((size, count), start.dtype), zero, zero),
    )
    return end.x, end.gain


class _Settling(NamedTuple):
    x: Array
    pull: Array  # the last full step, in standard errors
    net: Array  # the recent ones' average
    gross: Array  # and their average size
    fraction: Array
    steps: Array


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
        return _Settling(state.x + errors * step, pull, net, gross, fraction, state.steps + 1)

    def going(state: _Settling) -> Array:
        far = state.fraction * jnp.abs(state.pull).max() > precision
        return (state.steps == 0) | (far & (state.steps < _MOST_STEPS))

    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    end = lax.while_loop(going, advance, _Settling(start, zeros, zeros, zeros, one, jnp.array(0)))
    # At a crossing, the pulls are slight or they cancel.
    crossed = (jnp.abs(end.pull) <= 0.25) | (jnp.abs(end.net) <= 0.7 * end.gross)
    return end.x, crossed.all() & jnp.isfinite(end.x).all()
