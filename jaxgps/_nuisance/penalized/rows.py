"""The rows that the models learn from."""

from typing import NamedTuple

import numpy as np

from jaxgps._numerics.arrays import fingerprints
from jaxgps._runtime.passes import blocks

_OUTLYING = 2.0  # times a column's largest size in a subsample: a judgement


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
    x: np.ndarray  # covariates × rows, standardized
    t: np.ndarray  # the dose
    y: np.ndarray  # the outcome
    c: np.ndarray  # sampling weights, which average one
    offset: np.ndarray  # on the link's scale; zeros if there is none
    cluster: np.ndarray | None  # each row's, counted from 0
    points: np.ndarray | None = None  # as in a `Study`
    counts: np.ndarray | None = None  # as in `Sampling`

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
        """Scaled to add up to Kish's effective size, as a likelihood's should."""
        return self.c * (self.c.sum() / (self.c @ self.of_one(self.c)))

    @property
    def shares(self) -> np.ndarray:
        """The sampling weights, scaled to add up to one."""
        return self.c / self.c.sum()

    @property
    def fingerprint(self) -> np.ndarray:
        """One number a row, which rows with different covariates hardly ever share."""
        return fingerprints(self.x.T)

    def take(self, rows: slice | np.ndarray) -> "TrainingRows":
        return TrainingRows(*(None if values is None else values[..., rows] for values in self))  # type: ignore[arg-type]

    def spread_out(self, count: int) -> np.ndarray:
        """A systematic sample along the dose, which is the same in whatever order the rows come."""
        order = np.argsort(self.t)
        if not np.diff(self.t[order]).all():
            # The key must be no function of the outcome that could favour some of its values.
            order = np.lexsort([self.c, self.y, np.sin(1e3 * self.fingerprint), self.t])
        count = min(count, self.n)
        return order[(2 * np.arange(count) + 1) * self.n // (2 * count)]

    def design_effect(self, residual: np.ndarray) -> float:
        """How much clustering inflates the variance of a slope in the dose: Moulton's factor."""
        if (cluster := self.cluster) is None:
            return 1.0
        sizes = np.bincount(cluster)
        pairs = sizes @ (sizes - 1.0)

        def intraclass_correlation(values: np.ndarray) -> float:
            values = values - values.mean()
            totals, squares = np.bincount(cluster, values), values @ values + 1e-300
            return np.clip((totals @ totals / squares - 1) * self.n / max(pairs, 1), 0, 1)

        shared = intraclass_correlation(self.t) * intraclass_correlation(residual)
        return float(1 + pairs / self.n * shared)
