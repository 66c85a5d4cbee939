"""Influence values of any stack of estimating equations, by autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxgps._core.blocks import Tree, map_rows, row_mean, sum_blocks
from jaxgps._core.linalg import invert
from jaxgps._core.rows import Weights

RowFunction = Callable[[Tree, Tree], Tree]


class Linearized(NamedTuple):
    """The result of `linearize`; matrices follow the order of `ravel_pytree(theta)`."""

    influence: Float[Array, "n targets"]
    bread: Float[Array, "params params"]  # the mean of −∂psi/∂theta
    ok: Bool[Array, ""]  # whether the bread can be inverted


def flatten(tree: Tree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def mean_jacobian(function: RowFunction, theta: Tree, rows: Tree, c: Weights) -> Array:
    """The derivative in flat theta of the weighted mean of flat `function(theta, row)`."""
    flat, unravel = ravel_pytree(theta)
    outputs = jax.eval_shape(
        lambda: flatten(function(theta, jax.tree.map(lambda leaf: leaf[0], rows)))
    ).size

    def total(block: Tree, weights: Array) -> Array:
        def summed(at: Array) -> Array:
            values = jax.vmap(function, (None, 0))(unravel(at), block)
            return flatten(jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), values))

        return jax.jacfwd(summed)(flat)

    return sum_blocks(total, rows, c, flat.size * outputs) / c.sum()


def linearize(
    psi: RowFunction, theta: Tree, rows: Tree, c: Weights, target: RowFunction | None = None
) -> Linearized:
    """Each row's influence on theta, which solves Σ c·psi(theta, row) = 0.

    With `target`, the influence is on the weighted mean of `target(theta, row)` instead. Either
    way, estimate − truth ≈ the weighted mean of the influence values.
    """
    bread = -mean_jacobian(psi, theta, rows, c)
    inverse, ok = invert(bread)
    if target is None:
        influence = map_rows(lambda row: inverse @ flatten(psi(theta, row)), rows, len(bread))
        return Linearized(influence, bread, ok)
    gain = mean_jacobian(target, theta, rows, c) @ inverse
    centre = row_mean(lambda row: target(theta, row), rows, c, len(gain))

    def on_target(row: Tree) -> Array:
        return target(theta, row) - centre + gain @ flatten(psi(theta, row))

    return Linearized(map_rows(on_target, rows, len(bread) + len(gain)), bread, ok)


@jax.custom_jvp
def at_most(value: Array, cut: Array, width: Array) -> Array:
    """The indicator 1{value ≤ cut}, with the derivative of a smooth step of half-width `width`.

    One row's equation jumps when it crosses a cut, but the equations' expectation is smooth. This
    lets autodiff estimate that expectation's slope, with Epanechnikov's kernel.
    """
    return (value <= cut).astype(jnp.result_type(value, cut))


@at_most.defjvp
def _at_most_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, cut, width = primals
    kernel = 0.75 * jnp.maximum(1 - ((cut - value) / width) ** 2, 0) / width
    return at_most(value, cut, width), kernel * (tangents[1] - tangents[0])
