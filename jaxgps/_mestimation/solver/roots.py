"""The root of smooth equations, by damped Newton steps. Surplus ones are solved by Gauss–Newton.

A step is halved until the next correction shrinks, whatever the equations' units: the natural
monotonicity test of Deuflhard (2004, Newton Methods for Nonlinear Problems). The root is
differentiated implicitly. The order of the restarts is our own, and the tolerances are judgements.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._mestimation.solver.contributions import support
from jaxgps._mestimation.solver.globalization import Globalization, globalize
from jaxgps._mestimation.solver.gram_schmidt import pseudo_inverse
from jaxgps._mestimation.solver.stage import ROUNDING, Equations
from jaxgps._numerics.linalg import equilibrate, invert
from jaxgps._numerics.newton import MAX_STEPS, implicit
from jaxgps._runtime import loops

# "Zero" is judged against each equation's size across rows, and the rounding of its terms.
_VALUE_TOLERANCE, _VALUE_ROUNDING = 1e-10, 1e-14
_LEAST_SQUARES_TOLERANCE = 1e-9  # for the step, since surplus equations do not reach zero
_STEP_TOLERANCE = 1e-5  # under separation the equations vanish while the parameters run away
_SHORTEST_STEP = 1e-12  # as a fraction of Newton's
_SQUARES_ROUNDING = 1e-12  # by which a sum of squares may seem to rise

# A root to which a smaller share of the rows contribute is kept only if no restart does better.
BROAD_SUPPORT = 0.5
_BETTER = 1.2  # times the support, for a later root to replace an earlier one
_SINGULAR_MERIT = 1e-12  # any root beats none, and one that is identified beats one that is not
_LEAST_SQUARES = (Globalization.LEVENBERG_MARQUARDT, Globalization.SCALED_LEVENBERG_MARQUARDT)
_CONTINUATIONS = (
    Globalization.CONTINUATION_ASCENT,
    Globalization.CONTINUATION,
    Globalization.CONTINUATION_DESCENT,
)


class _Newton(NamedTuple):
    x: Array  # the parameters
    jacobian: Array  # before the last step
    steps: Array  # taken so far
    converged: Array  # the equations and the step are both negligible
    regular: Array  # the Jacobian has full rank
    stuck: Array  # no step makes progress


def _newton(equations: Equations, start: Array, count: int) -> _Newton:
    square = count == len(start)

    def advance(state: _Newton) -> _Newton:
        x, sizes = state.x, equations.sizes(state.x)
        jacobian, value = equations.jacobian_and_mean(x)
        # A singular Jacobian is common at a starting value such as zero. The generalized inverse
        # only moves on from there: whether the solution is identified is judged from its bread.
        inverse, regular = invert(jacobian) if square else pseudo_inverse(jacobian)
        step, spread = -inverse @ value, jnp.abs(inverse) @ sizes
        units = equilibrate(jacobian)[1] if square else jnp.where(spread > 0, spread, 1)
        length = jnp.linalg.norm(step / units)
        if square:
            rounding = _VALUE_ROUNDING * (jnp.abs(jacobian) @ jnp.abs(x))
            small = (jnp.abs(value) <= _VALUE_TOLERANCE * sizes + rounding).all()
        else:
            small = (
                jnp.abs(step) <= _LEAST_SQUARES_TOLERANCE * spread + ROUNDING * jnp.abs(x)
            ).all()
        still = (jnp.abs(step) <= _STEP_TOLERANCE * (jnp.abs(x) + jnp.minimum(spread, 1))).all()

        def too_long(fraction: Array) -> Array:
            there = equations.mean(x + fraction * step)
            shorter = jnp.linalg.norm(inverse @ there / units) <= (1 - fraction / 4) * length
            if not square:  # a minimum is not a root, and full steps can circle it
                shorter &= there @ there <= (1 + _SQUARES_ROUNDING) * (value @ value)
            return ~shorter & (fraction > _SHORTEST_STEP) & ~small

        fraction = loops.while_loop(too_long, lambda fraction: fraction / 2, jnp.ones((), x.dtype))
        stuck = (fraction <= _SHORTEST_STEP) | ~jnp.isfinite(length) | ((length == 0) & ~small)
        moved = jnp.where(stuck, x, x + fraction * step)
        converged = small & still & jnp.isfinite(value).all()
        return _Newton(moved, jacobian, state.steps + 1, converged, regular, stuck)

    no = jnp.array(False)
    return loops.while_loop(
        lambda state: ~state.converged & ~state.stuck & (state.steps < MAX_STEPS),
        advance,
        _Newton(start, jnp.zeros((count, len(start)), start.dtype), jnp.array(0), no, no, no),
    )


class _Best(NamedTuple):
    x: Array  # the best root so far
    flags: Array  # whether it converged, and whether its Jacobian is regular
    merit: Array  # the share of rows that contribute to it


def _with_restarts(equations: Equations, start: Array, count: int) -> tuple[Array, Array]:
    """Newton's method from the start, and then from the end of one globalization after another."""
    continuations = _CONTINUATIONS if count == len(start) else ()
    methods = jnp.array((Globalization.NONE, *continuations, *_LEAST_SQUARES))

    def attempt(state: tuple[Array, _Best]) -> tuple[Array, _Best]:
        i, best = state
        end = _newton(equations, globalize(equations, start, methods[i]), count)
        share = support(equations, start, end.x, end.jacobian).share
        merit = jnp.where(end.converged, jnp.where(end.regular, share, _SINGULAR_MERIT * share), 0)
        better = (i == 0) | (merit > _BETTER * best.merit)
        new = _Best(end.x, jnp.stack([end.converged, end.regular]), merit)
        return i + 1, jax.tree.map(lambda a, b: jnp.where(better, a, b), new, best)

    _, best = loops.while_loop(
        lambda state: (state[0] < len(methods)) & (state[1].merit < BROAD_SUPPORT),
        attempt,
        (jnp.array(0), _Best(start, jnp.zeros(2, bool), jnp.zeros((), start.dtype))),
    )
    return best.x, best.flags


def find_root(equations: Equations, start: Array, restarts: bool) -> tuple[Array, Array, Array]:
    """The root, whether the search converged, and whether the Jacobian there is regular."""
    count = jax.eval_shape(equations.mean, start).size

    def search(guess: Array) -> tuple[Array, Array]:
        if restarts:
            return _with_restarts(equations, guess, count)
        end = _newton(equations, guess, count)
        return end.x, jnp.stack([end.converged, end.regular])

    def stationary(x: Array) -> Array:
        value = equations.mean(x)
        return value if count == len(x) else value @ jax.jacfwd(equations.mean)(x)

    root, flags = implicit(stationary, start, search)
    return root, flags[0], flags[1]
