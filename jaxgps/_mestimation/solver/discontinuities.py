"""Detecting equations that jump as the parameters move, such as a quantile's.

Each row's second differences are summed along a few lines through the estimate, on a coarse grid
and a fine one. Curvature or a kink adds in proportion to the spacing, and a jump adds the same on
both. The test is our own, and its constants are judgements.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxgps._mestimation.solver.stage import ROUNDING, Equations
from jaxgps._runtime import loops

_REACH = 3  # standard errors to each side
_MANY_ROWS = 20_000  # so many that some cross a step along any one line
_COARSE, _FINE, _FINEST = 2, 16, 32  # intervals in a grid; the last is for a thorough search
_NOISE = 1e-9  # of a row's value: a smaller second difference is rounding
_EXCESS = 2.5  # times what a continuous function would give on the fine grid
_NEGLIGIBLE = 1e-7  # of an equation's size
# Over four halvings, a jump's second difference stays and a kink's falls to 1/16.
_HALVINGS, _PERSISTING = 15, 0.3
_TIED_ROWS = 7.5  # a jump that more rows make at once, in effect, is one of tied data


class Jumps(NamedTuple):
    """Which of a stage's equations are discontinuous near the estimate."""

    where: Bool[Array, " equations"]  # marks them
    tied: Array  # the largest share of an equation's jumps that many rows make at one point
    units: Array  # the effective number of rows or clusters behind them; infinite until known

    @staticmethod
    def none(count: int) -> "Jumps":
        return Jumps(jnp.zeros(count, bool), jnp.zeros(()), jnp.full((), jnp.inf))


def _is_jump(values: Callable[[Array], Array], centre: Array, reach: Array) -> Array:
    """Close in on the largest second difference. That of a steep slope fades; a jump's stays."""

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        centre, reach = state
        nodes = centre + np.linspace(-1, 1, 5)[:, None] * reach
        second = jnp.nansum(jnp.abs(jnp.diff(lax.map(values, nodes), 2, axis=0)), 1)
        return (nodes[1 + second.argmax()], reach / 2), second.max()

    largest = loops.scan(halve, (centre, reach), length=_HALVINGS)[1]
    return largest[-1] > _PERSISTING * largest[-5]


def find_jumps(
    equations: Equations, theta: Array, jacobian: Array, covariance_root: Array, thorough: bool
) -> Jumps:
    """A `thorough` search has more lines and a finer grid, and confirms what it finds."""
    count, intervals = (3, _FINEST) if thorough else (1 + (len(equations.c) < _MANY_ROWS), _FINE)
    # Each grid begins two nodes early, to fill the differences.
    grids = [np.linspace(-1 - 2 / k, 1 + 2 / k, k + 3) for k in (_COARSE, intervals)]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (min(count, len(theta)), len(theta)))
    # Lengths differ, so that no sum of parameters stays still.
    lengths = 1 + 0.4 * np.sin(np.outer(np.arange(1, len(signs) + 1), np.arange(len(theta))))
    lines = _REACH * (signs * lengths) @ covariance_root.T
    points = theta + np.concatenate(grids)[:, None] * lines[:, None]

    rounding = ROUNDING * equations.c[:, None] * (jnp.abs(jacobian) @ jnp.abs(points).max((0, 1)))

    def visit(last: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], Array]:
        values = equations.c[:, None] * equations.values(x)
        second = jnp.abs(values - 2 * last[1] + last[0])
        second = jnp.where(second > rounding + _NOISE * jnp.abs(values), second, 0)
        second = jnp.where(jnp.isfinite(second), second, 0)
        sums = second.sum(0), (second**2).sum(0), jnp.nan_to_num(jnp.abs(values)).sum(0)
        return (last[1], values), jnp.stack(sums)

    zeros = jnp.zeros_like(jax.eval_shape(equations.values, theta))
    sums = loops.scan(visit, (zeros, zeros), points.reshape(-1, len(theta)))[1]
    second, squares, sizes = jnp.moveaxis(sums.reshape(*points.shape[:2], 3, -1), 2, 0)
    first = len(grids[0]) + 2
    coarse, fine, squares = second[:, 2 : first - 2], second[:, first:], squares[:, first:]
    total = fine.sum((0, 1))
    where = total > _EXCESS * _COARSE / intervals * coarse.sum((0, 1))
    where &= total > _NEGLIGIBLE * sizes.max((0, 1))
    if thorough:  # a smooth step that is narrower than the grid looks like a jump
        k = jnp.where(where, total / (coarse.sum((0, 1)) + total), 0).argmax()
        line, node = jnp.unravel_index(fine[..., k].argmax(), fine.shape[:2])
        peak = points[line, first - 1 + node], 2 / intervals * lines[line]
        where &= loops.cond(
            where.any(),
            lambda: _is_jump(lambda x: equations.values(x)[:, k] * equations.c, *peak),
            lambda: False,
        )
    # A jump shows at the two nodes beside it.
    tied = 2 * jnp.where(fine**2 > _TIED_ROWS * squares, fine, 0).max(1).sum(0)
    return Jumps(where, jnp.where(where, tied / total, 0).max(), jnp.full((), jnp.inf))
