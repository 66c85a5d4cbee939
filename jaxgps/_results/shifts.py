"""`Fit.shift`: the change in the mean under policies for the dose."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.arguments import finite_numbers
from jaxgps._data.study import Study
from jaxgps._errors import InputError, warn, within
from jaxgps._inference.estimate import GROUP, CurveEstimate, stack
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.flexible.policies import Policy, Shift
from jaxgps._nuisance.working_models import learned_predictors
from jaxgps._outcomes.outcome import Targets
from jaxgps._results.curves import by_target
from jaxgps._results.result import Result
from jaxgps._results.tables import tabulate
from jaxgps._runtime.passes import placed_on
from jaxgps._runtime.process import one_blas_thread

# Shares of the rows from which a shift warns: judgements.
_UNSUPPORTED, _NEGATIVE = 0.05, 0.005


def policies_of(delta: Any, factor: Any) -> pd.Series:
    if (delta is None) == (factor is None):
        raise InputError("Give either delta, to add to every dose, or factor, to multiply it by.")
    name, given = ("delta", delta) if factor is None else ("factor", factor)
    if (values := finite_numbers(given)) is None:
        raise InputError(f"{name} must be one or more finite numbers, not {given!r}.")
    if factor is not None and values.min() <= 0:
        raise InputError("factor must be positive. For one dose for all, use predict().")
    return pd.Series([Policy(**{name: each}) for each in values], pd.Index(values, name=name))


def _estimate(study: Study, shifts: list[Shift], points: pd.Index, df: float) -> CurveEstimate:
    influence = np.column_stack([each.influence for each in shifts])
    influence -= np.average(influence, 0, study.c)
    for each in shifts:
        if each.unsupported > _UNSUPPORTED:
            warn(
                f"That would give {each.unsupported:.0%} of the rows a dose that hardly anyone "
                "like them has, so the result rests on the model. Use a smaller change, or factor=."
            )
    errors = np.linalg.norm(study.sampling.root(influence, study.c, np), axis=1)
    value, allowances = np.transpose([(each.estimate, each.allowance) for each in shifts])
    return CurveEstimate.at(points, value, df, se=np.hypot(errors, allowances))


def _of_one(
    analysis: Analysis, policies: pd.Series, targets: Targets, df: float
) -> Iterator[CurveEstimate]:
    """For each target."""
    study, method, outcome = analysis.study, analysis.method, analysis.study.outcome
    for policy in policies if study.dose.min() >= 0 else ():
        if (share := np.average(policy.of(study.dose) < 0, weights=study.c)) > _NEGATIVE:
            warn(
                f"That would give {share:.1%} of the rows a negative {study.exposure!r}, which "
                "nobody has, so the result means little. Use factor=, such as 0.9 for a tenth less."
            )
    if not method.smooths:
        raise InputError(
            f"method={method.name!r} estimates only the average curve, while a shift depends on "
            "how the effect differs between people. Use method='flexible', as with "
            f"'{study.formula_with_smooth}'."
        )
    outcome.require(study, targets.each.values(), varying=True)
    for target in targets.each.values():
        for note in outcome.cautions_at(analysis, target):
            warn(note)
        shifts = method.shifts(
            outcome.as_number(study, target, learned_predictors), policies.tolist()
        )
        found = _estimate(study, shifts, policies.index, df)
        yield replace(found, value=-found.value) if targets.complement else found


@one_blas_thread()
def shift(result: Result, policies: pd.Series, targets: Targets, alpha: float) -> pd.DataFrame:
    groups = {}
    for group, part in result.parts.items():
        with within(result.by, group), placed_on(part.analyses[0].device):
            each = [list(_of_one(v, policies, targets, part.complete_df)) for v in part.analyses]
        groups[group] = by_target(
            targets.axis, dict(zip(targets.each, zip(*each, strict=True), strict=True))
        )
    return tabulate(stack(GROUP, result.by, groups), alpha)
