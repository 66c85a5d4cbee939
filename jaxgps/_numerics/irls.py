"""Iteratively reweighted least squares (IRLS) in NumPy: the host's one solver of a GLM.

Each step regresses the working response η + (y − μ)/(dμ/dη) on the design (McCullagh and Nelder
1989, Generalized Linear Models, section 2.5). Callers differ only in that regression, which may be
penalized.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgps._numerics.links import Link

# A predictor may exceed the link of the largest mean by this much. It is a judgement.
HEADROOM = 2.0
# From a start at the means themselves, this many steps reach rounding error.
_PROJECTION_STEPS = 8
_MARGIN = 1e-3  # of the distance from the average to a bound, by which means are kept off it


class WorkingModel(NamedTuple):
    """The GLM linearized at the current predictor."""

    step: int  # counted from 0
    predictor: np.ndarray  # η, with any offset
    mu_eta: np.ndarray  # dμ/dη
    residual: np.ndarray  # the working residual, (y − μ)/(dμ/dη)

    @classmethod
    def of(cls, link: Link, y: np.ndarray, predictor: np.ndarray, step: int = 0) -> "WorkingModel":
        slope = slopes(link, predictor)
        return cls(step, predictor, slope, (y - link.mean(predictor, np)) / slope)


def slopes(link: Link, predictor: np.ndarray) -> np.ndarray:
    """dμ/dη, kept above the link's floor."""
    found = link.mu_eta(link.mean(predictor, np))
    return np.maximum(found, link.least_slope * found.mean() + 1e-300)


def working_residual(link: Link, y: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    return WorkingModel.of(link, y, predictor).residual


def irls(
    link: Link,
    y: np.ndarray,
    predictor: np.ndarray,
    steps: int,
    regress: Callable[[WorkingModel], np.ndarray | None],
) -> np.ndarray:
    """The predictor after at most `steps`. `regress` gives the next one, or None to stop."""
    for step in range(steps):
        if (following := regress(WorkingModel.of(link, y, predictor, step))) is None:
            break
        predictor = following
    return predictor


class Projection(NamedTuple):
    coefficients: np.ndarray
    gain: np.ndarray  # their derivative in the means that were projected


def project(
    link: Link, x: np.ndarray, means: np.ndarray, weights: np.ndarray, flat: bool = False
) -> Projection:
    """The quasi-likelihood regression of means on x, which is columns × points.

    Outcomes that lie at the bounds need a `flat` start.
    """
    low, high = link.bounds
    margin = 0 if link.linear else _MARGIN * min(means.mean() - low, high - means.mean()) + 1e-12
    means = np.clip(means, low + margin, high - margin)
    found: list[Projection] = []
    # A point of tiny weight may be fitted far off.
    ceiling = np.inf if link.linear else link.link(means.max(), np) + HEADROOM

    def regress(at: WorkingModel) -> np.ndarray:
        gram = (x * (weights * at.mu_eta)) @ x.T
        gain = np.linalg.pinv(gram, 1e-14, hermitian=True) @ (x * weights)
        found[:] = [Projection(gain @ (at.mu_eta * (at.predictor + at.residual)), gain)]
        return np.minimum(found[0].coefficients @ x, ceiling)

    start = link.link(np.full_like(means, means.mean()) if flat else means, np)
    irls(link, means, start, 1 if link.linear else _PROJECTION_STEPS, regress)
    return found[0]
