"""Smoothing parameters by restricted maximum likelihood (REML).

Each group of coefficients b is a Gaussian random effect with its own variance τ, which is a ridge
penalty of σ²/τ, where σ² is the group's noise. The Fellner–Schall update (Wood and Fasiolo 2017,
Biometrics 73:1071) multiplies τ by ‖b‖²/(τ·edf), where edf is the group's effective degrees of
freedom. We take instead a Fisher scoring step with a diagonal information matrix, which has the
same fixed points, and bound it by that factor.

Groups leave and re-enter the model as in sparse Bayesian learning (Tipping and Faul 2003, AISTATS).
The rules for both are ours. The number of updates is fixed, so the maximum is only approached.
"""

from typing import NamedTuple

import numpy as np

from jaxgps._nuisance.penalized.algebra import Moments, inverse_root

FIXED = -1  # the group of the fixed effects, which have no penalty and come first

# A group starts, and one that is never dropped stays above, a variance at which its columns would
# have about this many edf, if that were small.
_START_EDF, _LEAST_EDF = 4.0, 0.02
_DROPPED_EDF = 0.1  # a group that is shrinking is dropped below this
_LEAST_INFORMATION = 0.3  # per edf, which keeps a scoring step short
# A variance falls to no less than this share of itself, unless Fellner–Schall's falls further, and
# rises to no more than this multiple of Fellner–Schall's.
_LEAST_SHARE, _MOST_MULTIPLE = 0.25, 3.0
_READMITTING = 5  # dropped groups are tested at every other one of the last so many updates but one
# One comes back if its score statistic exceeds one by this much, over this power of its columns.
_EXCESS, _EXCESS_POWER = 2.0, 0.25


class Noise(NamedTuple):
    """The variance of a score, per unit of information."""

    by_group: np.ndarray  # σ² of each penalized group, under the sampling design
    dispersion: float  # σ² of an average row, were the rows independent

    @classmethod
    def uniform(cls, dispersion: float, groups: int) -> "Noise":
        return cls(np.full(groups, dispersion), dispersion)


class VarianceComponents(NamedTuple):
    variances: np.ndarray  # τ of each group; zero for one that was dropped
    noise: Noise

    def of(self, groups: np.ndarray) -> "VarianceComponents":
        """Keep only the marked groups."""
        noise = self.noise._replace(by_group=self.noise.by_group[groups])
        return VarianceComponents(self.variances[groups], noise)

    def penalty(self, group: np.ndarray) -> np.ndarray:
        """Return the ridge penalty of each column, given its group."""
        return np.append(self.noise.by_group / self.variances, 0)[group]


def _without_fixed_effects(moments: Moments, fixed: int) -> Moments:
    """Those of the residuals from the first columns, whose likelihood is the restricted one."""
    gram, moment, squares, rows = moments
    root = inverse_root(gram[:fixed, :fixed] + 1e-9 * np.diag(np.diagonal(gram)[:fixed] + 1e-9))
    overlap, explained = root @ gram[:fixed, fixed:], root @ moment[:fixed]
    gram, moment = gram[fixed:, fixed:] - overlap.T @ overlap, moment[fixed:] - explained @ overlap
    return Moments(gram, moment, squares - explained @ explained, rows - fixed)


class _Ridge:
    """The ridge regression on the columns whose prior variance, as a multiple of σ², is not zero.

    Attributes:
        kept: Which columns those are.
        root: RᵀR is the inverse of their penalized normal equations.
        scaled: Their coefficients, over the roots of those multiples.
        edf: The effective degrees of freedom of each.
        squares: The residual sum of squares.
    """

    def __init__(self, moments: Moments, variances: np.ndarray) -> None:
        self.kept = variances > 0
        (gram, moment, squares, _), scale = moments.of(self.kept), np.sqrt(variances[self.kept])
        root = inverse_root(scale[:, None] * gram * scale + np.eye(len(scale)))
        half = root @ (scale * moment)
        self.root, self.scaled = root * scale, half @ root
        self.edf = np.maximum(1 - np.einsum("ij,ij->j", root, root), 1e-12)
        self.squares = squares - half @ half - self.scaled @ self.scaled


