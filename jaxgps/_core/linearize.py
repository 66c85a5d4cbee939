"""Influence values of any stack of estimating equations, by autodiff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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


class Product(NamedTuple):
    """The equations left ⊗ right − less, kept as factors. `less` is the same in all rows.

    Its sum over rows is then a matrix product, and so is the derivative of that sum. Multiplied
    out, the derivative would hold every parameter times every equation for each row.
    """

    left: Any
    right: Any
    less: Any = 0.0


def _is_product(node: Tree) -> bool:
    return isinstance(node, Product)


def multiplied(block: Any) -> Any:
    if not _is_product(block):
        return block
    return (jnp.asarray(block.left)[..., None] * block.right).ravel() - block.less


def as_arrays(blocks: dict[str, Any]) -> dict[str, Array]:
    return {name: multiplied(block) for name, block in blocks.items()}


def flatten(tree: Tree) -> Array:
    leaves = jax.tree.leaves(tree, is_leaf=_is_product)
    return jnp.concatenate([jnp.ravel(multiplied(leaf)) for leaf in leaves])


def mean_jacobian(function: RowFunction, theta: Tree, rows: Tree, c: Weights) -> Array:
    """The derivative in flat theta of the weighted mean of flat `function(theta, row)`."""
    flat, unravel = ravel_pytree(theta)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    blocks = jax.eval_shape(lambda *both: function(*both), theta, row)
    axes = jax.tree.map(
        lambda block: Product(0, 0, None) if _is_product(block) else 0, blocks, is_leaf=_is_product
    )
    width = sum(
        (block.left if _is_product(block) else block).size
        for block in jax.tree.leaves(blocks, is_leaf=_is_product)
    )

    def total(block: Tree, weights: Array) -> Array:
        def over_rows(values: Any) -> Array:
            if not _is_product(values):
                return jnp.tensordot(weights, values, 1)
            return ((values.left.T * weights) @ values.right).ravel() - weights.sum() * values.less

        def summed(at: Array) -> Array:
            values = jax.vmap(function, (None, 0), axes)(unravel(at), block)
            return flatten(jax.tree.map(over_rows, values, is_leaf=_is_product))

        return jax.jacfwd(summed)(flat)

    return sum_blocks(total, rows, c, flat.size * width) / c.sum()


def bread_of(psi: RowFunction, theta: Tree, rows: Tree, c: Weights, spare: Tree = None) -> Array:
    """`spare` marks, by block, the parameters of columns of padding. They are held at zero."""
    bread = -mean_jacobian(psi, theta, rows, c)
    if not spare:
        return bread
    marks = flatten({name: spare.get(name, np.zeros(theta[name].shape, bool)) for name in theta})
    return jnp.where(marks[:, None] | marks, np.eye(len(bread)), bread)


def linearize(
    psi: RowFunction,
    theta: Tree,
    rows: Tree,
    c: Weights,
    target: RowFunction | None = None,
    spare: Tree = None,
) -> Linearized:
    """Each row's influence on theta, which solves Σ c·psi(theta, row) = 0.

    With `target`, the influence is on the weighted mean of `target(theta, row)` instead. Either
    way, estimate − truth ≈ the weighted mean of the influence values.
    """
    bread = bread_of(psi, theta, rows, c, spare)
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
