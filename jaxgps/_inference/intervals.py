"""Confidence intervals and simultaneous bands.

An interval is Wald's on the scale of a link, with Student's quantile where the degrees of freedom
are finite, and is then taken through the inverse link. A band is the sup-t band (Montiel Olea and
Plagborg-Møller 2019, Journal of Applied Econometrics 34:1).
"""

import math
from statistics import NormalDist

import numpy as np
from scipy import special

from jaxgps._errors import EstimationError, InputError, number_between, one_of
from jaxgps._inference.estimate import OVERFLOW, CurveEstimate, covariance_root
from jaxgps._inference.mixture import Mixture, picks
from jaxgps._numerics.links import Link

# Fixed normal draws. They put a 95% band's level within about 0.15 points of its own.
_BAND_DRAWS = 20_000
_EXTREME_DRAWS = 10_000
_PROBIT_POINTS = 48  # at which a mixture's distribution is tabulated for a band


def critical_value(alpha: float, df: np.ndarray | float = math.inf) -> np.ndarray | float:
    """Student's, which is the normal one where `df` is infinite."""
    normal = -NormalDist().inv_cdf(number_between("alpha", alpha, 0, 1) / 2)
    return normal if np.isinf(df).all() else -special.stdtrit(df, alpha / 2)


def wants_percentiles(interval: str, has_replicates: bool) -> bool:
    if one_of("interval", interval, ("normal", "percentile")) == "normal":
        return False
    if not has_replicates:
        raise InputError(
            "Percentile intervals need a fit of one data set with variance='bootstrap'."
        )
    return True


def percentiles(draws: np.ndarray, alpha: float) -> np.ndarray:
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)


@np.errstate(all="ignore")
def intervals(estimate: CurveEstimate, alpha: float) -> dict[str, np.ndarray]:
    """The estimate, se, lower and upper that are reported, at one curve's points."""
    link: Link = estimate.link[0]
    value = link.mean(estimate.value, np)
    critical, se = critical_value(alpha, estimate.df), estimate.se
    reach = np.outer([-1, 1], critical * se)
    if (mixture := estimate.mixture) is not None:
        reach = mixture.winsorized().limits(alpha, se * critical / critical_value(alpha))
        se = mixture.standard_errors(se)
    lower, upper = link.mean(estimate.value + reach, np)
    if estimate.percentiles is not None:
        lower, upper = estimate.percentiles.T
    se = se * link.mu_eta(value)
    if not np.isfinite([value, se, lower]).all():
        raise EstimationError(OVERFLOW)
    return {"estimate": value, "se": se, "lower": lower, "upper": upper}


def _normal_draws(root: np.ndarray, count: int) -> np.ndarray:
    normal = np.random.default_rng(0).standard_normal((count, len(root)))
    return normal @ covariance_root(root @ root.T)


def _largest_probits(estimate: CurveEstimate, mixture: Mixture, normal: np.ndarray) -> np.ndarray:
    """In each draw, the normal score of the point that is furthest into its own tails."""
    se = np.maximum(estimate.se, 1e-12 * np.abs(mixture.offsets).max(1) + np.finfo(float).tiny)
    errors = normal.T * se[:, None] + mixture.offsets[:, picks(mixture.chances[0], len(normal), 0)]
    low, high = errors.min(1), errors.max(1)
    below = [mixture.below(each, se) for each in np.linspace(low, high, _PROBIT_POINTS)]
    probits = special.ndtri(np.clip(below, 1e-12, 1 - 1e-12))
    largest = np.zeros(len(normal))
    for own, table, start, span in zip(errors, probits.T, low, high - low, strict=True):
        place = (own - start) * ((_PROBIT_POINTS - 1) / (span * (1 + 1e-9) + 1e-300))
        left = place.astype(int)
        np.maximum(
            largest, np.abs(table[left] + np.diff(table)[left] * (place - left)), out=largest
        )
    return largest


def simultaneous_alpha(estimate: CurveEstimate, alpha: float) -> float:
    """The pointwise level at which the largest |z| over the points has level alpha."""
    assert estimate.root is not None
    standardized = estimate.root / estimate.se[:, None].clip(np.finfo(float).tiny)
    normal, mixture = _normal_draws(standardized, _BAND_DRAWS), estimate.mixture
    each = (
        np.abs(normal).max(1)
        if mixture is None
        else _largest_probits(estimate, mixture.winsorized(), normal)
    )
    largest = np.quantile(each, 1 - alpha)
    return math.erfc(max(float(largest), float(critical_value(alpha))) / math.sqrt(2))


def simulated_minima(estimate: CurveEstimate, df: float, alpha: float) -> np.ndarray:
    """Which point is lowest in each of many curves drawn from the estimate's distribution."""
    assert estimate.root is not None
    widening = critical_value(alpha, df) / critical_value(alpha)
    curves = estimate.value + widening * _normal_draws(estimate.root, _EXTREME_DRAWS)
    if (mixture := estimate.mixture) is not None:
        curves += mixture.offsets.T[picks(mixture.chances[0], _EXTREME_DRAWS, 0)]
    return curves.argmin(1)
