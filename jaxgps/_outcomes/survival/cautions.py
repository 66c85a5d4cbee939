"""When the data cannot bear what is asked of a time to an event, or Cox's assumptions fail."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxgps._numerics.weighted import quantile
from jaxgps._outcomes.survival.censoring import FEW_EVENTS, Censored

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

_MOST_ROWS = 40_000  # on which censoring is checked, to keep that quick
_FEW_AT_RISK = 10  # the usual rule of ten events, and as many rows at risk
_UNSEEN = 0.02  # the share of the time at risk that may fall in strata with nobody to show it
# Hazards are plainly not proportional if the early log hazard ratios, across the doses, lie this
# far from the overall ones (as a root mean square), with a p-value this small.
_DRIFT, _CHANCE = 0.05, 0.001
_CENSORING_BIAS = 1.25  # standard errors


def unproportional(analysis: Analysis) -> list[str]:
    """Compare the fit with one that stops at the median time of the events."""
    study, problem, follow_up = analysis.study, analysis.problem, analysis.study.observed
    middle = np.median(follow_up.event_times)
    rows = problem.sample.rows
    cut = rows.y._replace(event=rows.y.event * (rows.y.time <= middle))
    programs = problem.with_rows(y=cut).on()
    theta, status, _, _ = programs.solve()
    gap = theta["beta"] - analysis.theta["beta"]
    if status or np.linalg.norm(gap) < _DRIFT or (whole := analysis.closed_form[0]) is None:
        return []
    influence = programs.variance_of(analysis.closed_variance, theta).influence
    root = study.sampling.root(influence - whole, study.c, np)
    statistic = gap @ np.linalg.pinv(root @ root.T) @ gap
    if not special.fdtrc(len(gap), min(study.df, 1e9), statistic / len(gap)) < _CHANCE:
        return []
    low, high = quantile(study.dose, [0.1, 0.9], study.c, "nearest")
    change = np.diff(study.terms_at(np.array([low, high])), axis=0)[0, 1:]
    early, late = (
        np.exp(v["beta"].reshape(-1, len(change)) @ change) for v in (theta, analysis.theta)
    )
    before, overall = (
        v[np.abs(np.log(early / late)).argmax()] for v in (early, late)
    )  # of any cause
    return [
        f"The hazards are not proportional: the ratio of {study.exposure} {high:.4g} to {low:.4g} "
        f"is {before:.3g} until time {middle:.4g}, and {overall:.3g} overall. So it is only an "
        f"average, and the risks are biased. For risks without that assumption write "
        f"'{study.formula_with_smooth}', and leave method out."
    ]


def informative_censoring(analysis: Analysis, horizon: float) -> list[str]:
    """Compare the overall risk with censoring modelled on what Cox's model holds, and on all."""
    study, follow_up = analysis.study, analysis.study.observed
    if not analysis.method.adjusts or follow_up.entry is not None:
        return []
    some = slice(None, None, -(-study.outcomes // _MOST_ROWS))
    z, x, c = (v[study.with_outcome][some] for v in (study.rows.z, study.rows.x, study.c))
    censored = Censored(follow_up.time[some], follow_up.event[some], c, horizon)
    if min(censored.event.leaves.sum(), censored.censoring.leaves.sum()) < FEW_EVENTS:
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
        f"allow for: the risk by time {horizon:g} is off by about {bias / error:.1f} "
        f"standard errors. Write '{study.formula_with_smooth}', and leave method out."
    ]


def thin_follow_up(analysis: Analysis, time: float) -> list[str]:
    """Whether the rows at risk can speak for everyone until that time."""
    study, follow_up = analysis.study, analysis.study.observed
    events = follow_up.event_times[follow_up.event_times <= time]
    if len(events) < _FEW_AT_RISK:
        return [
            f"There are only {len(events)} events by time {time:g}, so its intervals cannot be "
            "trusted. Use a later time."
        ]
    entry = np.full(len(follow_up.time), -1.0) if follow_up.entry is None else follow_up.entry

    def at_risk(times: np.ndarray | float, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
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
    if analysis.adjustment.strata is None:
        return []
    # A stratum with nobody at risk has no hazard then, which matters as far as it survives.
    some = events[np.linspace(0, len(events) - 1, 50).astype(int)]
    strata, unseen = analysis.adjustment.strata[study.with_outcome], 0.0
    for rows in np.split(np.argsort(strata), np.cumsum(np.bincount(strata))[:-1]):
        if len(rows) and (empty := at_risk(some, rows) == 0).any():
            own = follow_up.time[rows][follow_up.event[rows] > 0]
            hazard = (own[:, None] < some[empty]).T @ (1 / at_risk(own, rows))
            unseen += len(rows) / len(strata) * np.exp(-hazard).sum() / len(some)
    if unseen < _UNSEEN:
        return []
    # Censoring that follows the score may follow the risk too, which no baseline hazard mends.
    cure = f"Use an earlier time, or write '{study.formula_with_smooth}' and leave method out."
    if follow_up.entry is not None:
        cure = "Use method='balanced', which has one baseline hazard."
    return [
        f"Some strata have nobody at risk for part of the time until {time:g}, so these risks are "
        f"too low. {cure}"
    ]
