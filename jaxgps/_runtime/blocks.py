"""Passes over the rows in blocks, so that intermediate arrays do not grow with the sample."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._runtime import loops
from jaxgps._runtime.layouts import CACHE, Layout, by_layout, known_layout

Tree = Any  # a pytree, which may be the user's

# These sizes are judgements.
_SMALLEST_BLOCK = 16  # rows
# A loop over a few blocks of a small sample costs more to compile than it saves.
_FEW_BLOCKS, _FEW_ROWS = 4, 2048
_FEW_GROUPS = 512  # more than the automatic strata of ten million rows
_SHORT_SUM = 4  # terms
_UNROLLED = 8  # entries


def block_size(layout: Layout, n: int, width: int) -> int:
    """How many of n rows a pass takes at once, if it holds `width` numbers for each."""
    room = min(layout.rows, max(_SMALLEST_BLOCK, layout.numbers // max(width, 1)))
    if layout.on_card:
        return -(-n // max(-(-n // room), 1))  # as few blocks as fit, all alike
    size = 1 << (room.bit_length() - 1)
    return n if n <= min(_FEW_BLOCKS * size, _FEW_ROWS) else min(size, n)


def _in_blocks(
    rows: Tree, width: int, whole: Callable[[], Tree], blocked: Callable[[int, int], Tree]
) -> Tree:
    """`whole()`, or `blocked(n, rows in a block)`."""
    n = len(jax.tree.leaves(rows)[0])

    def cut(layout: Layout) -> Tree:
        size = block_size(layout, n, width)
        return whole() if size == n else blocked(n, size)

    if known_layout() is None and block_size(CACHE, n, width) == n:
        return whole()  # on any platform
    return by_layout(cut)


def _block(rows: Tree, start: Array | int, size: int) -> Tree:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), rows)


def sum_blocks(total: Callable[[Tree, Array], Tree], rows: Tree, c: Array, width: int = 1) -> Tree:
    """Add up `total(block of rows, its case weights)`, which holds `width` numbers a row."""

    def blocked(n: int, size: int) -> Tree:
        def add(running: Tree, first: Array) -> tuple[Tree, None]:
            # The last block steps back to stay in bounds, and gives rows seen before no weight.
            start = jnp.minimum(first, n - size)
            block, weights = _block((rows, c), start, size)
            if n % size:
                weights = jnp.where(start + jnp.arange(size) >= first, weights, 0)
            return jax.tree.map(jnp.add, running, total(block, weights)), None

        shapes = jax.eval_shape(lambda *both: total(*_block(both, 0, size)), rows, c)
        return loops.scan(add, jax.tree.map(jnp.zeros_like, shapes), jnp.arange(0, n, size))[0]

    return _in_blocks(rows, width, lambda: total(rows, c), blocked)


def row_mean(function: Callable[[Tree], Tree], rows: Tree, c: Array, width: int = 1) -> Tree:
    """The case-weighted mean of a function of one row."""

    def total(block: Tree, weights: Array) -> Tree:
        values = jax.vmap(function)(block)
        return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), values)

    return jax.tree.map(lambda leaf: leaf / c.sum(), sum_blocks(total, rows, c, width))


def map_rows(function: Callable[[Tree], Tree], rows: Tree, width: int = 1) -> Tree:
    """`vmap(function)(rows)`, for a function that holds `width` numbers a row on the way."""

    def blocked(n: int, size: int) -> Tree:
        def fill(out: Tree, start: Array) -> tuple[Tree, None]:
            values = jax.vmap(function)(_block(rows, start, size))
            place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(place, out, values), None

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(function), rows))
        return loops.scan(fill, empty, jnp.minimum(jnp.arange(0, n, size), n - size))[0]

    return _in_blocks(rows, width, lambda: jax.vmap(function)(rows), blocked)


def group_sums(values: Array, groups: Array, slots: int) -> Array:
    """Sum rows by their group, which must lie in [0, slots).

    In a card's scatter, all rows contend for a few cells, and add in no fixed order. So there a few
    groups take a product with their indicators, which XLA sums without writing it out.
    """

    def scattered() -> Array:
        totals = jnp.zeros((slots, *values.shape[1:]), values.dtype)
        return totals.at[groups].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # nor need a derivative keep it
    def by_indicators(values: Array, groups: Array) -> Array:
        member = groups == jnp.arange(slots, dtype=groups.dtype).reshape(-1, *[1] * values.ndim)
        return jnp.where(member, jnp.moveaxis(values, 0, -1)[None], 0).sum(-1)

    if slots > _FEW_GROUPS or not jnp.issubdtype(values.dtype, jnp.floating):
        return scattered()  # whole numbers add up alike in any order
    return by_layout(
        lambda layout: (
            by_indicators(values, groups.reshape(*[1] * values.ndim, -1))
            if layout.on_card
            else scattered()
        )
    )


def places(ordered: Array, values: Array, side: str = "left") -> Array:
    """`searchsorted`. On a card its steps are written out, and so become one kernel."""
    return by_layout(
        lambda layout: jnp.searchsorted(
            ordered, values, side, method="scan_unrolled" if layout.on_card else "scan"
        )
    )


def count_below(ordered: Array, values: Array) -> Array:
    """`places` in a short table, with which a CPU does better to compare every entry."""

    def counted(layout: Layout) -> Array:
        if layout.on_card:
            return places(ordered, values).astype(jnp.int32)
        none = jnp.zeros(values.shape, jnp.int32)
        return fold(lambda below, entry: below + (values > entry), none, ordered)

    return by_layout(counted)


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
