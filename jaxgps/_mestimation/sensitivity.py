"""The derivative of a user's estimate in every value of the data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgps._errors import InputError, listing, warn
from jaxgps._mestimation.solved_stack import View, program_for
from jaxgps._mestimation.solver.solving import Means, Shortcut, analyse_stages, refit_stages
from jaxgps._runtime.tracing import traceable


def _gradient(view: View, function: Callable[[Any], Any], guarded: bool) -> Any:
    stack, data = view.stack, view.stack.data
    stages = [dataclasses.replace(each, guarded=each.guarded or guarded) for each in stack.stages]

    def solve(rows: Any) -> Any:
        if all(fit.hansen is None for fit in stack.fits):
            return refit_stages(
                stages, [Shortcut()] * len(stages), stack.parts, rows, data.c
            ).params
        # GMM's weight matrix moves with the data too.
        means = Means(detours=True, windows=False, crossings=False)
        return analyse_stages(stages, stack.parts, rows, data.c, data.sampling, means).theta

    def value(rows: Any) -> Any:
        found = function(view.of(solve(rows)))
        if np.size(found) != 1:
            raise InputError("The function must return one number, as in lambda p: p['slope'].")
        return found.reshape(())

    with jax.enable_x64(True), traceable("The function"):
        try:
            floats = jax.tree.map(lambda x: x.astype(float), data.rows)
            gradient = program_for(jax.grad(value), stages, data)(floats)
        except TypeError:
            # Whole numbers serve as indices here, so the estimate has no slope in them.
            found = program_for(jax.grad(value, allow_int=True), stages, data)(data.rows)
            gradient = jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, found)
    return jax.tree.map(np.array, gradient)


def _not_finite(gradient: Any) -> list[str]:
    return [
        jax.tree_util.keystr(path, simple=True) or "data"
        for path, leaf in jax.tree.leaves_with_path(gradient)
        if not np.isfinite(leaf).all()
    ]


def sensitivity(view: View, function: Callable[[Any], Any]) -> Any:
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
