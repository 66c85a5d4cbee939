"""Wald tests of a curve's shape: flat, linear, or the same in every subgroup."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxgps._errors import EstimationError, InputError
from jaxgps._inference import rubin
from jaxgps._inference.linking import Linking, joint_covariance
from jaxgps._methods.flexible.low_rank import gentle_functions, refitted
from jaxgps._methods.method import Analysis
from jaxgps._outcomes.curves import beta_root

HYPOTHESES = ("flat", "linear", "parallel")


@dataclass(frozen=True)
class Test:
    """What `Fit.test` returns.

    Attributes:
        hypothesis: "flat", "linear" or "parallel".
        statistic: Wald's, which is chi-squared on `df` in large samples.
        df: How many features of the curve were tested.
        pvalue: From an F distribution where clusters or imputations limit the degrees of freedom.
            For several features of a stratified curve, it allows for the rows' leverage.
        f_statistic: The F behind such a p-value, on `df` and `df_denominator` degrees of freedom.
            Both are None where the test is chi-squared.
    """

    __module__ = "jaxgps"  # the name that pickles hold
    __test__ = False  # or pytest would collect it from a user's imports

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    f_statistic: float | None = None
    df_denominator: float | None = None


def _features(first: Analysis, hypothesis: str) -> np.ndarray:
    """Orthonormal rows in the first's basis, which are zero under the hypothesis."""
    study = first.study
    x = study.rows.x[: study.n]
    if hypothesis != "linear":
        return np.eye(x.shape[1])[1:]
    line = (study.dose - study.dose.mean()) / study.dose.std() @ x / study.n
    if x.shape[1] == 2 or line @ line < 1 - 1e-9:
        raise InputError(
            "A test of linearity needs an outcome formula that holds a line and bends beside it. "
            f"Write '{study.formula_with_smooth}', or '{study.formula_with('cr({0}, df=3)')}'."
        )
    return np.linalg.svd([np.eye(len(line))[0], line])[2][2:]


def _of_coefficients(analyses: list[Analysis], hypothesis: str) -> list[np.ndarray]:
    first = analyses[0].study
    table = _features(analyses[0], hypothesis) @ first.family.expansion(len(first.curve.labels))
    _, sizes, axes = np.linalg.svd(table[: _free(analyses[0])].reshape(-1, table.shape[-1]))
    axes = axes[: (sizes > 1e-9).sum()]
    return [axes @ np.linalg.solve(first.to_raw, each.study.to_raw) for each in analyses]


def _free(analysis: Analysis) -> int:
    """How many linear predictors can vary: the last category's chance is what the others leave."""
    return max(len(analysis.study.levels) - 1, 1)


def _of_gentle_terms(analyses: list[Analysis], hypothesis: str) -> list[np.ndarray]:
    """Their first is the line."""
    first = analyses[0].study
    table = first.family.expansion(len(first.curve.labels))
    tested = table[: _free(analyses[0]), 1 + (hypothesis == "linear") :]
    if not tested.size:
        raise InputError("The exposure has too few distinct values for a test of linearity.")
    return [tested.reshape(-1, table.shape[-1]) @ each.study.to_raw for each in analyses]


def _hidden(analysis: Analysis) -> float:
    """The share of the variance that its linearized estimate misses, where the method knows it."""
    plain = analysis.variance == "linearized" and not analysis.method.allows_for_leverage
    return min(float(analysis.details.get("hidden", 0)), 0.5) * plain


def _judged(
    hypothesis: str,
    values: np.ndarray,
    covariances: np.ndarray,
    df: float,
    complete: float,
    shown: float,
) -> Test:
    """Hotelling's test; over imputations, Li, Raghunathan and Rubin's.

    The covariances are the share `shown` of the true ones.
    """
    (m, count), within, value = values.shape, covariances.mean(0) / shown, values.mean(0)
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
        between = rubin.between_root(values)
        added = np.trace(between.T @ inverse @ between) / count
        statistic /= 1 + added
        left = rubin.freedom(added / (1 + added), (m - 1) * (count + 1) / 2, complete - count + 1)
    named = hypothesis, float(statistic / shown), count
    if math.isinf(left):
        return Test(*named, float(special.chdtrc(count, statistic)))
    f = factor * statistic / count
    return Test(*named, float(special.fdtrc(count, left, f)), float(f), float(left))


def wald_test(
    hypothesis: str, grid: Sequence[Sequence[Analysis]], linkings: Sequence[Any], complete_df: float
) -> Test:
    """`grid` is imputations × groups, and each imputation has a `Linking` or None."""
    every, groups = [each for row in grid for each in row], len(grid[0])
    if smooth := every[0].study.basis.linear_term is not None:
        functions = gentle_functions([each.study for each in every])
        grid = [[refitted(each, functions) for each in row] for row in grid]
        every = [each for row in grid for each in row]
    maps = iter((_of_gentle_terms if smooth else _of_coefficients)(every, hypothesis))
    values, covariances = [], []
    linking: Linking | None
    for row, linking in zip(grid, linkings, strict=True):
        pairs = [(each, next(maps)) for each in row]
        own = [m @ beta_root(each) for each, m in pairs]
        shared = linking and [
            m @ beta_root(each, linking.units(g)) for g, (each, m) in enumerate(pairs)
        ]
        value = np.concatenate([m @ each.theta["beta"] for each, m in pairs])
        covariance = joint_covariance([root @ root.T for root in own], shared)
        if hypothesis == "parallel":
            steps = np.kron(np.diff(np.eye(groups), axis=0), np.eye(len(value) // groups))
            value, covariance = steps @ value, steps @ covariance @ steps.T
        values.append(value)
        covariances.append(covariance)
    df = min(each.study.df for each in every)
    # Several features at once lean on the tails, where leverage hides most of the variance.
    shown = 1 - np.mean([_hidden(each) for each in every]) * (len(values[0]) > 1)
    return _judged(hypothesis, np.array(values), np.array(covariances), df, complete_df, shown)
