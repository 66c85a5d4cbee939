"""How many rows a root rests on. Redescending equations have false roots that rest on a few."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgps._mestimation.solver.stage import Equations


class Support(NamedTuple):
    """For the block of equations that the fewest rows reach, if the parameters decide which."""

    rows: Array
    share: Array


def support(equations: Equations, start: Array, root: Array, jacobian: Array) -> Support:
    """A row contributes if its equations, or their slopes, are not zero."""
    present = equations.c > 0
    if not equations.may_fade:
        return Support(present.sum(), jnp.ones((), root.dtype))
    # Equations that move each other count as one block, so that a rare category is not taken
    # for a false root.
    linked: Any = np.ones((len(jacobian), 1))
    if len(jacobian) == len(root):
        linked = ((jacobian != 0) & (jacobian.T != 0)) | np.eye(len(root), dtype=bool)

    def contributing(x: Array) -> Array:
        along = (jnp.abs(x) + 1) * np.sqrt(np.arange(2, len(x) + 2))
        values, slopes = jax.jvp(equations.values, (x,), (along,))
        size = jnp.abs(values) + jnp.nan_to_num(jnp.abs(slopes))
        counts = (size > 1e-9 * size.max(0)) | ~jnp.isfinite(size)
        return (counts.astype(x.dtype) @ linked > 0) & present[:, None]

    far = root + 1e6 * (jnp.abs(root) + 1) * np.cos(np.arange(len(root)))
    before, after, beyond = jax.vmap(contributing)(jnp.stack([start, root, far]))
    # The rows of a subgroup are the same wherever the parameters are.
    moved = (4 * (before != after).sum(0) >= (before | after).sum(0)) | ~beyond.any(0)
    rows = jnp.where(moved, after.sum(0), present.sum()).min()
    return Support(rows, (rows / present.sum()).astype(root.dtype))
