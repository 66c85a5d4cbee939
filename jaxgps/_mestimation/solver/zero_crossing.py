"""Solving discontinuous equations. They may have no root, so the solution is a zero-crossing.

There are three steps: bisection in one parameter at a time (nonlinear Gauss–Seidel), a secant
method whose slopes are fitted over an adaptive window, and a chord method whose steps shorten when
they oscillate. The combination is our own, and its constants are judgements.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgps._mestimation.solver.gram_schmidt import orthonormalize, pseudo_inverse, square_root
from jaxgps._mestimation.solver.stage import TINY, Equations
from jaxgps._runtime import loops

# Bisection, with distances in units of the parameter's size.
_FIRST_BRACKET, _WIDEST_BRACKET = 1e-4, 1e15
_HALVINGS = 32
_WIDTH_POWERS = (-10, 6)  # of ten, between which a window's first width is sought
_FLAT_POWER, _DEFAULT_POWER = 5, -2  # an equation that stays flat so far gets the default width

# The secant method. A window's size is how far the equations move over it, in standard deviations.
_MOST_SECANT_STEPS = 100
_SMALLEST_WINDOW = 2.5  # standard errors; over less, the slopes are mostly noise
_LARGEST_WINDOW = 0.3
_SPREAD_FLOOR = 1e-7  # of an equation's mean size, so that whitening never divides by zero
_RIDGE = 0.03  # of the smallest window, so that a flat direction gives a finite step
_LONGEST_STEP, _STEP_HALVINGS = 8, 8  # the line search, in multiples of the secant step
# An axis whose slope is s times the target is stretched by √(0.8² / (s² + 0.3²) + 0.6²). That is
# about 1 on target, 2.7 if the axis is flat, and never below 0.6.
_STRETCH_GAIN, _STRETCH_RIDGE, _LEAST_STRETCH = 0.8, 0.3, 0.6
_STABLE_STRETCH, _STABLE_STEPS = 0.15, 4  # it ends after so many steps with so small a log stretch

# The chord method, with distances in standard errors.
_MOST_CHORD_STEPS = 400
_LONGEST_CHORD_STEP = 5
_LEAST_ERROR = 1e-9  # of a parameter's size, since a standard error can be zero
_SHRINK, _GROW = 0.85, 1.03  # the damping, after a step that turns back and one that does not
_NEWEST = 0.2  # the weight of the last correction in their moving averages
_SMALL_CORRECTION, _CANCELLING = 0.25, 0.7  # at a crossing, corrections are slight or they cancel


def _bisect(holds: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, steps: int) -> Array:
    """Where `holds` stops being true, between the two."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        further = holds(middle)
        return jnp.where(further, middle, ends[0]), jnp.where(further, ends[1], middle)

    return loops.fori_loop(0, steps, halve, (jnp.asarray(low, float), jnp.asarray(high, float)))[0]


def _coordinate_bisection(equations: Equations, start: Array) -> tuple[Array, Array]:
    """Move each parameter to where its own equation changes sign, however far off that is.

    Also gives the distance over which that equation then moves by two standard errors.
    """
    shares = equations.shares

    def move(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, widths), j = state, i % len(start)
        unit = jnp.where(x[j] == 0, 1, jnp.abs(x[j]))

        def own(shift: Array) -> Array:
            return equations.mean(x.at[j].add(shift))[j]

        values = shares * equations.values(x)[:, j]
        level, most = values.sum(), _WIDEST_BRACKET * unit
        far = loops.while_loop(
            lambda shift: ~(own(shift) * level <= 0) & (jnp.abs(shift) < most),
            lambda shift: -2 * shift,
            _FIRST_BRACKET * unit,
        )
        shift = _bisect(lambda shift: own(shift) * level > 0, 0, far, _HALVINGS)
        shift = jnp.where(jnp.abs(far) < most, shift, 0)

        def within(power: Array) -> Array:
            ends = lax.map(own, shift + unit * 10**power * np.array([-1, 1]))
            return jnp.abs(ends[1] - ends[0]) <= 4 * jnp.linalg.norm(values)

        power = _bisect(within, *_WIDTH_POWERS, steps=6)  # to a quarter of a power
        moved = x.at[j].add(shift)
        width = unit * 10 ** jnp.where(power < _FLAT_POWER, power, _DEFAULT_POWER)
        return moved, widths.at[j].set(width)

    # The second sweep measures the widths where the first has left the parameters.
    return loops.fori_loop(0, 2 * len(start), move, (start, jnp.zeros_like(start)))


def design_points(size: int, count: int) -> np.ndarray:
    """A fixed Latin hypercube with random signs, scaled to have the identity as second moments."""
    rng = np.random.default_rng(0)
    points = rng.permuted(np.tile((np.arange(count) + 0.5) / count, (size, 1)), axis=1).T
    points *= rng.choice([-1, 1], points.shape)
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / count)).T


class _Secant(NamedTuple):
    x: Array  # the parameters
    axes: Array  # the window is x ± axes·design_points
    inverse_bread: Array  # from the slopes over that window
    steps: Array  # taken so far
    stable: Array  # how many of them left the window much as it was


