"""`Fit.shift`: the mean outcome under policies for the dose, against the mean now."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxgps._data.study import Study
from jaxgps._errors import InputError, one_of, warn, warning_once, within
from jaxgps._inference.estimate import GROUP, CurveEstimate, stack
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.flexible.policies import Policy, Shift
from jaxgps._numerics.links import IDENTITY, LOG, LOGIT, Link
from jaxgps._numerics.points import columns_of, with_values
from jaxgps._outcomes.outcome import Targets
from jaxgps._results.curves import by_target
from jaxgps._results.region import Region
from jaxgps._results.result import Result
from jaxgps._results.tables import tabulate
from jaxgps._runtime.passes import placed_on
from jaxgps._runtime.process import one_blas_thread

# Shares of the rows from which a shift warns: judgements.
_UNSUPPORTED, _NEGATIVE = 0.05, 0.005
SCALES = ("difference", "ratio", "attributable", "mean")


def _by_exposure(study: Study, doses: np.ndarray) -> dict[str, np.ndarray]:
    return columns_of(doses) or {study.exposure: doses}


def _is_a_plane(study: Study) -> bool:
    """Whether a shift is then a sum of slopes, wherever it leads."""
    return set(study.curve.names) == set(study.exposures)


def _warn_of(study: Study, region: Region | None, policy: Policy, shift: Shift) -> None:
    now, unsupported = _by_exposure(study, study.doses), shift.unsupported
    for name, after in _by_exposure(study, policy.doses).items():
        if now[name].min() >= 0 and (share := np.average(after < 0, weights=study.c)) > _NEGATIVE:
            warn(
                f"That would give {share:.1%} of the rows a negative {name!r}, which "
                "nobody has, so the result means little. Use factor=, such as 0.9 for a tenth less."
            )
    if region is not None and not _is_a_plane(study):
        lost = region.holds(study.doses) & ~region.holds(policy.doses)
        unsupported = float(np.average(lost, weights=study.c))
    if unsupported > _UNSUPPORTED:
        cure = "Use a smaller change, or factor=." if policy.affine else "Keep nearer the data."
        warn(
            f"That would give {unsupported:.0%} of the rows a dose that hardly anyone "
            f"like them has, so the result rests on the model. {cure}"
        )


def _link(targets: Targets, scale: str, means: np.ndarray) -> Link:
    """On whose scale the interval is built."""
    if scale == "mean":
        return LOGIT if targets.of_chances and ((means > 0) & (means < 1)).all() else IDENTITY
    if scale != "difference" and means.min() <= 0:
        raise InputError("A ratio needs positive means, now and under the policy. Leave scale out.")
    return IDENTITY if scale == "difference" else LOG


def _estimate(
    analysis: Analysis,
    shifts: list[Shift],
    targets: Targets,
    scale: str,
    points: pd.Index,
    df: float,
) -> CurveEstimate:
    study, sign = analysis.study, -1 if targets.complement else 1
    first, *changes = (sign * each.estimate for each in shifts)
    now = first + targets.complement
    link = _link(targets, scale, means := now + np.r_[0, changes])
    slopes, against = 1 / link.mu_eta(means), float(scale != "mean")
    # The derivatives in the mean now, and in each change.
    gradient = np.column_stack([slopes[1:] - against * slopes[0], np.diag(slopes[1:])])
    value = link.link(means[1:], np) - against * link.link(now, np)
    influence = gradient @ np.array([each.influence for each in shifts])
    influence -= np.average(influence, 1, study.c)[:, None]
    root = study.sampling.root(influence.T, study.c, np), gradient @ [v.allowance for v in shifts]
    se = np.linalg.norm(np.hstack(root), axis=1)
    return CurveEstimate.at(
        points, np.array(changes) if scale == "difference" else value, df, link, se=se
    )


def _parts(study: Study, policy: Policy, names: list[str]) -> Iterator[Policy]:
    """For each exposure: the policy for it alone, and for all but it."""
    for name in names:
        for start, other in ((study.doses, policy.doses), (policy.doses, study.doses)):
            yield Policy(with_values(start, {name: other[name]}), augmented=False)
    yield policy._replace(augmented=False)


def _contributions(whole: Shift, parts: list[Shift]) -> np.ndarray:
    """The mean of each exposure's change when it moves first and last, which for two is Shapley's
    value. What then remains of the whole is shared in proportion to their sizes."""
    *each, together = (part.estimate for part in parts)
    first, others = np.reshape(each, (-1, 2)).T
    own = (first + together - others) / 2
    sizes = np.abs(own) + 1e-300
    return own + (whole.estimate - own.sum()) * sizes / sizes.sum()


def _of_one(
    analysis: Analysis,
    region: Region | None,
    plans: pd.Series,
    targets: Targets,
    scale: str,
    df: float,
) -> Iterator[tuple[CurveEstimate, ...]]:
    """For each target: the estimate, and what each of several exposures that move adds to it."""
    study, outcome = analysis.study, analysis.study.outcome
    outcome.require(study, targets.each.values(), varying=True)
    policies = [plan.on(study) for plan in plans]
    names = moving(study.exposures, plans) if scale == "difference" else []
    parts = [part for each in policies for part in _parts(study, each, names)] if names else []
    for target in targets.each.values():
        for note in outcome.cautions_at(analysis, target):
            warn(note)
        now, *shifts = analysis.method.shifts(analysis, target, [*policies, *parts])
        for policy, shift in zip(policies, shifts, strict=False):
            _warn_of(study, region, policy, shift)
        count, step = len(policies), len(parts) // len(policies)
        found = [_estimate(analysis, [now, *shifts[:count]], targets, scale, plans.index, df)]
        if names:
            own = (shifts[count + j * step :][:step] for j in range(count))
            added = np.transpose(list(map(_contributions, shifts, own)))
            sign = -1 if targets.complement else 1
            found += [CurveEstimate.at(plans.index, sign * v, df, se=0 * v) for v in added]
        yield tuple(found)


def moving(exposures: tuple[str, ...], plans: pd.Series) -> list[str]:
    """The exposures that the plans move, if they are several."""
    names = [v for v in exposures if any(v in plan.rules or plan.together for plan in plans)]
    return names if len(names) > 1 else []


def require_shifts(result: Result) -> None:
    analysis = next(iter(result.parts.values())).analyses[0]
    if not analysis.method.smooths and len(analysis.study.exposures) == 1:
        raise InputError(
            f"method={analysis.method.name!r} estimates only the average curve, while a shift "
            "depends on how the effect differs between people. Use method='flexible', as with "
            f"'{analysis.study.formula_with_smooth}'."
        )


@one_blas_thread()
def shift(
    result: Result, plans: pd.Series, targets: Targets, scale: str | None, alpha: float
) -> pd.DataFrame:
    scale, groups = one_of("scale", scale or "difference", SCALES), {}
    for group, part in result.parts.items():
        how = part.region, plans, targets, scale, part.complete_df
        with within(result.by, group), placed_on(part.analyses[0].device), warning_once():
            each = [list(_of_one(analysis, *how)) for analysis in part.analyses]
        by_label = dict(zip(targets.each, zip(*each, strict=True), strict=True))
        groups[group] = [
            by_target(targets.axis, {k: [v[j] for v in own] for k, own in by_label.items()})
            for j in range(len(each[0][0]))
        ]
    table, *added = (
        tabulate(stack(GROUP, result.by, dict(zip(groups, each, strict=True))), alpha)
        for each in zip(*groups.values(), strict=True)
    )
    for name, own in zip(moving(result.about.exposures, plans), added, strict=False):
        table[f"from {name}"] = own["estimate"].to_numpy()
    if scale == "attributable":
        ends = ["estimate", "lower", "upper"]
        table[ends] = 1 - table[["estimate", "upper", "lower"]].to_numpy()
    return table
