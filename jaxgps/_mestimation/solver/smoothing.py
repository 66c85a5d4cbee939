"""The solution and bread of a stage whose equations jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._mestimation.solver import crossings
from jaxgps._mestimation.solver.chain import Link
from jaxgps._mestimation.solver.jumps import (
    Jumps,
    effective_units,
    find_jumps,
    hidden_slopes,
    window,
)
from jaxgps._runtime.blocks import Tree

# The bread sets the window and the window the bread, so they are found in turns.
_MOST_TURNS = 12


def _when(condition: Any, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`work` is not differentiated, and outside `jit` it is compiled only if it is needed."""
    if isinstance(condition, jax.core.Tracer):
        return lax.stop_gradient(lax.cond(condition, work, lambda: otherwise))
    return lax.stop_gradient(work() if condition else otherwise)


class Windowed(NamedTuple):
    theta: Array
    hidden: Array  # the slopes that autodiff misses
    gain: Array
    whitener: Any
    jumps: Jumps
    shifts: Array
    settled: Array
    turns: Array
    errors: Array  # the standard errors that set the window
    drift: Array  # the largest logarithm of their ratio to those of the turn before


def over_windows(
    link: Link, start: Array, theta: Array, gain: Array, whitener: Any, unsolved: Any
) -> Windowed:
    """Go on from Newton's root, or begin again at the start if it left the stage `unsolved`."""
    equations, own = link.equations, link.own
    local, slopes = equations.of(theta, own), jax.jacfwd(equations.mean)

    def turn(state: Windowed) -> Windowed:
        jacobian = slopes(state.theta)
        root = link.root(state.theta, jacobian + state.hidden, state.gain)
        root += jnp.diag(1e-11 * jnp.abs(state.theta))  # on a heap of ties, the errors vanish
        errors = jnp.linalg.norm(root[own], axis=1)
        x, settled = _when(
            unsolved if link.square else unsolved | state.jumps.where.any(),
            lambda: crossings.settle(local, state.theta[own], state.gain, errors, 1e-9),
            (state.theta[own], state.settled),
        )
        at = theta.at[own].set(x)
        found = find_jumps(equations, at, jacobian, root, closely=True)
        found = found._replace(where=found.where | state.jumps.where)
        found = found._replace(
            units=effective_units(link.totals(equations.values(at)), found.where)
        )
        shifts = window(root, found)
        hidden = _when(
            found.where.any(),
            lambda: hidden_slopes(equations, at, jacobian, shifts, found.where),
            state.hidden,
        )
        whitener = None if link.square else link.whitener(at, jacobian + hidden)[0]
        gain = link.gain(jacobian + hidden, whitener)[0]
        drift = jnp.nan_to_num(jnp.abs(jnp.log(errors / state.errors))).max()
        rest = settled, state.turns + 1, errors, drift
        return Windowed(at, hidden, gain, whitener, found, shifts, *rest)

    def going(state: Windowed) -> Array:
        unsettled = state.jumps.where.any() & (state.drift > 0.15) & (state.turns < _MOST_TURNS)
        return (state.turns == 0) | unsettled

    x, gain = _when(unsolved, lambda: crossings.locate(local, start), (theta[own], gain))
    hidden, none = jnp.zeros((link.width, len(theta))), Jumps.none(link.width)
    shifts = jnp.zeros_like(jax.eval_shape(window, jnp.eye(len(theta)), none))
    rest = hidden, gain, whitener, none, shifts, jnp.array(True), jnp.array(0), 0 * x, jnp.zeros(())
    return lax.stop_gradient(lax.while_loop(going, turn, Windowed(theta.at[own].set(x), *rest)))
