"""The covariance between subgroups that share clusters, or a survey's strata.

Each group keeps its own variance, of whatever kind. Only the correlation between groups comes from
the design, through their influence values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxgps._inference.estimate import GROUP, CurveEstimate, covariance_root
from jaxgps._inference.mixture import PAIRINGS, picks
from jaxgps._inference.sampling import Sampling

# From influence values, and any allowance for bias, to a root with a column for each sampled unit.
Units = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


class Linking(NamedTuple):
    """The design of all groups together."""

    sampling: Sampling[np.ndarray]
    c: np.ndarray  # the case weights of all their rows
    rows: tuple[np.ndarray, ...]  # of each group
    widest: int  # the most coefficients that any group has

    def units(self, group: int) -> Units:
        def root(influence: np.ndarray, allowance: np.ndarray | None) -> np.ndarray:
            domain, every = np.zeros(len(self.c)), np.zeros((len(self.c), influence.shape[1]))
            domain[self.rows[group]], every[self.rows[group]] = 1, influence
            shared = self.sampling.root(every, self.c, np, domain)
            own = np.zeros((len(shared), len(self.rows), self.widest))
            if allowance is not None:
                if allowance.shape[1] > self.widest:  # local terms have been added since
                    allowance = (allowance @ np.linalg.svd(allowance)[2].T)[:, : self.widest]
                own[:, group, : allowance.shape[1]] = allowance
            return np.hstack([shared, own.reshape(len(shared), -1)])

        return root


def joined(own: Sequence[CurveEstimate], by_unit: Sequence[np.ndarray] | None) -> CurveEstimate:
    """The points of all groups in one estimate. `by_unit` has their roots in the shared units."""
    roots = [np.asarray(each.root) for each in own]
    shared = np.empty((sum(map(len, roots)), 0))
    if by_unit is not None:
        aligned = []
        for j, in_units in enumerate(by_unit):
            left, sizes, right = np.linalg.svd(in_units, full_matrices=False)
            kept = sizes > 1e-12 * sizes[0]
            symmetric = covariance_root(roots[j] @ roots[j].T)
            aligned.append(symmetric @ left[:, kept] @ right[kept])
            # With fewer units than points, the rest of a group's variance is its own.
            roots[j] = symmetric - symmetric @ left[:, kept] @ left[:, kept].T
        shared = np.vstack(aligned)
    value, df = np.concatenate([each.value for each in own]), min(each.df.min() for each in own)
    return CurveEstimate.at(
        range(len(value)), value, df, root=np.hstack([shared, block_diag(*roots)])
    )


def _paired(offsets: np.ndarray, chances: np.ndarray, seed: int) -> np.ndarray:
    """Equally likely offsets. The points of a curve, which come last, share their chances."""
    chosen = np.apply_along_axis(picks, -1, chances[..., :1, :], PAIRINGS, seed)
    return np.take_along_axis(offsets, chosen, -1)


@np.errstate(all="ignore")
def difference(own: CurveEstimate, by_unit: CurveEstimate | None) -> CurveEstimate:
    """The first of two groups less the second, point by point."""
    (_, a), (_, b) = own.each(GROUP)
    correlation = 0.0
    if by_unit is not None:
        one, other = np.asarray(by_unit.leading(GROUP).root)
        sizes = np.linalg.norm(one, axis=-1) * np.linalg.norm(other, axis=-1)
        correlation = (one * other).sum(-1) / np.where(sizes > 0, sizes, 1)
    se = np.sqrt((a.se**2 + b.se**2 - 2 * correlation * a.se * b.se).clip(0))
    if (mixture := own.leading(GROUP).mixture) is not None:
        first, second = map(_paired, *mixture, range(2))
        a = replace(a, offsets=first - second, chances=np.full(first.shape, 1 / PAIRINGS))
    return replace(a, value=a.value - b.value, se=se, df=np.minimum(a.df, b.df), root=None)
