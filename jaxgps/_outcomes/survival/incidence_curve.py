"""Cumulative incidences under cause-specific Cox models, and the time lost to each cause.

This is Aalen and Johansen's (1978) estimator in exponential form, as in R's `survfit`: at each time
the survivors fall by exp(−hazard), and the causes share those who leave as they share the hazard.
"""

import functools
from dataclasses import dataclass

import numpy as np

from jaxgps._inference.curve import DOSES_AT_ONCE
from jaxgps._outcomes.curves import AveragedCurve
from jaxgps._outcomes.survival.cox import Windows
from jaxgps._outcomes.survival.risk_curve import RiskCurve

# Beyond so many times of events, neighbours are taken together, which errs by the square of a step.
_FEWEST_STEPS, _MOST_STEPS = 128, 512


def share_leaving(hazard: np.ndarray) -> np.ndarray:
    """(1 − exp(−hazard)) / hazard, which is one at zero."""
    return np.where(hazard > 1e-12, -np.expm1(-hazard) / np.maximum(hazard, 1e-12), 1)


@dataclass(frozen=True)
class IncidenceCurve(RiskCurve):
    """`level` is the cause, from 0. With None it is of any cause, and an area is the time lived."""

    @functools.cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The time at which each ends, and the mean time of its events."""
        events = self.analysis.study.observed.event_times
        events = events[events <= self.time]
        if len(ends := np.unique(events)) > _MOST_STEPS:
            ends = np.unique(
                np.quantile(events, np.arange(1, _MOST_STEPS + 1) / _MOST_STEPS, method="higher")
            )
        step = np.searchsorted(ends, events)
        spare = (0, (_FEWEST_STEPS if len(ends) <= _FEWEST_STEPS else _MOST_STEPS) - len(ends))
        middles = np.bincount(step, events) / np.bincount(step)
        return np.pad(ends, spare, "edge"), np.pad(middles, spare, "edge")

    @functools.cached_property
    def _windows(self) -> Windows[np.ndarray]:
        exits = np.unique(self.analysis.study.observed.time)
        return Windows(None, np.searchsorted(exits, self._steps[0], "right").astype(np.int32))

    @property
    def doses_at_once(self) -> int:
        return DOSES_AT_ONCE

    def _relative(self, x: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """(Replicates ×) doses × causes."""
        return self.analysis.model.means(beta, x, xp=np)

    def _parts(self, relative: np.ndarray, hazards: np.ndarray) -> tuple[np.ndarray, ...]:
        """By … × strata (× causes) × steps: the hazards, the chosen ones, and survivors' payoff."""
        steps = np.diff(hazards.reshape(*hazards.shape[:-1], relative.shape[-1], -1), prepend=0)
        each = relative[..., None, :, None] * steps
        total = each.sum(-2)
        payoff = (self.time - self._steps[1]) if self.area else 1.0
        before = payoff * np.exp(total - np.cumsum(total, -1))
        return each, total, total if self.level is None else each[..., self.level, :], before

    def _reported(self, values: np.ndarray) -> np.ndarray:
        return self.time - values if self.area and self.level is None else values

    def _in_strata(self, relative: np.ndarray, hazards: np.ndarray) -> np.ndarray:
        _, total, own, before = self._parts(relative, hazards)
        return self._reported((before * share_leaving(total) * own).sum(-1))

    def _gradients(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = self.analysis.theta
        shares, relative = theta.get("shares", np.ones(1)), self._relative(x, theta["beta"])
        each, total, own, before = self._parts(relative, self._hazards)
        leaving = share_leaving(total)
        terms = before * leaving * own
        values = self._reported(terms.sum(-1)) * (shares > 0)
        bend = np.where(total > 1e-6, (np.exp(-total) - leaving) / np.maximum(total, 1e-6), -0.5)
        # Any hazard thins its own step's leavers, and removes the survivors of all later steps.
        common = before * bend * own + terms - np.cumsum(terms[..., ::-1], -1)[..., ::-1]
        chosen = (
            np.ones(relative.shape[1])
            if self.level is None
            else np.eye(relative.shape[1])[self.level]
        )
        rate = common[:, :, None] + (before * leaving)[:, :, None] * chosen[:, None]
        rate *= shares[:, None, None] * (-1 if self.area and self.level is None else 1)
        slopes = (rate * each).sum((1, 3))[:, :, None] * x[:, None, 1:]
        in_hazards = -np.diff(rate * relative[:, None, :, None], append=0)
        parts = slopes, values, in_hazards
        return values @ shares, np.hstack([part.reshape(len(x), -1) for part in parts])

    as_one_stratum = AveragedCurve.as_one_stratum  # several causes have no such form
