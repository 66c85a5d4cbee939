"""How many rows contribute to a root, to tell it from a spurious one.

Redescending equations vanish on outlying rows, so far from the data they have roots that rest on
a few rows. This count is our own heuristic, and its thresholds are judgements.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgps._mestimation.solver.stage import Equations

_NEGLIGIBLE = 1e-9  # beside the largest row's term
_FAR = 1e6  # times a parameter's size: beyond the reach of any redescending function
_TURNOVER = 0.25  # if this share of the rows enter or leave, the parameters decide which count


class Support(NamedTuple):
    """For the block of equations that the fewest rows reach, if the parameters decide which."""

    rows: Array  # how many contribute
    share: Array  # of the rows that have weight


def support(equations: Equations, start: Array, root: Array, jacobian: Array) -> Support:
    """A row contributes if its equations, or their slopes, are not zero."""
    present = equations.c > 0
    if not equations.may_fade:
        return Support(present.sum(), jnp.ones((), root.dtype))
    # Equations that move each other count as one block, so that a rare category is not taken
    # for a false root.
    linked: Array | np.ndarray = np.ones((len(jacobian), 1))
    if len(jacobian) == len(root):
        linked = ((jacobian != 0) & (jacobian.T != 0)) | np.eye(len(root), dtype=bool)

    def contributing(x: Array) -> Array:
        along = (jnp.abs(x) + 1) * np.sqrt(np.arange(2, len(x) + 2))  # unequal, so as not to cancel
        values, slopes = jax.jvp(equations.values, (x,), (along,))
        size = jnp.abs(values) + jnp.nan_to_num(jnp.abs(slopes))
        counts = (size > _NEGLIGIBLE * size.max(0)) | ~jnp.isfinite(size)
        return (counts.astype(x.dtype) @ linked > 0) & present[:, None]

    far = root + _FAR * (jnp.abs(root) + 1) * np.cos(np.arange(len(root)))
    before, after, beyond = jax.vmap(contributing)(jnp.stack([start, root, far]))
    # The rows of a subgroup are the same wherever the parameters are.
    moved = ((before != after).sum(0) >= _TURNOVER * (before | after).sum(0)) | ~beyond.any(0)
    rows = jnp.where(moved, after.sum(0), present.sum()).min()
    return Support(rows, (rows / present.sum()).astype(root.dtype))
