"""Solving a user's own stack of estimating equations, one stage after another."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgps._core.blocks import Tree, row_mean
from jaxgps._core.linalg import invert
from jaxgps._core.linearize import RowFunction, flatten, linearize, mean_jacobian
from jaxgps._core.roots import find_root
from jaxgps._core.sampling import Sampling
from jaxgps._core.status import Status, first_failure, unless


class Solved(NamedTuple):
    """The result of `solve`. `params` means nothing unless `status` is zero."""

    params: Tree
    status: Array


def merge(parts: Sequence[Tree]) -> Tree:
    """Several stages' dicts of parameters as one. A single stage may be any pytree."""
    return parts[0] if len(parts) == 1 else {k: v for part in parts for k, v in part.items()}


def split(theta: Tree, like: Sequence[Tree]) -> list[Tree]:
    return [theta] if len(like) == 1 else [{name: theta[name] for name in part} for part in like]


def stacked(stages: Sequence[RowFunction], like: Sequence[Tree]) -> RowFunction:
    """All stages as one function. Each sees its own parameters and those of earlier stages."""

    def psi(theta: Tree, row: Tree) -> Tree:
        parts = split(theta, like)
        return merge([stage(merge(parts[: i + 1]), row) for i, stage in enumerate(stages)])

    return psi


def _solve_stage(
    stage: RowFunction, earlier: list[Tree], start: Tree, rows: Tree, c: Array
) -> tuple[Tree, Array]:
    flat, unravel = ravel_pytree(start)

    def values(x: Array, row: Tree) -> Array:
        return flatten(stage(merge([*earlier, unravel(x)]), row))

    def mean(x: Array) -> Array:
        return row_mean(lambda row: values(x, row), rows, c, flat.size**2)

    def sizes(x: Array) -> Array:
        return row_mean(lambda row: jnp.abs(values(x, row)), rows, c, flat.size)

    root, converged = find_root(mean, sizes, flat)
    identified = invert(mean_jacobian(values, *jax.lax.stop_gradient((root, rows, c))))[1]
    return unravel(root), first_failure(
        unless(converged, Status.NOT_CONVERGED), unless(identified, Status.SINGULAR_BREAD)
    )


def solve_stages(
    stages: Sequence[RowFunction], starts: Sequence[Tree], rows: Tree, c: Array
) -> Solved:
    parts: list[Tree] = []
    statuses: list[Array] = []
    for stage, start in zip(stages, starts, strict=True):
        part, status = _solve_stage(stage, parts, start, rows, c)
        parts, statuses = [*parts, part], [*statuses, status]
    return Solved(merge(parts), first_failure(*statuses))


def analyse_stages(
    stages: Sequence[RowFunction],
    starts: Sequence[Tree],
    rows: Tree,
    c: Array,
    sampling: Sampling,
) -> dict[str, Tree]:
    theta, status = solve_stages(stages, starts, rows, c)
    influence, bread, ok = linearize(stacked(stages, starts), theta, rows, c)
    spread = sampling.covariance(influence, c)
    status = first_failure(
        status,
        unless(ok, Status.SINGULAR_BREAD),
        unless(jnp.isfinite(spread).all(), Status.NOT_FINITE),
    )
    return {
        "theta": theta,
        "status": status,
        "influence": influence,
        "bread": bread,
        "covariance": spread,
    }
