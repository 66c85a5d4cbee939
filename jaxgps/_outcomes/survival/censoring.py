"""Censoring: censored times as complete pseudo-outcomes.

Given working models of the event and of censoring, each row gets a value whose mean, given its dose
and covariates, is its chance of surviving if either model is right. This is the doubly robust
censoring unbiased transformation of Rubin and van der Laan (2007, International Journal of
Biostatistics 3:4). Cox's model needs none of this: it takes censoring to be independent.
"""

from typing import NamedTuple

import numpy as np

from jaxgps._data.margins import alone
from jaxgps._data.study import Study
from jaxgps._errors import warn
from jaxgps._numerics.irls import WorkingModel, irls
from jaxgps._numerics.links import LOG
from jaxgps._outcomes.glm.families import POISSON
from jaxgps._outcomes.glm.outcome import Number
from jaxgps._outcomes.outcome import Learn
from jaxgps._outcomes.survival.incidence_curve import share_leaving

_LEAST_CHANCE = 0.02  # of being still followed, which bounds a row's weight
_MOST_HAZARD = 20.0  # cumulative; survival is then 2e-9, and as good as none
# The integral over time takes this many steps in the hazard of censoring, and an area this many.
_LEVELS, _NODES = 32, 128
# For the log-linear working model, all judgements: its steps, their end, and a prior's precision.
_MOST_STEPS, _SETTLED, _RIDGE = 12, 1e-3, 4.0
_MOST_LINEAR, _MOST_FLEXIBLE = 10, 8  # bounds on a log relative hazard
FEW_EVENTS = 30  # with fewer, a working model stays log-linear
# A fit warns if more than the second share of rows had under the first chance of being followed.
_SELDOM_FOLLOWED, _MANY = 0.05, 0.03


class Exits(NamedTuple):
    """Who leaves when, for one reason, as far as a horizon."""

    place: np.ndarray  # of each row's exit among the distinct ones, in order
    leaves: np.ndarray  # whether for this reason
    c: np.ndarray  # case weights

    def cumulative(self, relative: np.ndarray) -> np.ndarray:
        """Breslow's baseline hazard through each place. With equal rows, Kaplan and Meier's."""
        at_risk, risk = (
            np.cumsum(np.bincount(self.place, w)[::-1])[::-1] for w in (self.c, self.c * relative)
        )
        share = np.minimum(np.bincount(self.place, self.c * self.leaves) / at_risk, 1 - 1e-9)
        return np.cumsum(-np.log1p(-share) * at_risk / risk)

    def offset(self, relative: np.ndarray) -> np.ndarray:
        """Under which a Poisson regression of `leaves` is a step towards Cox's."""
        risk = np.cumsum(np.bincount(self.place, self.c * relative)[::-1])[::-1]
        exposed = np.cumsum(np.bincount(self.place, self.c * self.leaves) / risk)[self.place]
        return np.log(np.maximum(exposed, 1e-6 * exposed.max()))

    def linear(self, x: np.ndarray) -> np.ndarray:
        """Each row's relative hazard, log-linear in standardized columns with an intercept.

        Poisson steps alternate with updates of the baseline hazard, which is in the offset.
        """
        if not self.leaves.any():
            return np.ones(len(x))
        beta = np.zeros(x.shape[1])

        def relative() -> np.ndarray:
            return np.exp(np.clip(x @ beta, -_MOST_LINEAR, _MOST_LINEAR))

        def with_baseline(hazards: np.ndarray) -> np.ndarray:
            return np.log(hazards) + self.offset(hazards)

        def regress(at: WorkingModel) -> np.ndarray | None:
            nonlocal beta
            weights = self.c * at.mu_eta
            gram = (x.T * weights) @ x + _RIDGE * np.eye(len(beta))
            step = np.linalg.solve(gram, (weights * at.residual) @ x - _RIDGE * beta)
            beta = beta + step / max(np.linalg.norm(step), 1)
            return None if np.abs(step).max() < _SETTLED else with_baseline(relative())

        irls(LOG, 1.0 * self.leaves, with_baseline(relative()), _MOST_STEPS, regress)
        return relative()


