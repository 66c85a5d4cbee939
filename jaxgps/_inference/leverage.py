"""Correcting a linearized variance for the leverage of each cluster, or row.

Leaving a unit out moves the estimate by δ = (bread − the unit's own bread)⁻¹ · its equations, which
is Mancl and DeRouen's (2001, Biometrics 57:126) correction.
Repeating δ ← bread⁻¹ · (its equations at θ − δ) finds that with
one directional derivative a row, and a unit of leverage near one is inflated only so far.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgps._inference.sampling import Sampling
from jaxgps._numerics.arrays import Labels, Weights
from jaxgps._runtime import loops
from jaxgps._runtime.blocks import Tree, group_sums, map_rows, take

ROUNDS = 6  # of that iteration, so a unit's residuals grow at most sixfold


def share_applied(cluster: Labels | None) -> float:
    """With clusters the whole correction overstates the variance, and Kauermann and Carroll's,
    which is about half of it, leaves t intervals short. This lies midway between the two."""
    return 1.0 if cluster is None else 0.75


def totals_by_row(values: Array, units: Labels | None) -> Array:
    """Each row's unit's total."""
    return values if units is None else take(group_sums(values, units, len(values)), units)


def moved_back(function: Callable[[Array], Array], at: Array, shift: Array) -> Array:
    """`function(at − shift)`, to first order."""
    value, slope = jax.jvp(function, (at,), (shift,))
    return value - slope


def left_out_equations(
    psi: Callable[[Tree, Tree], Array],
    theta: Tree,
    rows: Tree,
    c: Weights,
    inverse: Array,
    sampling: Sampling,
) -> Array:
    """Each row's flat equations, at the estimate without its unit."""
    flat, unravel = ravel_pytree(theta)

    def one(both: tuple[Tree, Array]) -> Array:
        return moved_back(lambda at: psi(unravel(at), both[0]), flat, both[1])

    def improve(_: int, values: Array) -> Array:
        totals = totals_by_row(sampling.left_out(c)[:, None] * values, sampling.cluster)
        shifts = totals @ (inverse.T / c.sum())
        return map_rows(one, (rows, shifts), 4 * len(flat))

    values = loops.fori_loop(0, ROUNDS, improve, jnp.zeros((len(c), len(flat)), c.dtype))
    # The jackknife's variance has (G − 1)/G, where a design's has its inverse.
    return values * (1 - 1 / sampling.count(c))
