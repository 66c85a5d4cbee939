"""Censored times as complete outcomes.

Given working models of the event and of censoring, each row gets a value whose mean, given its dose
and covariates, is its chance of surviving if either model is right (Rubin and van der Laan, 2007).
"""

from typing import NamedTuple

import numpy as np

_LEAST_CHANCE = 0.02  # of being still followed, which bounds a row's weight
_MOST_HAZARD = 20.0
_LEVELS, _NODES = 32, 128
_ALTERNATIONS = 12


class Course(NamedTuple):
    """Who leaves when, for one reason, as far as a horizon."""

    place: np.ndarray  # of each row's exit among the distinct ones, in order
    leaves: np.ndarray  # whether for this reason
    c: np.ndarray

    def cumulative(self, relative: np.ndarray) -> np.ndarray:
        """The baseline hazard through each place. With equal rows it is Kaplan and Meier's."""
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
        """Each row's relative hazard, log-linear in standardized columns with an intercept."""
        predictor, beta = np.zeros(len(x)), np.zeros(x.shape[1])
        for _ in range(_ALTERNATIONS if self.leaves.any() else 0):
            expected = self.c * np.exp(predictor + self.offset(np.exp(predictor)))
            # The ridge is a weak prior, for few events.
            score = (self.c * self.leaves - expected) @ x - 4 * beta
            step = np.linalg.solve((x.T * expected) @ x + 4 * np.eye(len(beta)), score)
            beta += step / max(np.linalg.norm(step), 1)
            predictor = np.clip(x @ beta, -10, 10)
            if np.abs(step).max() < 1e-3:
                break
        return np.exp(predictor)


class Censored:
    """Follow-up as far as a horizon. At one time, events come before censoring."""

    def __init__(self, time: np.ndarray, event: np.ndarray, c: np.ndarray, horizon: float) -> None:
        self.horizon, self.time = horizon, np.minimum(time, horizon)
        died, lost = (event > 0) & (time <= horizon), (event == 0) & (time < horizon)
        rank = np.unique(self.time, return_inverse=True)[1]
        place = np.unique(2 * rank + ~died, return_inverse=True)[1]
        self.event, self.censoring = Course(place, died, c), Course(place, lost, c)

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
