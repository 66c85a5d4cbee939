"""Working out, from a fit's rows, how far hidden confounding could move a contrast.

The bias is at most the outcome's residual spread times that of the contrast's Riesz representer,
times a function of two partial R² (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022). For a
line, that is Cinelli and Hazlett's (2020) formula.
"""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, warn
from jaxgps._inference.curve import Curve
from jaxgps._methods.method import Analysis
from jaxgps._nuisance.training import training_rows
from jaxgps._outcomes.families import Family
from jaxgps._results import readings
from jaxgps._results.panel import When, curves_of
from jaxgps._results.unmeasured import Unmeasured

_SIGNS = np.array([1.0, -1.0])
_RARE = 0.15
_PER_SD = 0.91  # VanderWeele and Ding's log risk ratio for a difference of one standard deviation


def _moments(analysis: Analysis, level: Any) -> np.ndarray:
    """The covariance of the covariates, the curve's terms, the dose and the outcome."""
    study, rows = analysis.study, analysis.study.with_outcome
    data = training_rows(study, rows)
    y = data.y / np.exp(data.offset)
    if study.levels:
        y = 1.0 * (study.rows.full[: study.n][rows] == study.levels.index(level))
    elif study.family.couples_rows:
        y = study.follow_up.event
    columns = np.vstack([data.x, study.rows.x[: study.n][rows, 1:].T, data.t, y])
    return np.cov(columns, aweights=data.c * np.exp(data.offset), ddof=0)


def _left(moments: np.ndarray, of: Any, given: Any) -> np.ndarray:
    """The covariance that a linear regression leaves."""
    across = moments[np.ix_(given, of)]
    return (
        moments[np.ix_(of, of)]
        - across.T @ np.linalg.lstsq(moments[np.ix_(given, given)], across)[0]
    )


def _bias_scale(
    analysis: Analysis,
    moments: np.ndarray,
    level: Any,
    when: When | None,
    pair: np.ndarray,
    link: Family,
) -> float:
    study = analysis.study
    if analysis.method.smooths or study.family.couples_rows:
        # An influence value is the representer that the estimate itself uses, times a residual.
        root = np.sqrt(study.c[: study.n] / study.n)
        curve = curves_of(analysis, when, lambda influence, _=None: influence.T * root)[level]
        return float(
            np.linalg.norm(readings.linked_root(curve.means(pair), link, _SIGNS, curve.shift))
        )
    curve, p = curves_of(analysis, when)[level], len(study.covariates.names)
    gradient = _SIGNS / link.mu_eta(curve.means(pair).value[0] + curve.shift)
    change = gradient @ study.curve.apply(study.basis.at(pair[0]))[:, 1:]
    covariates, terms = np.arange(p), np.arange(p, len(moments) - 2)
    representer = change @ np.linalg.solve(_left(moments, terms, covariates), change)
    return float(np.sqrt(representer * _left(moments, [-1], np.r_[covariates, terms]).item()))


def _benchmarks(analysis: Analysis, moments: np.ndarray) -> pd.DataFrame:
    """Cinelli and Hazlett's bounds for a confounder as strong as each covariate's terms."""
    names = analysis.study.covariates.names
    covariates, terms = np.arange(len(names)), np.arange(len(names), len(moments) - 2)
    found = {}
    bare = [re.sub(r"\[.*?\]", "", name) for name in names]
    for variable in analysis.study.variables or dict.fromkeys(bare):
        pattern = rf"(?<![\w.]){re.escape(variable)}(?![\w(])"
        if not (own := np.array([bool(re.search(pattern, each)) for each in bare], bool)).any():
            continue
        of_dose, of_outcome = (
            _left(moments, [column], np.r_[covariates[~own], more]).item()
            / _left(moments, [column], np.r_[covariates, more]).item()
            - 1
            for column, more in ((-2, terms[:0]), (-1, terms))
        )
        # Those are R² / (1 − R²). Adjusting for the dose ties the confounder to the covariate.
        of_dose = float(np.clip(of_dose, 0, 0.999))
        tied = min(of_dose**2, 0.999)
        of_outcome *= (1 + np.sqrt(tied)) ** 2 / (1 - tied)
        found[variable] = of_dose, float(np.clip(of_outcome, 0, 1))
    table = pd.DataFrame.from_dict(found, "index", float, ["r2_exposure", "r2_outcome"])
    return table.rename_axis("covariate")


def _risk_ratios(
    analysis: Analysis, spread: float, curve: Curve, pair: np.ndarray, hazards: bool, alpha: float
) -> tuple[Any, str]:
    def read(scale: str) -> np.ndarray:
        found = readings.contrast(
            curve, pair[0, 0], pair[0, 1], scale, alpha, "normal", marked=True
        )
        return found[["estimate", "lower", "upper"]].to_numpy()[0]

    study = analysis.study
    if hazards and study.follow_up.event.mean() > _RARE:
        root = np.sqrt(read("ratio"))
        converted = (1 - 0.5**root) / (1 - 0.5 ** (1 / root))
        return converted, "The hazard ratio of a common event was converted to a risk ratio."
    if hazards:
        return read("ratio"), "The hazard ratio of a rare event was taken for a risk ratio."
    if curve.family.is_probability or not curve.family.linear or study.horizon is not None:
        return read("ratio"), ""
    rough = "For a continuous outcome it is rough: a standard deviation counts as a ratio of 2.5."
    return np.exp(_PER_SD * read("difference") / spread), rough


def unmeasured(
    analyses: list[Analysis],
    curve: Curve,
    level: Any,
    when: When | None,
    doses: tuple[Any, Any],
    scale: str,
    alpha: float,
) -> Unmeasured:
    """`curve` pools the imputations' `analyses`."""
    first, link = analyses[0], readings.link_of(curve, scale)
    table = readings.contrast(curve, *doses, scale, alpha, "normal")
    pair = np.array(table.index.tolist())
    if len(pair) != 1 or pair[0, 0] == pair[0, 1]:
        raise InputError("Give two different doses: one, and its reference.")
    if not first.method.adjusts and first.study.covariates.names:
        warn(
            "This estimate is not adjusted even for the measured covariates, so they count as "
            "hidden too. Use another method first."
        )
    hazards = when is None and first.family.couples_rows
    kind = "hazard ratio" if hazards else scale.replace("_", " ")
    of = "" if level is None else f" of {level!r}" if when is None else f" by time {level:g}"
    estimate, _, lower, upper = table.iloc[0].tolist()
    pairs = [(each, _moments(each, level)) for each in analyses]
    spread = np.sqrt(pairs[0][1][-1, -1])
    ratios, approximation = _risk_ratios(first, spread, curve, pair, hazards, alpha)
    strengths = pd.concat([_benchmarks(*each) for each in pairs]).groupby(level=0).mean()
    strengths = strengths.iloc[np.argsort(-strengths.prod(axis=1).to_numpy())]
    found = Unmeasured(
        f"{first.study.exposure} {pair[0, 0]:g} against {pair[0, 1]:g}, {kind}{of}",
        estimate,
        lower,
        upper,
        not link.linear,
        float(np.mean([_bias_scale(*each, level, when, pair, link) for each in pairs])),
        tuple(ratios.tolist()),
        approximation,
        strengths,
    )
    low, high = np.reshape([found.bounds(*each) for each in strengths.to_numpy()], (-1, 2)).T
    return dataclasses.replace(found, benchmarks=strengths.assign(low=low, high=high))
