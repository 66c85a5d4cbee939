"""Rubin's (1987) rules for multiple imputation.

The degrees of freedom are Barnard and Rubin's (1999, Biometrika 86:948), as in R's mice.
"""

from dataclasses import replace

import numpy as np

from jaxgps._inference.estimate import IMPUTATION, CurveEstimate


def degrees_of_freedom(
    share: np.ndarray | float, between_df: float, complete_df: np.ndarray | float
) -> np.ndarray:
    """`share` is that of the variance which comes from imputing."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return 1 / (share**2 / between_df + 1 / np.maximum(observed, 1e-9))


def between_root(estimates: np.ndarray) -> np.ndarray:
    """A root of what imputing adds to the covariance. Imputations move from the first axis last."""
    m = len(estimates)
    return np.moveaxis(estimates - estimates.mean(0), 0, -1) * np.sqrt((1 + 1 / m) / (m - 1))


def _imputed_share(each: CurveEstimate) -> tuple[np.ndarray, np.ndarray]:
    """The total variance, and the share of it that comes from imputing."""
    between = (between_root(each.value) ** 2).sum(-1)
    total = (each.se**2).mean(0) + between
    return total, between / np.where(total > 0, total, 1)


def pool(estimate: CurveEstimate) -> CurveEstimate:
    """Without its axis of imputations. Its `df` are taken for those of complete data."""
    each = estimate.leading(IMPUTATION)
    first, m = each.take(IMPUTATION, 0), len(each.value)
    if m == 1:
        return first
    total, share = _imputed_share(each)
    root = None
    if each.root is not None:
        root = np.concatenate([*each.root / np.sqrt(m), between_root(each.value)], -1)
    df = degrees_of_freedom(share, m - 1, first.df)
    if (mixture := each.mixture) is not None:
        offsets, chances = (np.concatenate([*part], -1) for part in mixture)
        first = replace(first, offsets=offsets, chances=chances / m)
    return replace(first, value=each.value.mean(0), se=np.sqrt(total), df=df, root=root)


def missing_information(estimate: CurveEstimate) -> np.ndarray:
    """Its fraction, for each value that `pool` gives."""
    share = _imputed_share(estimate.leading(IMPUTATION))[1]
    return share + (1 - share) * 2 / (pool(estimate).df + 3)
