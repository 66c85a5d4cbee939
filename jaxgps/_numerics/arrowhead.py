"""Regressions in groups that have some coefficients in common.

Their normal equations form a block arrowhead matrix, which is solved through the Schur complement
of the groups' own blocks, in time that is linear in the groups.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgps._numerics.arrays import A
from jaxgps._numerics.linalg import solve_definite

# Under a link, a ridge towards a flat curve at the overall level keeps a group without events
# finite. It is this share of all groups' information, which is a judgement.
WEAK_RIDGE = 5e-5


class Sharing(NamedTuple, Generic[A]):
    """An orthonormal basis of the coefficients, in two parts. The first holds the intercept."""

    own: A  # k × the directions in which groups differ
    common: A  # k × the others


class ArrowheadInverse(NamedTuple):
    """The inverse of the normal equations of all groups, without ever forming it.

    For right sides m, group l's solution is own[l]·m[l] + loading[l]·common·Σ loading[j]ᵀ·m[j].
    """

    own: Float[Array, "slots k k"]
    loading: Float[Array, "slots k common"]
    common: Float[Array, "common common"]
    own_ok: Array  # for each group
    common_ok: Array

    def solve(self, right: Float[Array, "slots k"]) -> Float[Array, "slots k"]:
        shared = self.common @ jnp.einsum("lkc,lk->c", self.loading, right)
        return jnp.einsum("lij,lj->li", self.own, right) + self.loading @ shared


def arrowhead_inverse(
    grams: Float[Array, "slots k k"], sharing: Sharing, ridge: Array | float
) -> ArrowheadInverse:
    own, common = sharing
    grams = grams + ridge * own @ own.T
    inverses, own_ok = jax.vmap(solve_definite, (0, None))(own.T @ grams @ own, own.T)
    within = own @ inverses
    loading = common - within @ grams @ common
    reduced = (loading.mT @ grams @ loading).sum(0)
    inverse, kept = solve_definite(reduced, jnp.eye(len(reduced), dtype=grams.dtype))
    seen = jnp.diagonal(reduced) > 1e-9 * jnp.diagonal((common.T @ grams @ common).sum(0))
    return ArrowheadInverse(within, loading, inverse, own_ok.all(1), (kept & seen).all())
