"""The derivative of a user's estimate in every value of the data, by implicit differentiation."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxgps._errors import InputError, listing, warn
from jaxgps._inference.sampling import Sampling
from jaxgps._mestimation.solved_stack import View, program_for
from jaxgps._mestimation.solver.solving import Fallbacks, WarmStart, analyse_stages, refit_stages
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.tracing import traceable


def _gradient(view: View, function: Callable[[Tree], Array], guarded: bool) -> Tree:
    stack, data = view.stack, view.stack.data
    stages = [dataclasses.replace(each, guarded=each.guarded or guarded) for each in stack.stages]

    def solve(rows: Tree) -> Tree:
        c, sampling = cast(Array, data.c), cast(Sampling, data.sampling)
        if all(fit.hansen is None for fit in stack.fits):
            return refit_stages(stages, [WarmStart()] * len(stages), stack.parts, rows, c).params
        # GMM's weight matrix moves with the data too.
        fallbacks = Fallbacks(restarts=True, smoothing=False, zero_crossing=False)
        return analyse_stages(stages, stack.parts, rows, c, sampling, fallbacks).theta

    def value(rows: Tree) -> Array:
        found = function(view.of(solve(rows)))
        if np.size(found) != 1:
            raise InputError("The function must return one number, as in lambda p: p['slope'].")
        return found.reshape(())

    with own_settings(stack.device), traceable("The function"):
        try:
            floats = jax.tree.map(lambda x: x.astype(float), data.rows)
            gradient = program_for(jax.grad(value), stages, data, stack.device)(floats)
        except TypeError:
            # Whole numbers serve as indices here, so the estimate has no slope in them.
            found = program_for(jax.grad(value, allow_int=True), stages, data, stack.device)(
                data.rows
            )
            gradient = jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, found)
    return jax.tree.map(np.array, gradient)


def _not_finite(gradient: Tree) -> list[str]:
    return [
        jax.tree_util.keystr(path, simple=True) or "data"
        for path, leaf in jax.tree.leaves_with_path(gradient)
        if not np.isfinite(leaf).all()
    ]


def sensitivity(view: View, function: Callable[[Tree], Array]) -> Tree:
    if any(fit.crossed for fit in view.stack.fits):
        raise InputError(
            "This estimate lies on a step of its equations, so it has no derivative in the data. "
            "Read each row's effect from influence, or smooth the step."
        )
    if not view.stack.smooth:
        warn(
            "The equations have steps, and these derivatives hold only until a row crosses one. "
            "Read each row's whole effect from influence."
        )
    if _not_finite(gradient := _gradient(view, function, guarded=False)):
        gradient = _gradient(view, function, guarded=True)
    if names := _not_finite(gradient):
        warn(
            f"The derivative in {listing(names)} is NaN or infinite for some rows, as a root's or "
            "a power's is at zero. If jnp.where masks those rows, mask the input too: "
            "jnp.log(jnp.where(x > 0, x, 1))."
        )
    return gradient
