"""The change in the mean outcome under a modified treatment policy, which moves everyone's dose.

This is the augmented estimator of Díaz and van der Laan (2012, Biometrics 68:541): the mean change
in the rows' predictions, plus their residuals times the Riesz representer. The cap on the density
ratio, and the variance's terms for refitting and smoothing the surface, are ours.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxgps._methods.flexible.smoothing_bias import smoothing_bias
from jaxgps._nuisance.exposure import IMPLAUSIBLE, Exposure
from jaxgps._nuisance.limits import Limit, doses_tried, find_limits, ruled_out
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.standardization import bounded_means, ceiling_of
from jaxgps._nuisance.surface import Surface

_MOST_RATIO = 5.0  # of a dose's density under the policy to its density now


class Policy(NamedTuple):
    delta: float = 0.0  # what is added to the dose
    factor: float = 1.0  # what multiplies it first

    def of(self, doses: np.ndarray) -> np.ndarray:
        return doses * self.factor + self.delta


class Shift(NamedTuple):
    estimate: float  # the change in the mean
    influence: np.ndarray  # of each row, plus a constant
    allowance: float  # a standard deviation, for the bias of smoothing
    unsupported: float  # the share of rows whose new dose hardly anyone like them has


class Predicted(NamedTuple):
    """A model's predictions at one dose for each row."""

    means: np.ndarray
    # For a surface: its design there, and the means' derivatives in its predictors.
    design: Design | None = None
    mu_eta: np.ndarray | None = None


class OutcomePredictions(NamedTuple):
    """Of the outcome, or of person-time."""

    before: Predicted
    after: Iterator[Predicted]  # under each policy
    residual: np.ndarray  # of the rows that have an outcome
    surface: Surface | None = None  # there is none under a learner, which is not refitted

    @classmethod
    def of(
        cls, surface: Surface, variables: np.ndarray, bases: Iterable[np.ndarray]
    ) -> "OutcomePredictions":
        """`bases` have the dose's columns now, and then under each policy."""
        model, ceiling = surface.model, ceiling_of(surface.family, surface.model, surface.data)

        def predicted(design: Design) -> Predicted:
            means, mu_eta = bounded_means(surface.family, design.times(model.coefficients), ceiling)
            return Predicted(means, design, mu_eta)

        each = (predicted(Design(model.design.terms, variables, basis)) for basis in bases)
        return cls(next(each), each, surface.residual, surface)

    def refitting(
        self, population: Population, riesz: np.ndarray, *parts: tuple[Predicted, np.ndarray]
    ) -> tuple[np.ndarray | float, float]:
        """Its influence values and allowance for smoothing, in a mean over rows.

        That is of `riesz` times the residual, plus each part's predictions times its factors.
        """
        if (surface := self.surface) is None:
            return 0.0, 0.0
        gradient = -surface.model.design.totals(riesz * surface.mu_eta, surface.data.shares)
        for (_, design, mu_eta), factors in parts:
            assert design is not None
            gradient += design.totals(mu_eta * factors, population.shares)
        influence = population.spread(surface.influence(gradient))
        return influence, smoothing_bias(surface.model, gradient[None]).item()


def _density_ratio(exposure: Exposure, policy: Policy) -> np.ndarray:
    """The density of each row's dose under the policy, over its density now."""
    t = exposure.selection.data.t
    sources = (t - policy.delta) / policy.factor
    return np.minimum(exposure.gps.moved(sources, policy.factor, t), _MOST_RATIO)


def _unsupported_share(exposure: Exposure, limits: list[Limit], policy: Policy) -> float:
    data = exposure.selection.data
    doses = policy.of(data.t)
    outside = (doses < data.t.min()) | (doses > data.t.max())
    outside |= exposure.gps.ratio(doses) < IMPLAUSIBLE
    return float(data.shares @ (outside | ruled_out(limits, exposure.variables, doses)))


def augmented(
    exposure: Exposure,
    population: Population,
    policies: list[Policy],
    outcome: OutcomePredictions,
    time: OutcomePredictions | None,
) -> Iterator[Shift]:
    """A rate is a ratio of two means, of events and of person-time, and both are augmented."""
    data, shares = exposure.selection.data, population.shares
    limits, before = list(find_limits(exposure, doses_tried(data))), outcome.before
    if time is None:  # it is the same for all, and one for an outcome that is no rate
        fixed = Predicted(np.full(len(shares), np.exp(data.offset[0])))
        time = OutcomePredictions(fixed, itertools.repeat(fixed), np.zeros(data.n))
    for policy, after, time_after in zip(policies, outcome.after, time.after, strict=False):
        ratio = _density_ratio(exposure, policy)
        new_time, old_time = shares @ time_after.means, shares @ time.before.means
        new_weight, old_weight = time_after.means / new_time, time.before.means / old_time
        new, old = shares @ (new_weight * after.means), shares @ (old_weight * before.means)
        new_gap, old_gap = (after.means - new) / new_time, (before.means - old) / old_time
        riesz = ratio / new_time - 1 / old_time
        seen = population.followed
        time_riesz = ratio * (before.means[seen] - new) / new_time - old_gap[seen]
        each = new - old + time_after.means * new_gap - time.before.means * old_gap
        each += population.spread(riesz * outcome.residual + time_riesz * time.residual)
        influences, allowances = zip(
            outcome.refitting(population, riesz, (after, new_weight), (before, -old_weight)),
            time.refitting(population, time_riesz, (time_after, new_gap), (time.before, -old_gap)),
            strict=True,
        )
        unsupported = _unsupported_share(exposure, limits, policy)
        yield Shift(shares @ each, each + sum(influences), math.hypot(*allowances), unsupported)
