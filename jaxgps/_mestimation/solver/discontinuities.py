"""Finding equations that jump, and their slopes over a window.

One row's indicator has no slope, but the mean of many has, and that is the bread's. Windows are
measured in standard errors: `root` is a square root of the parameters' covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxgps._mestimation.solver.orthogonal import pseudo_inverse
from jaxgps._mestimation.solver.stage import Equations

_REACH = 3  # standard errors
_MANY_ROWS = 20_000  # so many that some cross a step along any one line
_COARSE = 2  # intervals


class Jumps(NamedTuple):
    where: Bool[Array, " equations"]
    tied: Array  # the largest share of an equation's jumps that many rows make at one point
    units: Array  # see `effective_units`; infinite until it is known

    @staticmethod
    def none(count: int) -> "Jumps":
        return Jumps(jnp.zeros(count, bool), jnp.zeros(()), jnp.full((), jnp.inf))


def directions(size: int, count: int) -> np.ndarray:
    """Fixed, evenly spread points whose second moments are the identity."""
    rng = np.random.default_rng(0)
    points = rng.permuted(np.tile((np.arange(count) + 0.5) / count, (size, 1)), axis=1).T
    points *= rng.choice([-1, 1], points.shape)
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / count)).T


def _is_sharp(values: Callable[[Array], Array], centre: Array, reach: Array) -> Array:
    """Close in on the largest second difference. That of a steep slope fades; a jump's stays."""

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        centre, reach = state
        nodes = centre + np.linspace(-1, 1, 5)[:, None] * reach
        bends = jnp.nansum(jnp.abs(jnp.diff(lax.map(values, nodes), 2, axis=0)), 1)
        return (nodes[1 + bends.argmax()], reach / 2), bends.max()

    bends = lax.scan(halve, (centre, reach), length=15)[1]
    return bends[-1] > 0.3 * bends[-5]


def find_jumps(
    equations: Equations, theta: Array, jacobian: Array, root: Array, closely: bool
) -> Jumps:
    """Add up the rows' second differences along lines through theta, on two grids.

    A bend or a kink adds in proportion to the grid's spacing. A jump adds the same on both.
    """
    count, intervals = (3, 32) if closely else (1 + (len(equations.c) < _MANY_ROWS), 16)
    # Each grid begins two nodes early, to fill the differences.
    grids = [np.linspace(-1 - 2 / k, 1 + 2 / k, k + 3) for k in (_COARSE, intervals)]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (min(count, len(theta)), len(theta)))
    # Lengths differ, so that no sum of parameters stays still.
    lengths = 1 + 0.4 * np.sin(np.outer(np.arange(1, len(signs) + 1), np.arange(len(theta))))
    lines = _REACH * (signs * lengths) @ root.T
    points = theta + np.concatenate(grids)[:, None] * lines[:, None]

    rounding = 1e-13 * equations.c[:, None] * (jnp.abs(jacobian) @ jnp.abs(points).max((0, 1)))

    def visit(last: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], Array]:
        values = equations.c[:, None] * equations.values(x)
        bend = jnp.abs(values - 2 * last[1] + last[0])
        bend = jnp.where(bend > rounding + 1e-9 * jnp.abs(values), bend, 0)
        bend = jnp.where(jnp.isfinite(bend), bend, 0)
        sums = bend.sum(0), (bend**2).sum(0), jnp.nan_to_num(jnp.abs(values)).sum(0)
        return (last[1], values), jnp.stack(sums)

    zeros = jnp.zeros_like(jax.eval_shape(equations.values, theta))
    sums = lax.scan(visit, (zeros, zeros), points.reshape(-1, len(theta)))[1]
    bends, squares, sizes = jnp.moveaxis(sums.reshape(*points.shape[:2], 3, -1), 2, 0)
    first = len(grids[0]) + 2
    coarse, fine, squares = bends[:, 2 : first - 2], bends[:, first:], squares[:, first:]
    total = fine.sum((0, 1))
    where = (total > 2.5 * _COARSE / intervals * coarse.sum((0, 1))) & (
        total > 1e-7 * sizes.max((0, 1))
    )
    if closely:  # a bend that is narrower than the grid looks like a jump
        k = jnp.where(where, total / (coarse.sum((0, 1)) + total), 0).argmax()
        line, node = jnp.unravel_index(fine[..., k].argmax(), fine.shape[:2])
        peak = points[line, first - 1 + node], 2 / intervals * lines[line]
        where &= lax.cond(
            where.any(),
            lambda: _is_sharp(lambda x: equations.values(x)[:, k] * equations.c, *peak),
            lambda: False,
        )
    # A jump shows at the two nodes beside it.
    heaps = 2 * jnp.where(fine**2 > 7.5 * squares, fine, 0).max(1).sum(0)
    return Jumps(where, jnp.where(where, heaps / total, 0).max(), jnp.full((), jnp.inf))


def effective_units(totals: Float[Array, "units equations"], where: Array) -> Array:
    """The fewest units that, in effect, lie behind an equation that jumps. A tail has few."""
    squares = (totals / jnp.abs(totals).max(0)) ** 2
    counts = squares.sum(0) ** 2 / (squares**2).sum(0)
    return jnp.where(where & jnp.isfinite(counts), counts, len(totals)).min()


def window(root: Array, jumps: Jumps) -> Array:
    """The shifts of the parameters over which slopes are taken. They shrink as n^(−1/4).

    The shifts of a regression's coefficients add up in each row, so with many each is shorter.
    """
    crowding = jnp.sqrt(jnp.maximum(jumps.where.sum() / 3, 1))
    width = jnp.maximum(0.85 * jumps.units**0.25 / crowding, 1.25)
    return width * directions(len(root), 32 + 8 * len(root)) @ root.T


def hidden_slopes(
    equations: Equations, theta: Array, jacobian: Array, shifts: Array, where: Array
) -> Array:
    """What the window adds to autodiff's Jacobian, in the equations `where`."""
    axes = jnp.diag(jnp.abs(shifts).max(0))

    def surprise(shift: Array) -> Array:
        return equations.mean(theta + shift) - jacobian @ shift

    def both_ways(shifts: Array) -> Array:
        return lax.map(surprise, jnp.concatenate([shifts, -shifts])).reshape(2, len(shifts), -1)

    # An equation keeps its exact slope in each parameter in which it is linear.
    along = both_ways(jnp.concatenate([axes, jnp.zeros_like(theta)[None]]))
    rounding = 1e-10 * (equations.sizes(theta) + jnp.abs(jacobian) @ jnp.abs(theta))
    bent = ~(jnp.abs(along[:, :-1] - along[:, -1:]) <= rounding).all(0) & where
    shifts = jnp.where(bent.any(1), shifts, 0)
    up, down = both_ways(shifts)

    def fit(columns: tuple[Array, Array]) -> Array:
        change, used = columns
        finite = jnp.isfinite(change)  # the window may reach outside the parameters' range
        return pseudo_inverse(shifts * used * finite[:, None])[0] @ jnp.where(finite, change, 0)

    return lax.map(fit, ((up - down).T / 2, bent.T))
