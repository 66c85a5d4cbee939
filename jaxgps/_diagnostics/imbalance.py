"""Whether weights or a score that the user supplied do what the method needs of them."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxgps._numerics.weighted import centre_within

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis


_CORRELATION = 0.1  # the usual limit for balance (Zhu, Coffman and Ghosh 2015)
_FALSE_ALARMS = 0.001  # the level of the test that it is more than chance
WANTS_WEIGHTS = (
    "weights= wants inverse GPS or balancing weights, which remove that dependence. Survey weights "
    "go in sample_weights=; leave weights= out, and the GPS weights are estimated for you."
)
WANTS_SCORE = (
    "score= wants the dose that the covariates predict, not the GPS density, and survey weights go "
    "in sample_weights=. Leave score= out to have it estimated, or if it is right use more strata."
)


def unbalanced(analysis: Analysis, supplied: str, wants: str) -> list[str]:
    """A caution if a covariate, or all of them together, still go with the dose beyond chance."""
    study, (weights, _, strata) = analysis.study, analysis.adjustment
    if not (count := len(study.covariates.names)):
        return []
    n, cluster, z = study.n, study.sampling.cluster, study.rows.z
    w = analysis.population_weights * (1 if weights is None else weights)
    groups = np.zeros(n, int) if strata is None else strata
    t = centre_within(study.dose, w, groups)

    def dependence(values: np.ndarray) -> tuple[float, float]:
        """A correlation, and how many standard errors it lies from zero."""
        values = centre_within(values, w, groups)
        parts = w * values * t
        parts = parts if cluster is None else np.bincount(cluster, parts)
        scale = np.sqrt((w @ values**2) * (w @ t**2)) + 1e-9 * w.sum() * t.std()
        return parts.sum() / scale, abs(parts.sum()) / (np.linalg.norm(parts) + 1e-300)

    raw = study.covariates.inverse_rotation / study.covariates.spreads
    each = [dependence(z[:, 1:] @ column) for column in raw.T]
    critical = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / count)
    found = [
        (abs(r), repr(name))
        for (r, size), name in zip(each, study.covariates.names, strict=True)
        if abs(r) > _CORRELATION and size > critical
    ]
    if not found:
        # A combination fitted to these very doses goes with them by chance, by about √count.
        r, size = dependence(z[:, 1:] @ (study.dose @ z[:, 1:] / study.dose.std() / n))
        if abs(r) <= _CORRELATION or size <= critical + np.sqrt(count - 1):
            return []
        found = [(abs(r), "the covariates together")]
    size, name = max(found)
    return [
        f"The covariates are left unbalanced by the supplied {supplied}, so the curve is still "
        f"confounded: {study.exposure!r} keeps a correlation of {size:.2f} with {name}. {wants}"
    ]


def unchecked(analysis: Analysis, supplied: str) -> list[str]:
    if analysis.study.covariates.names:
        return []
    return [
        f"The exposure formula lists no covariates, so the supplied {supplied} could not be "
        "checked. List the confounders there to have their balance checked."
    ]


def looks_like_a_density(analysis: Analysis) -> list[str]:
    """A density is high at typical doses and low at both ends, unlike a predicted dose."""
    study = analysis.study
    score, off = analysis.own.score, study.dose - study.dose.mean()
    with np.errstate(all="ignore"):
        along, outward = np.abs(np.corrcoef([score, off, np.abs(off)])[0, 1:])
    if not outward > along + max(0.2, 4 / np.sqrt(study.n)):
        return []
    return [
        f"The supplied score follows how unusual {study.exposure!r} is, not how large, so its "
        f"strata are likely to leave the covariates unbalanced. {WANTS_SCORE}"
    ]
