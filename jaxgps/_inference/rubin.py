"""Rubin's rules for multiple imputation, with Barnard and Rubin's degrees of freedom."""

from typing import Any, NamedTuple

import numpy as np


class Pooled(NamedTuple):
    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    fmi: np.ndarray  # the fraction of missing information


def freedom(share: Any, between_df: float, complete_df: float) -> Any:
    """`share` is that of the variance which comes from imputing."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return 1 / (share**2 / between_df + 1 / np.maximum(observed, 1e-9))


def pool(estimates: np.ndarray, errors: np.ndarray, complete_df: float) -> Pooled:
    """Imputations run along the first axis."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(0, ddof=1)
    total = (errors**2).mean(0) + between
    share = between / np.where(total > 0, total, 1)
    df = freedom(share, m - 1, complete_df)
    return Pooled(estimates.mean(0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def between_root(estimates: np.ndarray) -> np.ndarray:
    """A root of what imputing adds to the covariance. Imputations move to the last axis."""
    m = len(estimates)
    return np.moveaxis(estimates - estimates.mean(0), 0, -1) * np.sqrt((1 + 1 / m) / (m - 1))
