"""Influence values of any stack of estimating equations, by autodiff.

This is the sandwich of M-estimation (Stefanski and Boos 2002, The American Statistician 56:29): a
row's influence is bread⁻¹ times its equations. For the paper's stack the bread holds A, B and C.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxgps._inference.leverage import left_out_equations, share_applied
from jaxgps._inference.sampling import Sampling
from jaxgps._numerics.arrays import Weights
from jaxgps._numerics.linalg import invert
from jaxgps._runtime.blocks import Tree, map_rows, row_dot, row_mean, sum_blocks
from jaxgps._runtime.settings import usual_settings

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

    left: Array
    right: Array
    less: Array | float = 0.0


def _is_product(node: Tree) -> bool:
    return isinstance(node, Product)


def multiplied(block: Product | Array) -> Array:
    if not isinstance(block, Product):
        return block
    return (jnp.asarray(block.left)[..., None] * block.right).ravel() - block.less


Blocks = dict[str, Product | Array]  # by block of parameters


def as_arrays(blocks: Mapping[str, Product | Array]) -> dict[str, Array]:
    return {name: multiplied(block) for name, block in blocks.items()}


def flatten(tree: Tree) -> Array:
    leaves = jax.tree.leaves(tree, is_leaf=_is_product)
    return jnp.concatenate([jnp.ravel(multiplied(leaf)) for leaf in leaves])


def applied(matrix: Array, tree: Tree) -> Array:
    """`matrix @ flatten(tree)`, block by block."""
    total, start = jnp.zeros(len(matrix), matrix.dtype), 0
    for block in jax.tree.leaves(tree, is_leaf=_is_product):
        left, right = block[:2] if _is_product(block) else (np.ones(()), jnp.ravel(block))
        part = matrix[:, start : (start := start + left.size * right.size)]
        if left.ndim:
            total += row_dot(part.reshape(len(part), left.size, -1) @ right, jnp.asarray(left))
        else:
            total += left * (part @ right if right.size > 4 else row_dot(part, right))
        if _is_product(block) and np.ndim(block.less):
            total -= part @ block.less
    return total


def mean_jacobian(
    function: RowFunction, theta: Tree, rows: Tree, c: Weights, reversible: bool = False
) -> Array:
    """The derivative in flat theta of the weighted mean of flat `function(theta, row)`.

    Short blocks of a long stack are differentiated in reverse, if it is known to be `reversible`.
    """
    flat, unravel = ravel_pytree(theta)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    shapes = jax.tree.leaves(jax.eval_shape(lambda *at: function(*at), theta, row), _is_product)
    reversible |= any(map(_is_product, shapes))  # only the package's own stacks have them
    sizes = [(each.left if _is_product(each) else each).size for each in shapes]
    backward = [
        reversible and not _is_product(each) and 1 < each.size <= flat.size / 3 for each in shapes
    ]

    def total(block: Tree, weights: Array) -> Array:
        def over_rows(values: Product | Array) -> Array:
            if not isinstance(values, Product):
                return jnp.tensordot(weights, values, 1).ravel()
            return ((values.left.T * weights) @ values.right).ravel() - weights.sum() * values.less

        def sums(at: Array, reverse: bool) -> dict[int, Array]:
            chosen = [j for j in range(len(shapes)) if backward[j] == reverse]

            def some(row: Tree) -> dict[int, Product | Array]:
                blocks = jax.tree.leaves(function(unravel(at), row), _is_product)
                return {j: blocks[j] for j in chosen}

            by_row = Product._make((0, 0, None))
            axes = {j: by_row if _is_product(shapes[j]) else 0 for j in chosen}
            return {j: over_rows(v) for j, v in jax.vmap(some, out_axes=axes)(block).items()}

        parts = {} if all(backward) else jax.jacfwd(sums)(flat, False)
        parts |= jax.jacrev(sums)(flat, True) if any(backward) else {}
        return jnp.concatenate([parts[j] for j in range(len(shapes))])

    return sum_blocks(total, rows, c, flat.size * sum(sizes)) / c.sum()


def bread_of(psi: RowFunction, theta: Tree, rows: Tree, c: Weights, inactive: Tree = None) -> Array:
    """`inactive` marks, by block, the parameters of all-zero columns, which are held at zero."""
    bread = -mean_jacobian(psi, theta, rows, c)
    if not inactive:
        return bread
    marks = flatten({name: inactive.get(name, np.zeros(theta[name].shape, bool)) for name in theta})
    return jnp.where(marks[:, None] | marks, np.eye(len(bread)), bread)


def linearize(
    psi: RowFunction,
    theta: Tree,
    rows: Tree,
    c: Weights,
    target: RowFunction | None = None,
    inactive: Tree = None,
    jackknife: Sampling | None = None,
) -> Linearized:
    """Each row's influence on theta, which solves Σ c·psi(theta, row) = 0.

    With `target`, the influence is on the weighted mean of `target(theta, row)` instead. Either
    way, estimate − truth ≈ the weighted mean of the influence values. With the design as
    `jackknife`, a target's are corrected for the leverage of its units.
    """
    bread = bread_of(psi, theta, rows, c, inactive)
    inverse, ok = invert(bread)
    if target is None:
        influence = map_rows(lambda row: inverse @ flatten(psi(theta, row)), rows, len(bread))
        return Linearized(influence, bread, ok)
    gain = mean_jacobian(target, theta, rows, c, reversible=True) @ inverse
    centre = row_mean(lambda row: target(theta, row), rows, c, len(gain))

    def on_target(row: Tree) -> tuple[Array, Array]:
        return target(theta, row) - centre, applied(gain, psi(theta, row))

    width = len(bread) + len(gain)
    if jackknife is None:  # added row by row, which spares an array
        return Linearized(map_rows(lambda row: jnp.add(*on_target(row)), rows, width), bread, ok)
    own, through_theta = map_rows(on_target, rows, width)
    values = left_out_equations(
        lambda at, row: flatten(psi(at, row)), theta, rows, c, inverse, jackknife
    )
    through_theta += share_applied(jackknife.cluster) * (values @ gain.T - through_theta)
    return Linearized(own + through_theta, bread, ok)


@jax.custom_jvp
def at_most(value: Array, cut: Array, width: Array) -> Array:
    """The indicator 1{value ≤ cut}, with the derivative of a smooth step of half-width `width`.

    One row's equation jumps when it crosses a cut, but the equations' expectation is smooth. This
    lets autodiff estimate that expectation's slope, with Epanechnikov's kernel.
    """
    return (value <= cut).astype(jnp.result_type(value, cut))


@at_most.defjvp
@usual_settings()
def _at_most_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, cut, width = primals
    gap = jnp.where(jnp.abs(cut - value) < width, cut - value, width)  # a cut may be infinite
    kernel = 0.75 * (1 - (gap / width) ** 2) / width
    return at_most(value, cut, width), kernel * (tangents[1] - tangents[0])


def only_in_the_bread(at: Array, fitted: Array) -> Array:
    """A value whose derivative is wanted in the stack's parameters alone.

    `fitted` is the same value at the estimate. Any derivative in the data, such as a user takes of
    a standard error, is then the same in both, and cancels.
    """
    return jax.lax.stop_gradient(fitted) + (at - fitted)
