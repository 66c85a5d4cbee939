"""`Fit.unmeasured`: an `Unmeasured` from a group's rows."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxgps._diagnostics.sensitivity import benchmarks, bias_scale, covariances, linear_bias_scale
from jaxgps._errors import InputError, warn
from jaxgps._inference.curve import Question, answer, jointly
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.estimation import curves_of, for_target
from jaxgps._methods.flexible.representer import representers
from jaxgps._numerics.links import IDENTITY
from jaxgps._outcomes.outcome import Target, Targets
from jaxgps._results import readings
from jaxgps._results.points import in_words
from jaxgps._results.result import all_curves
from jaxgps._results.saved import Group
from jaxgps._results.unmeasured import Unmeasured


def _bias_scale(
    analysis: Analysis, moments: np.ndarray, target: Target, question: Question
) -> float:
    study = analysis.study

    def by_row(influence: np.ndarray | None = None) -> np.ndarray:
        """The contrast's influence values, from beta's if those are given."""
        (curve,) = curves_of(
            analysis, [target], lambda own, _: (own if influence is None else influence).T
        )
        return np.ravel(cast(np.ndarray, answer(curve, question, np.inf, roots=True).root))

    if analysis.method.smooths:
        residuals, of_beta = representers(for_target(analysis, target))
        return bias_scale(study, residuals, np.column_stack([by_row(each) for each in of_beta]))
    if study.model.couples_rows:
        # Per unit of hazard every row's residual has the same variance, so the mean square of the
        # influence values is the product that the bound asks for.
        rows = study.with_outcome
        in_population = (by_row() * study.chance_of_outcome)[rows]
        return float(np.sqrt(np.average(in_population**2, weights=study.learning_weights(rows))))
    (curve,) = curves_of(analysis, [target])
    link = question.link or curve.link
    gradient = question.weights / link.mu_eta(jointly(curve, question, np.inf).value)
    return linear_bias_scale(study, moments, question.doses[0], gradient)


def unmeasured(
    part: Group,
    targets: Targets,
    doses: tuple[Any, Any],
    scale: str | None,
    category: Any,
    alpha: float,
) -> Unmeasured:
    outcome, curves = part.about.outcome, all_curves(part, targets)
    label, scale = outcome.only(targets, category), outcome.contrast_scale(scale, targets)
    analyses, target, curves = part.analyses, targets.each[label], curves.of_group(None, label)
    (question,) = curves.questions(lambda group: readings.pairs(group, *doses, scale)).values()
    estimate, _, lower, upper = curves.table(lambda _: question, alpha).iloc[0].tolist()
    study, (a, b) = analyses[0].study, question.doses[0]
    if len(question.doses) != 1 or a == b:
        raise InputError("Give two different doses: one, and its reference.")
    if (region := part.region) is None:
        words, moved = f"{part.about.called(study.exposure)} {a:g} against {b:g}", study.exposure
    elif (modifier := part.about.modifier) and a[modifier] != b[modifier]:
        raise InputError(f"A hidden confounder is one of the dose. Keep {modifier!r} the same.")
    else:
        words = " against ".join(
            in_words(region, each, region.extents, part.about.called) for each in (a, b)
        )
        moved = max(study.exposures, key=lambda v: abs(a[v] - b[v]) / region.extents[v].observed.sd)
    if not analyses[0].method.adjusts and study.covariates.names:
        warn(
            "This estimate is not adjusted even for the measured covariates, so they count as "
            "hidden too. Use another method first."
        )

    def contrast(on: str) -> np.ndarray:
        table = readings.contrast(curves, doses, on, alpha, marked=True)
        return table[["estimate", "lower", "upper"]].to_numpy()[0]

    each = [(analysis, covariances(analysis.study, target, moved)) for analysis in analyses]
    ratios, approximation = outcome.risk_ratios(
        study, targets, contrast, np.sqrt(each[0][1][-1, -1])
    )
    strengths = (
        pd.concat([benchmarks(v.study, moments) for v, moments in each]).groupby(level=0).mean()
    )
    strengths = strengths.iloc[np.argsort(-strengths.prod(axis=1).to_numpy())]
    mention = targets.mention.format(label)
    kind = readings.contrast_name(targets, scale).lower().partition(" by time ")[0]
    found = Unmeasured(
        f"{words}, {kind}{mention}",
        estimate,
        lower,
        upper,
        question.link is not IDENTITY,
        float(np.mean([_bias_scale(*pair, target, question) for pair in each])),
        tuple(ratios.tolist()),
        approximation,
        strengths,
    )
    low, high = np.reshape([found.bounds(*pair) for pair in strengths.to_numpy()], (-1, 2)).T
    return replace(found, benchmarks=strengths.assign(low=low, high=high))