def secant_search(equations: Equations, start: Array) -> tuple[Array, Array]:
    """A point near the solution, and a rough inverse of the bread there.

    These are Newton's steps, with slopes taken over a window. The window grows in the directions
    in which the equations stay flat, and shrinks as the solution comes near.
    """
    start, widths = _coordinate_bisection(equations, start)
    jacobian = jax.jacfwd(equations.mean)(start)
    (count, size), shares = jacobian.shape, equations.shares
    points, identity = design_points(size, 12 + 4 * size), np.eye(size)  # several to each slope
    least = jnp.minimum(_SMALLEST_WINDOW * jnp.linalg.norm(shares), _LARGEST_WINDOW)

    def advance(state: _Secant) -> _Secant:
        x, axes, values = state.x, state.axes, equations.values(state.x)
        around = lax.map(equations.mean, x + np.concatenate([points, -points]) @ axes.T)
        up, down = jnp.split(around, 2)
        # Equations are measured against their spread over the rows and over the window. One that
        # reads no data has none, and would flatten the window without end.
        terms = jnp.nan_to_num(jnp.abs(jacobian)) @ jnp.linalg.norm(axes, axis=1)
        floor = jnp.where((values == values[0]).all(0), terms, 0)
        floor += _SPREAD_FLOOR * shares @ jnp.abs(values)
        rows = values * jnp.sqrt(shares)[:, None]
        spread = jnp.concatenate([rows, around / len(around) ** 0.5, jnp.diag(floor)])
        whitener = orthonormalize(spread)[1].T
        slope = whitener @ (up - down).T @ points / len(around)
        inverse = pseudo_inverse(jnp.concatenate([slope, _RIDGE * least * identity]))[0]
        inverse = -inverse[:, :count] @ whitener
        step = inverse @ (shares @ values)
        target = jnp.clip(jnp.linalg.norm(slope @ step) / 2, least, _LARGEST_WINDOW)
        step /= jnp.maximum(jnp.linalg.norm(step), 1)

        def falls_short(multiple: Array) -> Array:
            return step @ inverse @ equations.mean(x + multiple * axes @ step) > 0

        step *= _bisect(falls_short, 0, _LONGEST_STEP, _STEP_HALVINGS)
        stretch = orthonormalize(jnp.concatenate([slope / target, _STRETCH_RIDGE * identity]))[1]
        stretch = square_root(
            jnp.concatenate([_STRETCH_GAIN * stretch.T, _LEAST_STRETCH * identity])
        )
        stable = target <= least
        stable &= (jnp.abs(jnp.log(jnp.diagonal(stretch))) < _STABLE_STRETCH).all()
        finite = jnp.isfinite(spread).all()  # if not, the window has left the equations' domain
        return _Secant(
            jnp.where(finite, x + axes @ step, x),
            jnp.where(finite, axes @ stretch, axes / 3),
            jnp.where(finite, axes @ inverse, state.inverse_bread),
            state.steps + 1,
            state.stable + (finite & stable),
        )

    axes, zero = jnp.diag(widths), jnp.array(0)
    end = loops.while_loop(
        lambda state: (state.stable < _STABLE_STEPS) & (state.steps < _MOST_SECANT_STEPS),
        advance,
        _Secant(start, axes, jnp.zeros((size, count), start.dtype), zero, zero),
    )
    return end.x, end.inverse_bread


class _Chord(NamedTuple):
    x: Array  # the parameters
    correction: Array  # the last full step, in standard errors
    net: Array  # the moving average of the corrections
    gross: Array  # and of their absolute values
    damping: Array  # the share of a correction that is taken
    steps: Array  # taken so far


def chord_search(
    equations: Equations, start: Array, inverse_bread: Array, errors: Array, precision: float
) -> tuple[Array, Array]:
    """Close in on the crossing, to `precision` standard `errors`; also say if there is one."""
    scale = errors + _LEAST_ERROR * jnp.abs(start) + TINY

    def advance(state: _Chord) -> _Chord:
        correction = inverse_bread @ equations.mean(state.x) / scale
        damping = state.damping * jnp.where(correction @ state.correction < 0, _SHRINK, _GROW)
        step = (
            damping * correction / jnp.maximum(jnp.abs(correction).max() / _LONGEST_CHORD_STEP, 1)
        )
        net = (1 - _NEWEST) * state.net + _NEWEST * correction
        gross = (1 - _NEWEST) * state.gross + _NEWEST * jnp.abs(correction)
        return _Chord(state.x + scale * step, correction, net, gross, damping, state.steps + 1)

    def going(state: _Chord) -> Array:
        far = state.damping * jnp.abs(state.correction).max() > precision
        return (state.steps == 0) | (far & (state.steps < _MOST_CHORD_STEPS))

    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    end = loops.while_loop(going, advance, _Chord(start, zeros, zeros, zeros, one, jnp.array(0)))
    slight = jnp.abs(end.correction) <= _SMALL_CORRECTION
    crossed = slight | (jnp.abs(end.net) <= _CANCELLING * end.gross)
    return end.x, crossed.all() & jnp.isfinite(end.x).all()
