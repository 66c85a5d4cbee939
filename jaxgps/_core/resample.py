"""Bootstrap resamples as vectors of counts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._core.blocks import Tree, group_sums, take

_GOLDEN = 0x9E3779B97F4A7C15


def _split_mix(state: Array, position: Array) -> Array:
    """The SplitMix64 generator's output at any position of its stream."""
    bits = state + (position.astype(jnp.uint64) + 1) * jnp.uint64(_GOLDEN)
    bits = (bits ^ (bits >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def substream(seed: Array, index: Array) -> Array:
    """The seed of stream `index`, which depends on nothing but the two arguments."""
    return _split_mix(_split_mix(seed.astype(jnp.uint64), jnp.array(0)), index)


def draw_counts(seed: Array, units: Array, size: int) -> Array:
    """How often each of the first `units` of `size` places comes up in `units` draws.

    Each 64 bits give two draws, so the chances differ from equal by at most units / 2³².
    """
    pair = jnp.arange((size + 1) // 2, dtype=jnp.int32)
    half = jnp.arange(2, dtype=jnp.int32)[:, None]
    bits = (_split_mix(seed, pair) >> (32 * half).astype(jnp.uint64)) & jnp.uint64(0xFFFFFFFF)
    drawn = ((bits * units.astype(jnp.uint64)) >> 32).astype(jnp.int32)
    # Draws beyond the last go to a spare place.
    drawn = jnp.where(2 * pair + half < units, drawn, size).ravel()
    return group_sums(jnp.ones_like(drawn), drawn, size + 1)[:size]


def resample(seed: Array, c: Array, cluster: Array | None, weighted: bool) -> Array:
    """The case weights of one resample of rows, or of whole clusters. Padding comes last in `c`."""
    present = c > 0
    if cluster is None:
        counts = draw_counts(seed, present.sum(), len(c))
    else:
        counts = take(draw_counts(seed, cluster.max() + 1, len(c)), cluster) * present
    if not weighted:
        return counts.astype(c.dtype)
    # Sampling weights average one over the repeated rows, as they do over the sample.
    weights = counts * c
    return weights * (counts.sum(dtype=c.dtype) / weights.sum())


def in_rounds(one: Callable[[Array], Tree], indices: Array) -> Tree:
    """`vmap(one)` over each row of indices in turn; a row of negative ones is skipped.

    A small batch stays in the processor's cache, and the rounds reuse its memory.
    """
    batch = jax.jit(jax.vmap(one))
    idle = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, indices[0]))
    found = lax.map(lambda row: lax.cond(row[0] >= 0, batch, lambda _: idle, row), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(indices.size, *leaf.shape[2:]), found)