class Censored:
    """Follow-up as far as a horizon. At one time, events come before censoring."""

    def __init__(self, time: np.ndarray, event: np.ndarray, c: np.ndarray, horizon: float) -> None:
        self.horizon, self.time = horizon, np.minimum(time, horizon)
        died, lost = (event > 0) & (time <= horizon), (event == 0) & (time < horizon)
        rank = np.unique(self.time, return_inverse=True)[1]
        place = np.unique(2 * rank + ~died, return_inverse=True)[1]
        self.event, self.censoring = Exits(place, died, c), Exits(place, lost, c)

    def still_followed(self, of_censoring: np.ndarray) -> np.ndarray:
        """Each row's chance of not being censored before the horizon."""
        return np.exp(-of_censoring * self.censoring.cumulative(of_censoring)[-1])

    def survival(self, of_event: np.ndarray, of_censoring: np.ndarray, area: bool) -> np.ndarray:
        """From each row's relative hazards: its value at the horizon, or the `area` up to it."""
        places, first = np.unique(self.event.place[self.event.leaves], return_index=True)
        hazard = np.append(0, self.event.cumulative(of_event)[places])
        censoring = self.censoring.cumulative(of_censoring)[places]
        seen = np.searchsorted(places, self.event.place, "right")  # how many times of events

        # The value changes only at events. Where those are many, a few stand for their neighbours.
        counts = np.arange(len(hazard))
        weights = 1.0 * (counts == counts[-1])
        if area:
            spans = np.diff(np.r_[0, self.time[self.event.leaves][first], self.horizon])
            stride = -(-len(hazard) // _NODES)
            nodes = np.minimum(counts // stride * stride + stride // 2, counts[-1])
            weights = np.bincount(nodes, spans, len(hazard))
        levels = np.floor(censoring / (censoring[-1] + 1e-300) * _LEVELS)
        stops = np.flatnonzero((weights[1:] > 0) | (np.diff(levels, append=np.inf) > 0)) + 1

        total, running, before, previous = weights[0], 1.0, 1.0, 0
        for stop in stops.tolist():
            followed = np.exp(-of_censoring * censoring[previous:stop].mean())
            now = np.exp(np.minimum(of_event * hazard[np.minimum(seen, stop)], _MOST_HAZARD))
            died = self.event.leaves & (seen > previous) & (seen <= stop)
            running += (now * ~died - before) / np.maximum(followed, _LEAST_CHANCE)
            if weights[stop]:
                alive = np.exp(-np.minimum(of_event * hazard[stop], _MOST_HAZARD))
                total += weights[stop] * running * alive
            before, previous = now, stop
        return total


def _incidences(
    censored: Censored,
    each: list[Exits],
    of_causes: np.ndarray,
    of_censoring: np.ndarray,
    area: bool,
) -> np.ndarray:
    """Causes × rows: each one's value at the horizon, or the `area` up to it.

    A row's expected outcome, given its history, changes as it is followed. Those changes are
    weighted by the inverse of the chance of being followed, and added to the first expectation.
    """
    event = censored.event
    places, first = np.unique(event.place[event.leaves], return_index=True)
    times, seen = censored.time[event.leaves][first], np.searchsorted(places, event.place, "right")
    hazards = np.array(
        [np.append(0, v.cumulative(r)[places]) for v, r in zip(each, of_causes, strict=True)]
    )
    censoring = censored.censoring.cumulative(of_censoring)[places]
    levels = np.floor(censoring / (censoring[-1] + 1e-300) * _LEVELS)
    levels += np.arange(len(places)) * _LEVELS // len(places)
    stops = np.flatnonzero(np.diff(levels, append=np.inf) > 0) + 1
    spans = list(zip([0, *stops[:-1].tolist()], stops.tolist(), strict=True))
    outcome = np.array([v.leaves for v in each]) * (
        censored.horizon - censored.time if area else 1.0
    )

    def onward(start: np.ndarray, span: tuple[int, int], later: np.ndarray) -> np.ndarray:
        """The expected outcome of a survivor at `start`, given that at the end of its span."""
        own = of_causes * (hazards[:, span[1], None] - hazards[:, start])
        payoff = censored.horizon - times[slice(*span)].mean() if area else 1
        return payoff * own * share_leaving(own.sum(0)) + np.exp(-own.sum(0)) * later

    total, later = np.zeros((2, *outcome.shape))
    for span in spans[::-1]:
        earlier = onward(np.array([span[0]]), span, later)
        died = event.leaves & (seen <= span[1])
        now = np.where(died, outcome, onward(seen.clip(*span), span, later))
        followed = np.exp(-of_censoring * censoring[slice(*span)].mean())
        total += (seen > span[0]) * (now - earlier) / np.maximum(followed, _LEAST_CHANCE)
        later = earlier
    return total + later


def _relative_hazards(study: Study, exits: Exits, learn: Learn) -> np.ndarray:
    """Of a working model that is proportional, but takes any shape in the dose and covariates."""
    relative = exits.linear(np.hstack([study.rows.z, study.rows.x[:, 1:2]])[study.with_outcome])
    if exits.leaves.sum() < FEW_EVENTS:
        return relative
    counts = study.derived(Number(POISSON), y=1.0 * exits.leaves, offset=exits.offset(relative))
    if (predictors := learn(counts)) is None:
        return relative
    return np.exp(np.clip(predictors - np.median(predictors), -_MOST_FLEXIBLE, _MOST_FLEXIBLE))


def _with_censoring(study: Study, time: float, learn: Learn) -> tuple[Censored, np.ndarray]:
    """Follow-up until that time, and each row's relative hazard of censoring."""
    follow_up, c = study.observed, study.learning_weights(study.with_outcome)
    censored = Censored(follow_up.time, follow_up.event, c, time)
    of_censoring = _relative_hazards(study, censored.censoring, learn)
    seldom = censored.still_followed(of_censoring) < _SELDOM_FOLLOWED
    if (share := c @ seldom / c.sum()) > _MANY:
        warn(
            f"{share:.0%} of the rows had under a {_SELDOM_FOLLOWED:.0%} chance of being followed "
            f"until time {time:g}, so their risk by then rests on a model. Use an earlier time."
        )
    return censored, of_censoring


def pseudo_outcomes(study: Study, time: float, area: bool, learn: Learn) -> np.ndarray:
    """For each row with an outcome: its survival to that time, or the `area` under its curve."""
    censored, of_censoring = _with_censoring(study := alone(study, adjusted=True), time, learn)
    # Without censoring, every model of the event gives the outcomes themselves.
    of_event = of_censoring
    if censored.censoring.leaves.any():
        of_event = _relative_hazards(study, censored.event, learn)
    return censored.survival(of_event, of_censoring, area)


def exits_by_cause(censored: Censored, cause: np.ndarray, count: int) -> list[Exits]:
    event = censored.event
    return [event._replace(leaves=event.leaves & (cause == 1 + j)) for j in range(count)]


def pseudo_incidences(
    study: Study, causes: int, time: float, area: bool, learn: Learn
) -> np.ndarray:
    """Causes × rows with an outcome: whether it came by that time, or the `area` of time lost."""
    censored, of_censoring = _with_censoring(study := alone(study, adjusted=True), time, learn)
    each, of_causes = (
        exits_by_cause(censored, study.observed.cause, causes),
        [of_censoring] * causes,
    )
    if censored.censoring.leaves.any():
        of_causes = [_relative_hazards(study, exits, learn) for exits in each]
    return _incidences(censored, each, np.array(of_causes), of_censoring, area)
