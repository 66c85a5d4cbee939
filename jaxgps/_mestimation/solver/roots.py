"""The root finder for users' own equations. Too many equations are solved by least squares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._mestimation.solver.contributions import support
from jaxgps._mestimation.solver.detours import Detour, approach
from jaxgps._mestimation.solver.orthogonal import pseudo_inverse
from jaxgps._mestimation.solver.stage import Equations
from jaxgps._numerics.linalg import equilibrate, invert
from jaxgps._numerics.newton import MAX_STEPS, implicit

# A root at which fewer of the rows contribute is kept only if no detour finds a broader one.
BROAD = 0.5
_SQUARE = (
    Detour.NONE,
    Detour.FLOW_UP,
    Detour.FLOW,
    Detour.FLOW_DOWN,
    Detour.DESCENT,
    Detour.SCALED_DESCENT,
)
_TALL = (Detour.NONE, Detour.DESCENT, Detour.SCALED_DESCENT)


class _Newton(NamedTuple):
    x: Array
    jacobian: Array
    steps: Array
    converged: Array
    regular: Array
    stuck: Array


def _newton(equations: Equations, start: Array, count: int) -> _Newton:
    """Damped Newton steps, or Gauss and Newton's.

    "Zero" is judged against each equation's size across rows. A step is halved until the next
    correction shrinks (Deuflhard's natural monotonicity test), whatever the equations' units.
    """
    square = count == len(start)

    def advance(state: _Newton) -> _Newton:
        x, sizes = state.x, equations.sizes(state.x)
        jacobian, value = jax.jacfwd(lambda at: (equations.mean(at),) * 2, has_aux=True)(x)
        # A singular Jacobian is common at a starting value such as zero. The generalized inverse
        # only moves on from there: whether the solution is identified is judged from its bread.
        inverse, regular = invert(jacobian) if square else pseudo_inverse(jacobian)
        step, spread = -inverse @ value, jnp.abs(inverse) @ sizes
        units = equilibrate(jacobian)[1] if square else jnp.where(spread > 0, spread, 1)
        length = jnp.linalg.norm(step / units)
        if square:
            rounding = 1e-14 * (jnp.abs(jacobian) @ jnp.abs(x))
            small = (jnp.abs(value) <= 1e-10 * sizes + rounding).all()
        else:
            small = (jnp.abs(step) <= 1e-9 * spread + 1e-13 * jnp.abs(x)).all()
        # Under separation the equations fade while the parameters run away, so steps count too.
        still = (jnp.abs(step) <= 1e-5 * (jnp.abs(x) + jnp.minimum(spread, 1))).all()

        def too_long(fraction: Array) -> Array:
            there = equations.mean(x + fraction * step)
            shorter = jnp.linalg.norm(inverse @ there / units) <= (1 - fraction / 4) * length
            if not square:  # a minimum is not a root, and full steps can circle it
                shorter &= there @ there <= (1 + 1e-12) * (value @ value)
            return ~shorter & (fraction > 1e-12) & ~small

        fraction = lax.while_loop(too_long, lambda fraction: fraction / 2, jnp.ones((), x.dtype))
        stuck = (fraction <= 1e-12) | ~jnp.isfinite(length) | ((length == 0) & ~small)
        moved = jnp.where(stuck, x, x + fraction * step)
        converged = small & still & jnp.isfinite(value).all()
        return _Newton(moved, jacobian, state.steps + 1, converged, regular, stuck)

    no = jnp.array(False)
    return lax.while_loop(
        lambda state: ~state.converged & ~state.stuck & (state.steps < MAX_STEPS),
        advance,
        _Newton(start, jnp.zeros((count, len(start)), start.dtype), jnp.array(0), no, no, no),
    )


def _best_of_all(equations: Equations, start: Array, count: int) -> tuple[Array, Array]:
    """Newton's method from the start, and then from the end of one detour after another."""
    detours = jnp.array(_SQUARE if count == len(start) else _TALL)

    def attempt(state: Any) -> Any:
        i, merit = state[0], state[3]
        end = _newton(equations, approach(equations, start, detours[i]), count)
        share = support(equations, start, end.x, end.jacobian).share
        # Any root beats none, and one that is identified beats one that is not.
        found = jnp.where(end.converged, jnp.where(end.regular, share, 1e-12 * share), 0)
        better = (i == 0) | (found > 1.2 * merit)
        new = end.x, jnp.stack([end.converged, end.regular]), found
        return i + 1, *(jnp.where(better, *pair) for pair in zip(new, state[1:], strict=True))

    return lax.while_loop(
        lambda state: (state[0] < len(detours)) & (state[3] < BROAD),
        attempt,
        (jnp.array(0), start, jnp.zeros(2, bool), jnp.zeros((), start.dtype)),
    )[1:3]


def find_root(equations: Equations, start: Array, detours: bool) -> tuple[Array, Array, Array]:
    """The root, whether the search converged, and whether the Jacobian there is regular."""
    count = jax.eval_shape(equations.mean, start).size

    def search(guess: Array) -> tuple[Array, Array]:
        if detours:
            return _best_of_all(equations, guess, count)
        end = _newton(equations, guess, count)
        return end.x, jnp.stack([end.converged, end.regular])

    def stationary(x: Array) -> Array:
        value = equations.mean(x)
        return value if count == len(x) else value @ jax.jacfwd(equations.mean)(x)

    root, flags = implicit(stationary, start, search)
    return root, flags[0], flags[1]
