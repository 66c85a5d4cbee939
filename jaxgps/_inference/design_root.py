"""The sampling design's covariance as a product, for influence values on the host."""

from typing import Any

import numpy as np


def design_root(
    sampling: Any, c: np.ndarray, influence: np.ndarray, rows: Any = None
) -> np.ndarray:
    """Targets × units, whose product with its transpose is `Sampling.covariance`.

    `influence` may be of some `rows` alone. Roots of several such parts then give their covariance.
    """
    n = np.count_nonzero(c)
    rows = slice(n) if rows is None else rows
    shares = c[rows] / c[rows].sum()
    unit = np.arange(n) if sampling.cluster is None else sampling.cluster[:n]
    count = unit.max() + 1
    totals = np.array(
        [np.bincount(unit[rows], shares * (v - shares @ v), count) for v in influence.T]
    )
    if sampling.stratum is None:
        return totals * np.sqrt(count / (count - 1))
    stratum, sampled = np.zeros(count, int), np.ones(sampling.stratum.max() + 1)
    stratum[unit], sampled[sampling.stratum] = sampling.stratum[:n], sampling.sampled
    means = np.array([np.bincount(stratum, each) for each in totals]) / sampled
    scale = np.sqrt(sampled / np.maximum(sampled - 1, 1))
    # The units outside the domain have totals of zero, and share a column in each stratum.
    absent = -means * scale * np.sqrt(sampled - np.bincount(stratum))
    return np.hstack([(totals - means[:, stratum]) * scale[stratum], absent])


def unit_totals(values: np.ndarray, cluster: Any) -> np.ndarray:
    """Rows × columns, summed by cluster if there are clusters."""
    return values if cluster is None else np.array([np.bincount(cluster, v) for v in values.T]).T
