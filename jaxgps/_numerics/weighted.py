"""Weighted summaries on the host."""

from collections.abc import Sequence
from typing import Literal

import numpy as np


def centre_within(values: np.ndarray, w: np.ndarray, groups: np.ndarray) -> np.ndarray:
    totals = np.bincount(groups, w)
    return values - (np.bincount(groups, w * values) / np.where(totals > 0, totals, 1))[groups]


def effective_size(weights: np.ndarray, copies: np.ndarray | float = 1.0) -> float:
    """Kish's (1965). Each weight is that of so many copies together."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ (relative / copies)))


def quantile(
    values: np.ndarray,
    levels: Sequence[float] | np.ndarray | float,
    weights: np.ndarray,
    method: Literal["linear", "nearest", "lower", "higher"] = "linear",
) -> np.ndarray:
    """Of the population that weighted rows stand for. `method` applies if the weights are equal."""
    if np.ptp(weights) == 0:
        return np.quantile(values, levels, method=method)
    # The nudge keeps rounding in a sum of weights from choosing between two rows.
    inside = np.asarray(levels) * (1 - 1e-12)
    return np.quantile(values, inside, weights=weights, method="inverted_cdf")
