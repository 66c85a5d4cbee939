"""The sampling design: what turns influence values into a covariance, and how to resample.

The covariance is the linearization estimator for clusters drawn with replacement within strata
(Binder 1983, International Statistical Review 51:279), as in R's survey.
"""

from dataclasses import dataclass, field
from types import ModuleType
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgps._numerics.arrays import A, Either, Labels, Weights
from jaxgps._runtime.blocks import Tree, group_sums, sum_blocks, take

FROM_LIKELIHOOD = frozenset({"model", "pooled_model"})  # the variances that read no residuals
_PADDING = 10  # ranges from the middle of the data, beyond which a value is a fill: a judgement
_MANY_ROWS = 2**17  # from which a loop over blocks is worth compiling
_NEAR_NORMAL = 10_000  # a Poisson mean with a skewness of 0.01. JAX's sampler is single precision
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


def _uniform_below(seed: Array, limits: Array, size: int) -> tuple[Array, Array]:
    """Draws number 0 to size − 1 or size, as 2 × half: their numbers, and their values.

    Each 64 bits give two draws, so the chances differ from equal by at most limit / 2³².
    """
    pair = jnp.arange((size + 1) // 2, dtype=jnp.int32)
    half = jnp.arange(2, dtype=jnp.int32)[:, None]
    bits = (_split_mix(seed, pair) >> (32 * half).astype(jnp.uint64)) & jnp.uint64(0xFFFFFFFF)
    number = 2 * pair + half
    limits = limits[number] if limits.ndim else limits
    return number, ((bits * limits.astype(jnp.uint64)) >> 32).astype(jnp.int32)


def draw_counts(seed: Array, units: Array, size: int) -> Array:
    """How often each of the first `units` of `size` places comes up in `units` draws."""
    number, drawn = _uniform_below(seed, units, size)
    # Draws beyond the last go to a spare place.
    drawn = jnp.where(number < units, drawn, size).ravel()
    return group_sums(jnp.ones_like(drawn), drawn, size + 1)[:size]


def _poisson(seed: Array, means: Array) -> Array:
    """How often a resample draws each row's copies. With many in all, the total hardly matters."""
    one, other = jax.random.split(jax.random.key(seed, impl="threefry2x32"))
    near_normal = jnp.round(means + jnp.sqrt(means) * jax.random.normal(one, means.shape))
    exact = jax.random.poisson(other, jnp.minimum(means, _NEAR_NORMAL))
    return jnp.where(means > _NEAR_NORMAL, near_normal, exact)


class Units(NamedTuple):
    """All the units of a survey, those outside the domain too, with each stratum's together."""

    of_row: Labels
    first: Int[Array, " units"]  # of the unit's stratum
    sampled: Int[Array, " units"]  # in the unit's stratum; zero for a slot without a unit

    def resample(self, seed: Array, c: Weights) -> Weights:
        """Rao and Wu's bootstrap: one unit fewer than a stratum has, weighted up to make good."""
        size = len(self.first)
        number, drawn = _uniform_below(seed, self.sampled, size)
        first, sampled = self.first[number], self.sampled[number]
        drawn = jnp.where(number - first < sampled - 1, first + drawn, size).ravel()
        counts = group_sums(jnp.ones(drawn.shape, c.dtype), drawn, size + 1)[:size]
        sampled = self.sampled.astype(c.dtype)
        factors = jnp.where(sampled > 1, counts * sampled / jnp.maximum(sampled - 1, 1), 1)
        weights = c * take(factors, self.of_row)
        return weights * (c.sum() / weights.sum())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling(Generic[A]):
    """The sampling design. Case weights `c` carry any sampling weights, and zero an absent row."""

    cluster: A | None = None  # numbered from 0; None if rows were sampled one by one
    weighted: bool = field(default=False, metadata={"static": True})
    # For a survey with strata or a domain: each row's stratum, numbered from 0, and how many
    # clusters (or rows) were sampled there, in the domain or not. One means taken with certainty.
    stratum: A | None = None
    sampled: A | None = None
    # How many copies of itself each row stands for, each sampled by itself or within its cluster.
    # A row's case weight is that of all its copies. None if there is one of each.
    counts: A | None = None
    # For a survey with replicate weights: rows × replicates of what multiplies each sampling
    # weight, and what multiplies each replicate's squared deviation.
    replicates: A | None = None
    scales: tuple[float, ...] = field(default=(), metadata={"static": True})

    def copies(self, c: Either) -> Either:
        """How many sampled rows each stands for."""
        counts: Tree = 1 if self.counts is None else self.counts
        return (c > 0).astype(c.dtype) * counts

    def weight_of_one(self, c: Either) -> Either:
        """The case weight of each of those."""
        counts: Tree = self.counts
        return c if counts is None else c / (counts + (counts == 0))

    def left_out(self, c: Either) -> Either:
        """The case weight that each row loses if one of its sampled units is left out."""
        return self.weight_of_one(c) if self.cluster is None else c

    def count(self: "Sampling", c: Weights) -> Array:
        """`units`, where the weights may leave some out."""
        if self.cluster is None:
            return self.copies(c).sum()
        return (group_sums(c, self.cluster, len(c)) > 0).sum(dtype=c.dtype)

    def units(self: "Sampling[np.ndarray]", n: int) -> int:
        """How many clusters, or rows, were sampled."""
        return n if self.cluster is None else int(self.cluster.max()) + 1

    def root(
        self: "Sampling[Either]",
        influence: Either,
        c: Either,
        xp: ModuleType = jnp,
        domain: Either | None = None,
    ) -> Either:
        """Targets × about a column for each unit, whose product with its transpose is `covariance`.

        With `domain`, the influence values are those of an estimate from the marked rows alone.
        Roots for several domains then give the covariance between their estimates.
        """
        return _root(self, influence, c, xp, domain).T

    def covariance(
        self: "Sampling", influence: Float[Array, "n k"], c: Weights
    ) -> Float[Array, "k k"]:
        """The paper's variance, Σ(I − Ī)(I − Ī)ᵀ / (n(n − 1)), with clusters in place of rows."""
        independent = self.cluster is None and self.stratum is None and self.replicates is None
        if independent and self.counts is not None:  # without a square root, which may be of zero
            centred, n = influence - c @ influence / c.sum(), self.count(c)
            squares = (centred.T * c * self.weight_of_one(c)) @ centred
            return squares / c.sum() ** 2 * n / (n - 1)
        if independent and len(c) > _MANY_ROWS:
            return _covariance_in_blocks(influence, c)
        root = _root(self, influence, c, jnp, None)
        return root.T @ root

    def resample(self: "Sampling", seed: Array, c: Weights) -> Weights:
        """The case weights of one resample of rows, or of whole clusters. Absent rows come last."""
        present = c > 0
        if self.cluster is None and self.counts is not None:
            return self.weight_of_one(c) * _poisson(seed, self.counts).astype(c.dtype)
        if self.cluster is None:
            counts = draw_counts(seed, present.sum(), len(c))
        else:
            counts = take(draw_counts(seed, self.cluster.max() + 1, len(c)), self.cluster) * present
        if self.counts is not None:
            return counts * c
        if not self.weighted:
            return counts.astype(c.dtype)
        # Sampling weights average one over the repeated rows, as they do over the sample.
        weights = counts * c
        return weights * (counts.sum(dtype=c.dtype) / weights.sum())

    def replicate(self: "Sampling", index: Array, c: Weights) -> Weights:
        """The case weights under one column of replicate weights."""
        assert self.replicates is not None
        weights = c * self.replicates[:, index]
        return weights * (c.sum() / weights.sum())

    def design_effect(self, values: Either, c: Either, xp: ModuleType = jnp) -> Either | float:
        """How many rows it takes to learn what one independent row tells about a slope in `values`.

        After Moulton (1986), it runs from 1, if they vary freely within clusters, to their size.
        """
        if self.cluster is None:
            return 1.0
        size = {"length": len(c)} if xp is jnp else {}
        t = values - (c * values).sum() / c.sum()
        mass, totals = (xp.bincount(self.cluster, w, **size) for w in (c, c * t))
        between = (totals**2 / xp.where(mass > 0, mass, 1)).sum() / (c * t**2).sum()
        n, count = self.copies(c).sum(), (mass > 0).sum()
        correlation = xp.clip((between * n - count) / xp.maximum(n - count, 1), 0, 1)
        return 1 + (n / count - 1) * correlation**2


def unit_totals(values: Either, units: Either | None, xp: ModuleType = np) -> Either:
    """Rows (× columns), summed by unit if there are any. Under JAX each row has a slot."""
    if units is None:
        return values
    if xp is jnp:
        return group_sums(values, units, len(units))  # type: ignore[arg-type,return-value]
    if not values.size:
        return values[: units.max() + 1]
    return xp.apply_along_axis(lambda column: xp.bincount(units, column), 0, values)


def _covariance_in_blocks(influence: Array, c: Weights) -> Array:
    """For independent rows, without a copy of the influence values."""
    shares, n, k = c / c.sum(), (c > 0).sum(), influence.shape[1]

    def present(block: Array, weights: Array) -> Array:
        return jnp.where(weights[:, None] > 0, block, 0)

    def squares(block: Array, weights: Array) -> Array:
        root = weights[:, None] * (present(block, weights) - mean)
        return root.T @ root

    mean = sum_blocks(lambda block, w: w @ present(block, w), influence, shares, k)
    return sum_blocks(squares, influence, shares, k) * n / (n - 1)


def _root(
    sampling: Sampling[Either], influence: Either, c: Either, xp: ModuleType, domain: Either | None
) -> Either:
    def label_of(groups: Either, labels: Either, present: Either) -> Either:
        """The label that the members of each group share."""
        members = xp.maximum(unit_totals(present, groups, xp), 1)
        return xp.round(unit_totals(present * labels, groups, xp) / members)

    shares, present = c if domain is None else c * domain, (c > 0).astype(c.dtype)
    shares, influence = shares / shares.sum(), xp.where(c[:, None] > 0, influence, 0)
    if sampling.replicates is not None:
        moves = sampling.replicates.T @ (shares[:, None] * (influence - shares @ influence))
        return np.sqrt(sampling.scales)[:, None] * moves / (shares @ sampling.replicates)[:, None]
    totals = unit_totals(shares[:, None] * (influence - shares @ influence), sampling.cluster, xp)
    # How many sampled units each total is of.
    seen = sampling.copies(c)
    if sampling.cluster is not None:
        seen = xp.minimum(unit_totals(present, sampling.cluster, xp), 1)
    of_one = totals
    if sampling.counts is not None and sampling.cluster is None:
        of_one = totals / xp.maximum(seen, 1)[:, None]
    if (stratum := sampling.stratum) is None or sampling.sampled is None:
        spread = of_one if of_one is totals else of_one * xp.sqrt(seen)[:, None]
        return spread * xp.sqrt(seen.sum() / (seen.sum() - 1))
    sampled = xp.maximum(label_of(stratum, sampling.sampled, present), 1)
    if sampling.cluster is not None:
        stratum = label_of(sampling.cluster, stratum, present).astype(xp.int32)
    mean = unit_totals(totals, stratum, xp) / sampled[:, None]
    scale = xp.sqrt(sampled / xp.maximum(sampled - 1, 1))
    # The sampled units that have no row here have totals of zero, and share one in each stratum.
    absent = xp.sqrt(xp.maximum(sampled - unit_totals(seen, stratum, xp), 0))
    deviations = (of_one - mean[stratum]) * (xp.sqrt(seen) * scale[stratum])[:, None]
    return xp.concatenate([deviations, -mean * (scale * absent)[:, None]])


def renumbered(labels: Array) -> Labels:
    """Any clusters' labels, as numbers below the count of rows."""
    return jnp.unique(labels, return_inverse=True, size=len(labels))[1].astype(jnp.int32)


def without_absent_rows(
    rows: Tree, weights: Array, absent: Array | None = None
) -> tuple[Tree, Weights]:
    """The rows and their weights, with a present row's values in each that is absent.

    Zero times NaN, or times an overflow, would not be zero. By default all rows without weight are
    absent, and derivatives keep them so.
    """
    absent = ~(weights > 0) if absent is None else absent
    source = jnp.where(absent, jnp.argmax(weights > 0), jnp.arange(len(weights)))
    return jax.tree.map(lambda v: jnp.asarray(v)[source], rows), jnp.where(absent, 0, weights)


def is_padding(rows: Tree, weights: Array) -> Array:
    """Marks the rows without weight that hold no plausible data. The others have an influence."""

    def wild(leaf: Array) -> Array:
        values, present = leaf.astype(float).reshape(len(weights), -1), weights[:, None] != 0
        low = values.min(0, initial=jnp.inf, where=present)
        high = values.max(0, initial=-jnp.inf, where=present)
        return ~(jnp.abs(values - (low + high) / 2) <= _PADDING * (high - low)).all(1)

    return (weights == 0) & jnp.stack(jax.tree.leaves(jax.tree.map(wild, rows))).any(0)
