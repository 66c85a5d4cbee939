"""Wald tests that several estimates are all zero.

With finite degrees of freedom the test is Hotelling's F. Over imputations it is Li, Raghunathan and
Rubin's (1991, JASA 86:1065).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxgps._errors import EstimationError
from jaxgps._inference import rubin
from jaxgps._inference.estimate import IMPUTATION, POINT, CurveEstimate


@dataclass(frozen=True)
class Test:
    """What `Fit.test` returns.

    Attributes:
        hypothesis: "flat", "linear" or "parallel"; under s(log(t)), "linear in log(t)".
        statistic: Wald's, which is chi-squared on `df` in large samples.
        df: How many features of the curve were tested.
        pvalue: From an F distribution where clusters or imputations limit the degrees of freedom.
            For several features of a stratified curve, it allows for the rows' leverage.
        f_statistic: The F behind such a p-value, on `df` and `df_denominator` degrees of freedom.
            Both are None where the test is chi-squared.

    Examples:
        >>> test = jaxgps.fit(nhefs, "gain ~ change", "change ~ age", method="naive").test("flat")
        >>> test.df, test.pvalue < 0.05
        (1, True)
    """

    __module__ = "jaxgps"  # the name that pickles hold
    __test__ = False  # or pytest would collect it from a user's imports

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    f_statistic: float | None = None
    df_denominator: float | None = None


def wald_test(hypothesis: str, estimate: CurveEstimate, df: float, shown: float) -> Test:
    """Of an estimate by imputation and point, whose own `df` are those of complete data.

    `df` are the design's. The estimated covariance is the share `shown` of the true one.
    """
    assert list(estimate.axes) == [IMPUTATION, POINT]
    (m, count), value = estimate.value.shape, estimate.value.mean(0)
    within = estimate.covariance.mean(0) / shown
    scale = np.sqrt(np.diagonal(within))
    correlation = within / np.outer(scale, scale)
    if (
        df < count
        or not np.isfinite(correlation).all()
        or np.linalg.eigvalsh(correlation)[0] < 1e-12
    ):
        raise EstimationError(
            f"The data are too few, in clusters, events or replicates, to test {count} features of "
            "the curve at once. Use fewer terms."
        )
    inverse, left = np.linalg.inv(correlation) / np.outer(scale, scale), df - count + 1
    statistic, factor = value @ inverse @ value, 1 if math.isinf(df) else left / df
    if m > 1:
        between = rubin.between_root(estimate.value)
        added = np.trace(between.T @ inverse @ between) / count
        statistic /= 1 + added
        share, complete = added / (1 + added), estimate.df.min() - count + 1
        left = float(rubin.degrees_of_freedom(share, (m - 1) * (count + 1) / 2, complete))
    named = hypothesis, float(statistic / shown), count
    if math.isinf(left):
        return Test(*named, float(special.chdtrc(count, statistic)))
    f = factor * statistic / count
    return Test(*named, float(special.fdtrc(count, left, f)), float(f), float(left))
