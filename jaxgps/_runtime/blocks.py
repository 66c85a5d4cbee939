"""Passes over the rows in blocks, so that intermediate arrays do not grow with the sample."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._runtime import loops

Tree = Any  # a pytree, which may be the user's

# These sizes are judgements.
_BLOCK_ELEMENTS = 2**19  # 4 MiB of float64, to stay in a processor's cache
_SMALLEST_BLOCK, LARGEST_BLOCK = 16, 4096  # rows
# A loop over a few blocks of a small sample costs more to compile than it saves.
_FEW_BLOCKS, _FEW_ROWS = 4, 2048
_SHORT_SUM = 4  # terms
_UNROLLED = 8  # entries


def _layout(rows: Tree, width: int) -> tuple[int, int]:
    """The number of rows, and of those in a block."""
    n = len(jax.tree.leaves(rows)[0])
    size = 1 << (
        min(LARGEST_BLOCK, max(_SMALLEST_BLOCK, _BLOCK_ELEMENTS // width)).bit_length() - 1
    )
    return n, n if n <= min(_FEW_BLOCKS * size, _FEW_ROWS) else size


def _block(rows: Tree, start: Array | int, size: int) -> Tree:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), rows)


def sum_blocks(total: Callable[[Tree, Array], Tree], rows: Tree, c: Array, width: int = 1) -> Tree:
    """Add up `total(block of rows, its case weights)`, which holds `width` numbers a row."""
    n, size = _layout(rows, width)
    if n <= size:
        return total(rows, c)

    def add(running: Tree, first: Array) -> tuple[Tree, None]:
        # The last block steps back to stay in bounds, and gives rows seen before no weight.
        start = jnp.minimum(first, n - size)
        block, weights = _block((rows, c), start, size)
        if n % size:
            weights = jnp.where(start + jnp.arange(size) >= first, weights, 0)
        return jax.tree.map(jnp.add, running, total(block, weights)), None

    shapes = jax.eval_shape(lambda *both: total(*_block(both, 0, size)), rows, c)
    return loops.scan(add, jax.tree.map(jnp.zeros_like, shapes), jnp.arange(0, n, size))[0]


def row_mean(function: Callable[[Tree], Tree], rows: Tree, c: Array, width: int = 1) -> Tree:
    """The case-weighted mean of a function of one row."""

    def total(block: Tree, weights: Array) -> Tree:
        values = jax.vmap(function)(block)
        return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), values)

    return jax.tree.map(lambda leaf: leaf / c.sum(), sum_blocks(total, rows, c, width))


def map_rows(function: Callable[[Tree], Tree], rows: Tree, width: int = 1) -> Tree:
    """`vmap(function)(rows)`, for a function that holds `width` numbers a row on the way."""
    n, size = _layout(rows, width)
    if n <= size:
        return jax.vmap(function)(rows)

    def fill(out: Tree, start: Array) -> tuple[Tree, None]:
        values = jax.vmap(function)(_block(rows, start, size))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0), out, values
        ), None

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(function), rows))
    return loops.scan(fill, empty, jnp.minimum(jnp.arange(0, n, size), n - size))[0]


def group_sums(values: Array, groups: Array, slots: int) -> Array:
    """Sum rows by their group, which must lie in [0, slots)."""
    totals = jnp.zeros((slots, *values.shape[1:]), values.dtype)
    return totals.at[groups].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def take(table: Array, index: Array) -> Array:
    """`table[index]` without the bounds checks, which cost as much as the look-up."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_dot(a: Array, b: Array) -> Array:
    """`(a * b).sum(-1)`. XLA fuses a short sum written out, but runs a reduction on its own."""
    if a.shape[-1] > _SHORT_SUM:
        return (a * b).sum(-1)
    return functools.reduce(jnp.add, (a[..., j] * b[..., j] for j in range(a.shape[-1])))


def fold(step: Callable[..., Array], start: Array, *columns: Array) -> Array:
    """`step(running, *entries)` along short columns, a few entries to a pass.

    As a reduction, XLA would first write out the whole table of entries × `start`.
    """
    return loops.scan(
        lambda running, each: (step(running, *each), None), start, columns, unroll=_UNROLLED
    )[0]


def in_written_order(tree: Tree, like: Tree) -> Tree:
    """JAX sorts a dict's keys. This puts them back in the order that they have in `like`."""
    if type(like) is dict:
        return {key: in_written_order(tree[key], like[key]) for key in like}
    return tree
