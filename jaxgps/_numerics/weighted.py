"""Weighted summaries on the host."""

import numpy as np


def centre_within(values: np.ndarray, w: np.ndarray, groups: np.ndarray) -> np.ndarray:
    totals = np.bincount(groups, w)
    return values - (np.bincount(groups, w * values) / np.where(totals > 0, totals, 1))[groups]


def effective_size(weights: np.ndarray) -> float:
    """Kish's (1965)."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))
