"""The root finder for users' own equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._core.linalg import equilibrate, invert
from jaxgps._core.solve import MAX_STEPS, implicit


class _Newton(NamedTuple):
    x: Array
    steps: Array
    converged: Array
    stuck: Array


def find_root(
    equations: Callable[[Array], Array], sizes: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """Solve `equations(x) = 0` by damped Newton steps; also say if it did.

    `sizes(x)` is each equation's typical size across rows, against which "zero" is judged. A step
    is halved until the next Newton correction shrinks (Deuflhard's natural monotonicity test),
    which does not depend on the equations' units.
    """

    def advance(state: _Newton) -> _Newton:
        x = state.x
        value, jacobian = equations(x), jax.jacfwd(equations)(x)
        # A singular Jacobian is common at a starting value such as zero. The generalized inverse
        # only moves on from there: whether the solution is identified is judged from its bread.
        inverse, units = invert(jacobian)[0], equilibrate(jacobian)[1]
        step = -inverse @ value
        length = jnp.linalg.norm(step / units)
        rounding = 1e-14 * (jnp.abs(jacobian) @ jnp.abs(x))
        small = (jnp.abs(value) <= 1e-10 * sizes(x) + rounding).all()
        # Under separation the equations fade while the parameters run away, so steps count too.
        spread = jnp.abs(inverse) @ sizes(x)
        still = (jnp.abs(step) <= 1e-5 * (jnp.abs(x) + jnp.minimum(spread, 1))).all()

        def too_long(fraction: Array) -> Array:
            after = jnp.linalg.norm(inverse @ equations(x + fraction * step) / units)
            return ~(after <= (1 - fraction / 4) * length) & (fraction > 1e-12) & ~small

        fraction = lax.while_loop(too_long, lambda fraction: fraction / 2, jnp.ones((), x.dtype))
        stuck = (fraction <= 1e-12) | ~jnp.isfinite(length) | ((length == 0) & ~small)
        moved = jnp.where(stuck, x, x + fraction * step)
        return _Newton(moved, state.steps + 1, small & still, stuck)

    def search(guess: Array) -> tuple[Array, Array]:
        end = lax.while_loop(
            lambda state: ~state.converged & ~state.stuck & (state.steps < MAX_STEPS),
            advance,
            _Newton(guess, jnp.array(0), jnp.array(False), jnp.array(False)),
        )
        return end.x, end.converged

    return implicit(equations, start, search)
