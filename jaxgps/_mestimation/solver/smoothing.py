"""The solution and bread of a stage whose equations jump.

One row's indicator has no slope, but the mean of many has. It is estimated by regressing the mean
on perturbations of the parameters, as in Zeng and Lin (2008, Biostatistics 9:355). Ours are the
fixed window of perturbations in place of random ones, its bandwidth, and the iteration: the bread
sets the window and the window the bread. The constants are judgements.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxgps._mestimation.solver.discontinuities import Jumps, find_jumps
from jaxgps._mestimation.solver.gram_schmidt import pseudo_inverse
from jaxgps._mestimation.solver.sandwich import Sandwich
from jaxgps._mestimation.solver.stage import Equations
from jaxgps._mestimation.solver.zero_crossing import chord_search, design_points, secant_search
from jaxgps._runtime import loops

Result = TypeVar("Result")

# The bandwidth is 0.85·n^(1/4) standard errors, and so shrinks as n^(−1/4).
_BANDWIDTH, _LEAST_BANDWIDTH = 0.85, 1.25
_FEW_EQUATIONS = 3  # the shifts of more coefficients add up in each row, so each is shortened
_LINEAR = 1e-10  # of an equation's size: a smaller departure from its tangent is rounding
_LEAST_ERROR = 1e-11  # of a parameter's size, since on tied data a standard error can vanish
_PRECISION = 1e-9  # of the solution, in standard errors
_MOST_ITERATIONS = 12
_STABLE_CHANGE = 0.15  # in the logarithms of the standard errors, which ends the iteration


def _effective_units(totals: Float[Array, "units equations"], where: Array) -> Array:
    """The least effective sample size (Kish's, of the squares) of the equations `where`."""
    squares = (totals / jnp.abs(totals).max(0)) ** 2
    counts = squares.sum(0) ** 2 / (squares**2).sum(0)
    return jnp.where(where & jnp.isfinite(counts), counts, len(totals)).min()


def _window(covariance_root: Array, jumps: Jumps) -> Float[Array, "shifts params"]:
    """The shifts of the parameters over which slopes are taken, with many to each slope."""
    size = len(covariance_root)
    crowding = jnp.sqrt(jnp.maximum(jumps.where.sum() / _FEW_EQUATIONS, 1))
    bandwidth = jnp.maximum(_BANDWIDTH * jumps.units**0.25 / crowding, _LEAST_BANDWIDTH)
    return bandwidth * design_points(size, 32 + 8 * size) @ covariance_root.T


def _jump_slopes(
    equations: Equations, theta: Array, jacobian: Array, shifts: Array, where: Array
) -> Array:
    """What the window adds to autodiff's Jacobian, in the equations `where`."""
    axes = jnp.diag(jnp.abs(shifts).max(0))

    def remainder(shift: Array) -> Array:
        return equations.mean(theta + shift) - jacobian @ shift

    def both_ways(shifts: Array) -> Array:
        return lax.map(remainder, jnp.concatenate([shifts, -shifts])).reshape(2, len(shifts), -1)

    # An equation keeps its exact slope in each parameter in which it is linear.
    along = both_ways(jnp.concatenate([axes, jnp.zeros_like(theta)[None]]))
    rounding = _LINEAR * (equations.sizes(theta) + jnp.abs(jacobian) @ jnp.abs(theta))
    nonlinear = ~(jnp.abs(along[:, :-1] - along[:, -1:]) <= rounding).all(0) & where
    shifts = jnp.where(nonlinear.any(1), shifts, 0)
    up, down = both_ways(shifts)

    def regress(columns: tuple[Array, Array]) -> Array:
        change, used = columns
        finite = jnp.isfinite(change)  # the window may reach outside the parameters' range
        return pseudo_inverse(shifts * used * finite[:, None])[0] @ jnp.where(finite, change, 0)

    return lax.map(regress, ((up - down).T / 2, nonlinear.T))


def _when(condition: Array | bool, work: Callable[[], Result], otherwise: Result) -> Result:
    """`work` is not differentiated, and outside `jit` it is compiled only if it is needed."""
    if isinstance(condition, jax.core.Tracer):
        return lax.stop_gradient(loops.cond(condition, work, lambda: otherwise))
    return lax.stop_gradient(work() if condition else otherwise)


class Smoothed(NamedTuple):
    """A stage's solution, with slopes taken over a window."""

    theta: Array  # all the parameters
    jump_slopes: Array  # the part of the Jacobian that autodiff misses
    inverse_bread: Array  # with that part
    whitener: Array | None  # under GMM, the square root of the weight matrix
    jumps: Jumps  # all that any iteration found
    shifts: Array  # the window
    converged: Array  # whether any search for a zero-crossing found one
    iterations: Array  # so far
    errors: Array  # the standard errors that set the window
    change: Array  # the largest logarithm of their ratio to those of the iteration before


def smooth_stage(
    sandwich: Sandwich,
    start: Array,
    theta: Array,
    inverse_bread: Array,
    whitener: Array | None,
    unsolved: Array | bool,
) -> Smoothed:
    """Go on from Newton's root, or begin again at the start if it left the stage `unsolved`."""
    equations, own = sandwich.equations, sandwich.own
    local, slopes = equations.restricted(theta, own), jax.jacfwd(equations.mean)

    def iterate(state: Smoothed) -> Smoothed:
        jacobian = slopes(state.theta)
        root = sandwich.covariance_root(
            state.theta, jacobian + state.jump_slopes, state.inverse_bread
        )
        root += jnp.diag(_LEAST_ERROR * jnp.abs(state.theta))
        errors = jnp.linalg.norm(root[own], axis=1)
        x, converged = _when(
            unsolved if sandwich.just_identified else unsolved | state.jumps.where.any(),
            lambda: chord_search(local, state.theta[own], state.inverse_bread, errors, _PRECISION),
            (state.theta[own], state.converged),
        )
        at = theta.at[own].set(x)
        jumps = find_jumps(equations, at, jacobian, root, thorough=True)
        where = jumps.where | state.jumps.where
        units = _effective_units(sandwich.totals(equations.values(at)), where)
        jumps = Jumps(where, jumps.tied, units)
        shifts = _window(root, jumps)
        added = _when(
            where.any(),
            lambda: _jump_slopes(equations, at, jacobian, shifts, where),
            state.jump_slopes,
        )
        whitener = None if sandwich.just_identified else sandwich.whitener(at, jacobian + added)[0]
        inverse = sandwich.inverse_bread(jacobian + added, whitener)[0]
        change = jnp.nan_to_num(jnp.abs(jnp.log(errors / state.errors))).max()
        progress = converged, state.iterations + 1, errors, change
        return Smoothed(at, added, inverse, whitener, jumps, shifts, *progress)

    def going(state: Smoothed) -> Array:
        moving = state.jumps.where.any() & (state.change > _STABLE_CHANGE)
        moving &= state.iterations < _MOST_ITERATIONS
        return (state.iterations == 0) | moving

    x, inverse = _when(unsolved, lambda: secant_search(local, start), (theta[own], inverse_bread))
    added, none = jnp.zeros((sandwich.n_equations, len(theta))), Jumps.none(sandwich.n_equations)
    shifts = jnp.zeros_like(jax.eval_shape(_window, jnp.eye(len(theta)), none))
    progress = jnp.array(True), jnp.array(0), 0 * x, jnp.zeros(())
    first = Smoothed(theta.at[own].set(x), added, inverse, whitener, none, shifts, *progress)
    return lax.stop_gradient(loops.while_loop(going, iterate, first))
