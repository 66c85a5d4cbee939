"""Exact order statistics of case-weighted values.

A rank r picks the smallest value at which the running weight reaches r, so whole-number weights
give exactly what repeated rows would. They are found by sorting, or on a CPU by bucket selection.
The sizes of the buckets and tables are judgements, and affect only speed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._runtime import loops
from jaxgps._runtime.blocks import fold, group_sums, places, take
from jaxgps._runtime.layouts import by_layout
from jaxgps._runtime.settings import usual_settings
from jaxgps._runtime.tracing import wants_derivatives

# Ranks are met half a row early, so that rounding in a running sum never decides. The odd
# fraction keeps weights such as 0.5 off the threshold too.
_SLACK = 0.4990234375 - 2.0**-17
_BINS_PER_TARGET = 512  # in the first pass
_REFINING_BINS = 64  # for each crowded bin, in later ones
_FEW_VALUES, _FEW_WORDS = 256, 64  # so few that comparing all pairs will do
_WORD = 32  # bits in a uint32, and entries in a block of a running sum


def order_statistics(values: Array, c: Array, ranks: Array, *, histogram: bool = False) -> Array:
    """The values of the given increasing ranks, counted from 1.

    `histogram` avoids XLA's slow CPU sort, and takes longer to compile. Other platforms sort.
    """
    search = _selected if wants_derivatives() else _selected.fun
    return search(values, c, ranks.astype(c.dtype) - _SLACK, histogram)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _selected(values: Array, c: Array, targets: Array, histogram: bool) -> Array:
    if not histogram:
        return _by_sorting(values, c, targets)
    return by_layout(
        lambda layout: (_by_sorting if layout.on_card else _by_histogram)(values, c, targets)
    )


@_selected.defjvp
@usual_settings()
def _selected_jvp(
    histogram: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """An order statistic moves with the row that holds it."""
    found, (values, c, _) = _selected(*primals, histogram), primals
    present = jnp.where(c > 0, values, jnp.inf)
    order = jnp.argsort(present)
    return found, tangents[0][order[places(present[order], found)]]


def _by_sorting(values: Array, c: Array, targets: Array) -> Array:
    ordered, weights = lax.sort((values, c), num_keys=1, is_stable=False)
    return ordered[jnp.minimum(places(_cumsum(weights), targets), len(values) - 1)]


def _cumsum(values: Array) -> Array:
    """`cumsum` as small matrix products, which XLA runs several times faster on a CPU."""
    n = len(values)
    if n <= _WORD:
        return values @ jnp.tri(n, dtype=values.dtype).T
    within = jnp.pad(values, (0, -n % _WORD)).reshape(-1, _WORD)
    within = within @ jnp.tri(_WORD, dtype=values.dtype).T
    before = _cumsum(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).ravel()[:n]


class _Search(NamedTuple):
    """Rows that may still be an answer, grouped by the first target that lies in their bin."""

    group: Array  # for each row; len(targets) once the row is ruled out
    home: Array  # for each target, its group
    targets: Array  # as running weights among the rows still in


def _narrow(bin_of_row: Array, bins: int, c: Array, targets: Array) -> _Search:
    """Keep the bins that hold a target. Bin number `bins` collects the rows already ruled out."""
    count = len(targets)
    mass = group_sums(c, bin_of_row, bins + 1)[:bins]
    running = _cumsum(mass)
    hit = jnp.minimum(jnp.searchsorted(running, targets), bins - 1)
    first_target = jnp.full(bins + 1, count, jnp.int32)
    first_target = first_target.at[hit].min(jnp.arange(count, dtype=jnp.int32))
    home = first_target[hit]
    kept = _cumsum(jnp.where(home == jnp.arange(count), mass[hit], 0))
    group = jnp.where(c > 0, take(first_target, bin_of_row), count)
    return _Search(group, home, targets - running[hit] + kept)


def _bin(values: Array, low: Array, high: Array, bins: int) -> Array:
    position = (values - low) / jnp.where(high > low, high - low, 1) * bins
    return jnp.clip(position.astype(jnp.int32), 0, bins - 1)


def _by_histogram(values: Array, c: Array, targets: Array) -> Array:
    """Bin the values, and compare only those that share a bin with a target.

    If ties or outliers crowd those bins, they are binned again until few rows remain or each bin
    holds a single value. Every round splits a bin's smallest value from its largest, so it ends.
    """
    n, count = len(values), len(targets)
    bins = min(n, _BINS_PER_TARGET * (count + 7))
    # Enough for a bell-shaped score, whose middle bins hold about three times their share.
    room = count * (2 + 3 * n // bins) + 11
    search = _narrow(_bin(values, values.min(), values.max(), bins), bins, c, targets)

    def crowded(state: tuple[_Search, Array, Array]) -> Array:
        search, settled, _ = state
        return ((search.group < count).sum(dtype=jnp.int32) > room) & ~settled

    def refine(state: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        group, home, remaining = state[0]
        infinite = jnp.full(count + 1, jnp.inf, values.dtype)
        low, high = infinite.at[group].min(values), (-infinite).at[group].max(values)
        inner = _bin(values, take(low, group), take(high, group), _REFINING_BINS)
        total = count * _REFINING_BINS
        finer = _narrow(jnp.minimum(group * _REFINING_BINS + inner, total), total, c, remaining)
        spread = (high - low)[home]
        return finer, ~((spread > 0) & jnp.isfinite(spread)).any(), high[home]

    start = (search, jnp.array(False), jnp.zeros(count, values.dtype))
    search, settled, tied = loops.while_loop(crowded, refine, start)
    where, present = _positions(search.group < count, room)
    candidates = jnp.where(present, values[where], jnp.inf)
    picked = _pick(candidates, jnp.where(present, c[where], 0), search.targets)
    return jnp.where(settled, tied, picked)


def _pick(values: Array, c: Array, targets: Array) -> Array:
    if len(values) > _FEW_VALUES:
        return _by_sorting(values, c, targets)
    running = fold(lambda total, v, w: total + jnp.where(v <= values, w, 0), 0 * c, values, c)
    unmet = jnp.full_like(targets, jnp.inf)
    return fold(
        lambda least, v, r: jnp.where((r >= targets) & (v < least), v, least),
        unmet,
        values,
        running,
    )


def _positions(flags: Array, room: int) -> tuple[Array, Array]:
    """`nonzero(flags, size=room)` by packing the flags into words, with no scatter over rows."""
    bit = jnp.arange(_WORD, dtype=jnp.uint32)
    bits = jnp.pad(flags, (0, -len(flags) % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
    words = (bits << bit).sum(1, dtype=jnp.uint32)
    ones = lax.population_count(words).astype(jnp.int32)
    running = _cumsum(ones.astype(jnp.float32)).astype(jnp.int32)
    nth = jnp.arange(room, dtype=jnp.int32)
    method = "compare_all" if len(words) <= _FEW_WORDS else "scan"
    word = jnp.minimum(jnp.searchsorted(running, nth, "right", method=method), len(words) - 1)
    skip, pattern = nth - (running - ones)[word], words[word]
    offset = jnp.zeros(room, jnp.uint32)
    for stride in (16, 8, 4, 2, 1):
        below = lax.population_count(pattern & ((jnp.uint32(1) << (offset + stride)) - 1))
        offset = jnp.where(below.astype(jnp.int32) <= skip, offset + stride, offset)
    return word * _WORD + offset.astype(jnp.int32), nth < running[-1]
