"""What methods need, and must say, when the outcome is a time to an event."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from jaxgps._data.study import Study
from jaxgps._errors import warn
from jaxgps._inference.design_root import design_root
from jaxgps._methods.method import Analysis
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._outcomes.families import COMPLETED, GAUSSIAN, POISSON
from jaxgps._outcomes.survival.censoring import Censored, Course

_MOST_ROWS = 40_000  # on which a working model is learned
_FEW_EVENTS, _FEW_AT_RISK = 30, 10
_SELDOM_FOLLOWED, _MANY = 0.05, 0.03
# Hazards are plainly not proportional if the early log hazard ratios, across the doses, lie this
# far from the overall ones (as a root mean square), with a p-value this small.
_DRIFT, _CHANCE = 0.05, 0.001
_CENSORING_BIAS = 1.25  # standard errors


def _relative_hazards(study: Study, course: Course) -> np.ndarray:
    """Of a working model that is proportional, but takes any shape in the dose and covariates."""
    rows = study.rows
    x = np.hstack([rows.z[: study.n], rows.x[: study.n, 1:2]])[study.with_outcome]
    relative = course.linear(x)
    if course.leaves.sum() < _FEW_EVENTS:
        return relative
    counts = study.having(POISSON, y=1.0 * course.leaves, offset=course.offset(relative))
    reference = WorkingModels(counts, most_rows=_MOST_ROWS)
    if not reference.learnable:
        return relative
    predictors = reference.predictors(reference.surface.model.coefficients)[study.with_outcome]
    return np.exp(np.clip(predictors - np.median(predictors), -8, 8))


def completed(study: Study, time: Any, area: bool = False) -> Study:
    """The study with an outcome whose mean is the risk by a time, or the restricted mean."""
    follow_up, c = study.follow_up, study.learning_weights(study.with_outcome)
    censored = Censored(follow_up.time, follow_up.event, c, time)
    of_censoring = _relative_hazards(study, censored.censoring)
    # Without censoring, every model of the event gives the outcomes themselves.
    of_event = of_censoring
    if censored.censoring.leaves.any():
        of_event = _relative_hazards(study, censored.event)
    seldom = censored.still_followed(of_censoring) < _SELDOM_FOLLOWED
    if (share := c @ seldom / c.sum()) > _MANY:
        warn(
            f"{share:.0%} of the rows had under a {_SELDOM_FOLLOWED:.0%} chance of being followed "
            f"until time {time:g}, so their risk by then rests on a model. Use an earlier time."
        )
    values = censored.survival(of_event, of_censoring, area)
    shift = float(values.mean()) if area else 0.0
    found = (
        study.having(GAUSSIAN, y=values - shift) if area else study.having(COMPLETED, y=1 - values)
    )
    return dataclasses.replace(found, horizon=time, outcome_shift=shift)


def _drift(analysis: Analysis) -> list[str]:
    """Compare the fit with one that stops at the median time of the events."""
    study, problem, follow_up = analysis.study, analysis.problem, analysis.study.follow_up
    middle = np.median(follow_up.time[follow_up.event > 0])
    rows = problem.sample.rows
    early = rows.full._replace(event=rows.full.event * (rows.full.time <= middle))
    programs = problem.having(rows=rows._replace(full=early)).on()
    theta, status, _, _ = programs.solve()
    gap = theta["beta"] - analysis.theta["beta"]
    if status or np.linalg.norm(gap) < _DRIFT or (whole := analysis.closed_form[0]) is None:
        return []
    influence = programs.spread(analysis.closed_variance, theta).influence[: study.n]
    root = design_root(study.sampling, study.c, influence - whole)
    statistic = gap @ np.linalg.pinv(root @ root.T) @ gap
    if not special.fdtrc(len(gap), min(study.df, 1e9), statistic / len(gap)) < _CHANCE:
        return []
    low, high = np.quantile(study.dose, [0.1, 0.9], method="nearest")
    change = np.diff(study.curve.apply(study.basis.at(np.array([low, high]))), axis=0)[0, 1:]
    before, overall = (np.exp(change @ each["beta"]) for each in (theta, analysis.theta))
    return [
        f"The hazards are not proportional: the ratio of {study.exposure} {high:.4g} to {low:.4g} "
        f"is {before:.3g} until time {middle:.4g}, and {overall:.3g} overall. So it is only an "
        f"average, and the risks are biased. For risks without that assumption write "
        f"'{study.formula_with_smooth}', and leave method out."
    ]


def cautions(analysis: Analysis) -> list[str]:
    if not analysis.family.couples_rows:
        return []
    events, terms = int(analysis.study.follow_up.event.sum()), len(analysis.theta["beta"])
    if events < 10 * terms:
        return [
            f"There are only {events} events for {terms} coefficient(s), so the intervals are "
            "likely too narrow. Use fewer terms, or longer follow-up."
        ]
    return _drift(analysis) if events >= _FEW_EVENTS else []


def informative_censoring(analysis: Analysis) -> list[str]:
    """Compare the overall risk with censoring modelled on what Cox's model holds, and on all."""
    study, follow_up = analysis.study, analysis.study.follow_up
    if (
        not analysis.family.couples_rows
        or not analysis.method.adjusts
        or follow_up.entry is not None
    ):
        return []
    some = slice(None, None, -(-study.outcomes // _MOST_ROWS))
    z, x, c = (
        v[: study.n][study.with_outcome][some] for v in (study.rows.z, study.rows.x, study.c)
    )
    censored = Censored(follow_up.time[some], follow_up.event[some], c, study.horizon or 0.0)
    if min(censored.event.leaves.sum(), censored.censoring.leaves.sum()) < _FEW_EVENTS:
        return []
    held = [x]
    if analysis.adjustment.strata is not None:
        score = analysis.adjustment.strata[study.with_outcome][some]
        held.append((score - score.mean())[:, None] / (score.std() + 1e-9))
    fewer, every = (
        censored.survival(censored.event.linear(v), censored.censoring.linear(v), False)
        for v in (np.hstack(held), np.hstack([*held, z[:, 1:]]))
    )
    shares = c / c.sum()
    bias, error = abs(shares @ (fewer - every)), np.linalg.norm(shares * (every - shares @ every))
    if bias < max(_CENSORING_BIAS * error, 3 * np.linalg.norm(shares * (fewer - every))):
        return []
    return [
        "Censoring goes with covariates that also predict the event, which Cox's model does not "
        f"allow for: the risk by time {study.horizon:g} is off by about {bias / error:.1f} "
        f"standard errors. Write '{study.formula_with_smooth}', and leave method out."
    ]


def thin_follow_up(analysis: Analysis, time: float) -> list[str]:
    """Whether the rows at risk can speak for everyone until that time."""
    study, follow_up = analysis.study, analysis.study.follow_up
    events = np.sort(follow_up.time[(follow_up.event > 0) & (follow_up.time <= time)])
    if len(events) < _FEW_AT_RISK:
        return [
            f"There are only {len(events)} events by time {time:g}, so its intervals cannot be "
            "trusted. Use a later time."
        ]
    entry = np.full(len(follow_up.time), -1.0) if follow_up.entry is None else follow_up.entry

    def at_risk(times: Any, rows: Any = slice(None)) -> np.ndarray:
        entered, left = (np.searchsorted(np.sort(v[rows]), times) for v in (entry, follow_up.time))
        return entered - left

    if (last := at_risk(time)) < _FEW_AT_RISK:
        return [
            f"Only {last} rows are still followed at time {time:g}, so its intervals cannot be "
            "trusted. Use an earlier time."
        ]
    if (few := at_risk(events) < _FEW_AT_RISK).any():
        return [
            f"Fewer than {_FEW_AT_RISK} rows had entered by the events until time "
            f"{events[few][-1]:g}, so risks cannot be trusted. Start later: give no entry an "
            "earlier time, as in Surv(pmax(entry, 50), time, event) with subset='time > 50'."
        ]
    if not analysis.family.couples_rows or analysis.adjustment.strata is None:
        return []
    # A stratum with nobody at risk has no hazard then, which matters as far as it survives.
    some = events[np.linspace(0, len(events) - 1, 50).astype(int)]
    strata, unseen = analysis.adjustment.strata[study.with_outcome], 0.0
    for rows in np.split(np.argsort(strata), np.cumsum(np.bincount(strata))[:-1]):
        if len(rows) and (empty := at_risk(some, rows) == 0).any():
            own = follow_up.time[rows][follow_up.event[rows] > 0]
            hazard = (own[:, None] < some[empty]).T @ (1 / at_risk(own, rows))
            unseen += len(rows) / len(strata) * np.exp(-hazard).sum() / len(some)
    if unseen < 0.02:
        return []
    return [
        f"Some strata have nobody at risk for part of the time until {time:g}, so these risks are "
        "too low. Use method='balanced', which has one baseline hazard."
    ]
