"""`Fit.shift`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, warn
from jaxgps._inference.curve import Curve
from jaxgps._inference.design_root import design_root
from jaxgps._methods.flexible.policies import Policy, Shift
from jaxgps._methods.method import Analysis
from jaxgps._outcomes.families import GAUSSIAN
from jaxgps._outcomes.survival import cautions as survival
from jaxgps._results.panel import When, require_followed
from jaxgps._results.readings import Linked, finite_numbers, reported
from jaxgps._runtime.blas import one_blas_thread

_UNSUPPORTED, _NEGATIVE = 0.05, 0.005  # shares of the rows from which a shift warns


def policies_of(delta: Any, factor: Any) -> pd.Series:
    if (delta is None) == (factor is None):
        raise InputError("Give either delta, to add to every dose, or factor, to multiply it by.")
    name, given = ("delta", delta) if factor is None else ("factor", factor)
    if (values := finite_numbers(given)) is None:
        raise InputError(f"{name} must be one or more finite numbers, not {given!r}.")
    if factor is not None and values.min() <= 0:
        raise InputError("factor must be positive. For one dose for all, use predict().")
    return pd.Series([Policy(**{name: each}) for each in values], pd.Index(values, name=name))


def _linked(analysis: Analysis, shifts: list[Shift], sign: int) -> Linked:
    study, rows = analysis.study, analysis.study.with_outcome
    c, weights = study.c[: study.n], study.learning_weights(rows)
    standing_for = weights / weights.sum() * c.sum() / c[rows]  # more than one under dropout
    influence = np.zeros((study.n, len(shifts)))
    for column, each in zip(influence.T, shifts, strict=True):
        column[rows] = standing_for * (each.influence - np.average(each.influence, weights=weights))
        if each.unsupported > _UNSUPPORTED:
            warn(
                f"That would give {each.unsupported:.0%} of the rows a dose that hardly anyone "
                "like them has, so the result rests on the model. Use a smaller change, or factor=."
            )
    errors = np.linalg.norm(design_root(study.sampling, study.c, influence), axis=1)
    estimates, _, allowances, _ = zip(*shifts, strict=True)
    return Linked(
        sign * np.array(estimates), np.hypot(errors, allowances), np.empty((0, len(shifts)))
    )


def _of_one(analysis: Analysis, policies: list[Policy], when: When | None) -> dict[Any, Linked]:
    study, method = analysis.study, analysis.method
    for policy in policies if study.dose.min() >= 0 else ():
        if (share := np.mean(policy.of(study.dose) < 0)) > _NEGATIVE:
            warn(
                f"That would give {share:.1%} of the rows a negative {study.exposure!r}, which "
                "nobody has, so the result means little. Use factor=, such as 0.9 for a tenth less."
            )
    if when is None:
        found = zip(study.levels or [None], method.shifts(study, policies), strict=True)
        return {level: _linked(analysis, each, 1) for level, each in found}
    require_followed(analysis, when.times, from_first_event=True)
    sign, found_at = -1 if when.measure == "survival" else 1, {}
    for time in when.times:
        for note in survival.thin_follow_up(analysis, time):
            warn(note)
        (each,) = method.shifts(survival.completed(study, time, when.area), policies)
        found_at[time] = _linked(analysis, each, sign)
    return found_at


@one_blas_thread()
def shift_tables(
    analyses: list[Analysis], curve: Curve, policies: pd.Series, when: When | None, alpha: float
) -> dict[Any, pd.DataFrame]:
    """By category or time. `curve` pools the imputations' `analyses`."""
    parts = [_of_one(each, policies.tolist(), when) for each in analyses]
    return {
        level: pd.DataFrame(
            reported(curve, [part[level] for part in parts], GAUSSIAN, alpha), policies.index
        )
        for level in parts[0]
    }