def _scoring_factor(ratio: np.ndarray, information: np.ndarray) -> np.ndarray:
    """What multiplies each variance, given Fellner–Schall's factor and the information per edf."""
    factor = 1 + (ratio - 1) / np.maximum(information, _LEAST_INFORMATION)
    return np.clip(factor, np.minimum(ratio, _LEAST_SHARE), _MOST_MULTIPLE * ratio)


def _readmitted(
    moments: Moments, group: np.ndarray, ridge: _Ridge, noise: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """A moment estimate of τ for each dropped group that a score test calls back; else zero."""
    kept, count = ridge.kept, len(sizes)
    overlap = ridge.root @ moments.gram[kept][:, ~kept]
    score = moments.moment[~kept] - ridge.root @ moments.moment[kept] @ overlap
    own = np.maximum(np.diagonal(moments.gram)[~kept] - (overlap**2).sum(0), 0)
    expected = np.bincount(group[~kept], own, count) + 1e-9 * sizes
    excess = np.bincount(group[~kept], score**2, count) / expected - noise
    return excess / expected * (excess > _EXCESS * noise / np.bincount(group) ** _EXCESS_POWER)


def reml(
    moments: Moments,
    group: np.ndarray,
    updates: int,
    start: VarianceComponents | None = None,
    *,
    noise: Noise | None = None,
    protected: np.ndarray | bool = False,
) -> VarianceComponents:
    """Return the variance components after so many updates.

    Args:
        group: The group of each column.
        noise: By default it is the residual variance, which is right for independent rows whose
            weights are their precisions.
        protected: Which groups are never dropped.
    """
    fixed, floor = int((group == FIXED).sum()), 1e-10 * moments.squares + 1e-300
    restricted, group = _without_fixed_effects(moments, fixed), group[fixed:]
    sizes = np.bincount(group, np.diagonal(restricted.gram))
    # A group that the fixed effects span gets no variance.
    usable = sizes > 1e-9 * np.bincount(group, np.diagonal(moments.gram)[fixed:])
    sizes = np.where(usable, sizes, np.inf)

    def noise_from(squares: float, edf: float) -> Noise:
        return noise or Noise.uniform(
            max(squares, floor) / max(restricted.rows - edf, 1), len(sizes)
        )

    current = noise_from(restricted.squares, 0) if start is None else noise or start.noise
    variances = _START_EDF * current.by_group / sizes if start is None else start.variances * usable
    for update in range(updates):
        if not variances.any():
            break
        ridge = _Ridge(restricted, (variances / current.by_group)[group])
        edf, information, squared = (
            np.bincount(group[ridge.kept], each, len(sizes))
            for each in (ridge.edf, ridge.edf**2, ridge.scaled**2)
        )
        ratio = squared / (edf + 1e-300) / current.by_group  # Fellner–Schall's factor
        current = noise_from(ridge.squares, edf.sum())
        variances = variances * _scoring_factor(ratio, information / (edf + 1e-300))
        dropped = (ratio < 1) & (edf * ratio < _DROPPED_EDF) & (update > 0 or start is not None)
        least = _LEAST_EDF * current.by_group / sizes
        variances = np.where(protected, np.maximum(variances, least), variances * ~dropped)
        # A group that was dropped while the others were far off may matter after all.
        if 0 < updates - 1 - update <= _READMITTING and update % 2 and not ridge.kept.all():
            variances += _readmitted(restricted, group, ridge, current.by_group, sizes)
    return VarianceComponents(variances, current)


def starting_penalty(gram: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return each column's penalty at about REML's start, which does not depend on the noise."""
    sizes = np.bincount(group - FIXED, np.diagonal(gram))[1:]
    return np.append(sizes / _START_EDF, 0)[group]
