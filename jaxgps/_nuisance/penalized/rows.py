"""The rows that the models learn from."""

from typing import NamedTuple

import numpy as np

from jaxgps._numerics.arrays import fingerprints
from jaxgps._numerics.heaps import with_heaps_thinned
from jaxgps._runtime.passes import blocks

_OUTLYING = 2.0  # times a column's largest size in a subsample: a judgement
# Doses are given to groups if clusters have under this share of the distinct doses that chance
# would give them. It is a judgement.
_SHARED_DOSES = 0.75


def with_outliers(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A subsample of centred columns × rows, and then any rows that lie far beyond it.

    Those have a rare category or an extreme value. A model that never saw them would give them wild
    predictions, and under a link one such row can swamp a curve.
    """
    limits = _OUTLYING * np.abs(x[:, rows]).max(1, keepdims=True, initial=0)
    found = [rows]
    for block in blocks(x.shape[1]):
        if (beyond := np.abs(x[:, block]) > limits).any():
            found.append(block.start + np.flatnonzero(beyond.any(0)))
    return np.concatenate(found)


class TrainingRows(NamedTuple):
    """Rows for a weighted regression.

    Events over person-time are held as rates, with the person-time among the weights. That leaves
    Poisson's equations as they are, and makes every average one over the observed person-time.
    """

    x: np.ndarray  # covariates × rows, standardized
    t: np.ndarray  # the dose
    y: np.ndarray  # the outcome, or its rate
    c: np.ndarray  # sampling weights times any person-time, which average one
    cluster: np.ndarray | None = None  # each row's, counted from 0
    points: np.ndarray | None = None  # as in a `Study`
    counts: np.ndarray | None = None  # as in `Sampling`
    person_time: np.ndarray | None = None  # in the user's unit, if the outcome is a rate
    replicates: np.ndarray | None = None  # replicates × rows, of what multiplies each weight
    scales: tuple[float, ...] = ()  # of the replicates, as in `Sampling`

    @property
    def n(self) -> int:
        return len(self.t)

    @property
    def people(self) -> float:
        return self.n if self.counts is None else float(self.counts.sum())

    def of_one(self, values: np.ndarray) -> np.ndarray:
        """From a total over each row's copies."""
        return values if self.counts is None else values / self.counts

    @property
    def weights(self) -> np.ndarray:
        """The weights in a likelihood, which add up to the number of people."""
        return self.c * (self.people / self.c.sum())

    @property
    def sampling_weights(self) -> np.ndarray:
        """The weight of one person in each row, without person-time and in any unit."""
        return self.of_one(self.c if self.person_time is None else self.c / self.person_time)

    @property
    def is_simple_sample(self) -> bool:
        """Whether people were sampled one by one, and all have the same weight."""
        weights = self.of_one(self.c)
        alone = self.cluster is None or np.bincount(self.cluster).max() == 1 == self.people / self.n
        return bool(alone and self.replicates is None and np.ptp(weights) <= 1e-9 * weights[0])

    @property
    def shares(self) -> np.ndarray:
        """The weights, scaled to add up to one."""
        return self.c / self.c.sum()

    @property
    def fingerprint(self) -> np.ndarray:
        """One number a row, which rows with different covariates hardly ever share."""
        return fingerprints(self.x.T)

    def take(self, rows: slice | np.ndarray) -> "TrainingRows":
        columns = {k: v for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        return self._replace(**{name: values[..., rows] for name, values in columns.items()})  # type: ignore[arg-type]

    def spread_out(self, count: int, thinned: bool = False) -> np.ndarray:
        """Return a systematic sample along the dose, the same in whatever order the rows come.

        If it is `thinned`, it has few of the rows in any heap.
        """
        order = np.argsort(self.t)
        if not np.diff(self.t[order]).all():
            # The key must be no function of the outcome that could favour some of its values.
            order = np.lexsort([self.c, self.y, np.sin(1e3 * self.fingerprint), self.t])
        if thinned:
            order = order[with_heaps_thinned(self.t[order])]
        count = min(count, len(order))
        return order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]

    def in_proportion(self, count: int) -> np.ndarray:
        """Return a systematic sample that draws each row in proportion to its weight."""
        order = self.spread_out(self.n)
        places = (np.arange(count) + 0.5) / count
        return order[np.searchsorted(np.cumsum(self.shares[order]), places)]

    def replicate_loadings(self, rows: slice = slice(None)) -> np.ndarray:
        """Return replicates × rows, which takes the rows' scores to each replicate's deviation."""
        assert self.replicates is not None
        return np.sqrt(self.scales)[:, None] * (self.replicates[:, rows] - 1)

    def variance_of_total(self, scores: np.ndarray) -> float:
        """Return the variance of the sum of the rows' scores under the sampling design."""
        centred = scores - self.shares * scores.sum()
        if self.replicates is not None:
            return float(np.square(self.replicate_loadings() @ centred).sum())
        if self.cluster is not None:
            return float(np.square(np.bincount(self.cluster, centred)).sum())
        return float(self.of_one(centred**2).sum())

    def by_assignment(self) -> "TrainingRows":
        """Return the rows with, for clusters, the groups that were given one dose together.

        A model of the dose should learn from a county once if all its people have its dose. But how
        well people overlap does not depend on whether their outcomes go together.
        """
        rows = self._replace(cluster=None, replicates=None)
        if self.cluster is None:
            return rows
        doses, cluster = np.unique(self.t, return_inverse=True)[1], self.cluster.astype(np.int64)
        groups, group = np.unique(cluster * self.n + doses, return_inverse=True)
        # Rounded doses are tied within clusters by chance, as often as if they were dealt out anew.
        dealt = np.random.default_rng(0).permutation(np.sort(doses))
        by_chance = len(np.unique(np.sort(cluster) * self.n + dealt))
        return rows._replace(cluster=group) if len(groups) < _SHARED_DOSES * by_chance else rows
