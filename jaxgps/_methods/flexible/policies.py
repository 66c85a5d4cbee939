"""The change in the mean outcome if everyone's dose moved (Díaz and van der Laan, 2012).

It is the mean change in the rows' predictions, plus their residuals weighted by how much more
common the policy makes their doses.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxgps._methods.flexible.smoothing_bias import smoothing_bias
from jaxgps._nuisance.exposure import IMPLAUSIBLE, Exposure
from jaxgps._nuisance.learners import cross_fitted
from jaxgps._nuisance.limits import doses_tried, find_limits, ruled_out
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.standardization import bounded_means, ceiling_of
from jaxgps._nuisance.surface import Surface
from jaxgps._outcomes.glm.families import Family

_MOST_RATIO = 5.0


class Policy(NamedTuple):
    delta: float = 0.0
    factor: float = 1.0

    def of(self, doses: np.ndarray) -> np.ndarray:
        return doses * self.factor + self.delta


class Shift(NamedTuple):
    estimate: float
    influence: np.ndarray
    allowance: float  # a standard deviation, for the bias of smoothing
    unsupported: float = 0.0  # the share of rows whose new dose hardly anyone like them has


def _gain(exposure: Exposure, policy: Policy) -> np.ndarray:
    """The density of each row's dose under the policy, over its density now, less one."""
    gps, t = exposure.gps, exposure.pilot.data.t
    values, scores = gps.scores.values, gps.scores.scores
    middles, rates = (values[1:] + values[:-1]) / 2, np.diff(scores) / np.diff(values)

    def density(doses: np.ndarray) -> np.ndarray:
        inside = (doses >= t.min()) & (doses <= t.max())
        marginal = np.interp(gps.scores(doses), *gps.marginal) * np.interp(doses, middles, rates)
        return gps.ratio(doses) * marginal * inside

    before = density((t - policy.delta) / policy.factor) / policy.factor
    return np.minimum(before / np.maximum(density(t), 1e-300), _MOST_RATIO) - 1


def unsupported_shares(exposure: Exposure, policies: list[Policy]) -> Iterator[float]:
    data, variables = exposure.pilot.data, exposure.variables
    limits = list(find_limits(exposure, doses_tried(data)))
    for policy in policies:
        doses = policy.of(data.t)
        outside = (doses < data.t.min()) | (doses > data.t.max())
        outside |= ruled_out(limits, variables, doses) | (exposure.gps.ratio(doses) < IMPLAUSIBLE)
        yield float(data.c @ outside / data.c.sum())


def by_surface(family: Family, surface: Surface, policy: Policy, basis: np.ndarray) -> Shift:
    """`basis` has the dose's columns under the policy."""
    model, data = surface.model, surface.exposure.pilot.data
    now, shares = model.design, data.c / data.c.sum()
    moved, ceiling = Design(now.terms, now.variables, basis), ceiling_of(family, model, data)
    (after, rise), (before, fall) = (
        bounded_means(family, each.times(model.coefficients), ceiling) for each in (moved, now)
    )
    residual, slope = surface.residuals(family)
    gain = _gain(surface.exposure, policy) / (shares @ np.exp(data.offset))

    def total(design: Design, weights: np.ndarray) -> np.ndarray:
        return design.over_blocks(lambda rows, columns: [columns @ (shares * weights)[rows]])[0]

    gradient = total(moved, rise) - total(now, fall + gain * slope)
    refitting = now.times(gradient @ model.root.T @ model.root) * data.weights * surface.precision
    each = after - before + gain * residual
    return Shift(
        shares @ each,
        each + refitting / shares * residual,
        smoothing_bias(model, gradient[None]).item(),
    )


def by_learner(
    learner: Any,
    family: Family,
    exposure: Exposure,
    table: np.ndarray,
    shift: float,
    policies: list[Policy],
) -> Iterator[Shift]:
    data = exposure.pilot.data
    doses = [data.t, *(policy.of(data.t) for policy in policies)]
    (before, *moved), residual = cross_fitted(learner, family, data, table, shift, doses)
    shares = data.c / data.c.sum()
    for policy, after in zip(policies, moved, strict=True):
        each = after - before + _gain(exposure, policy) * residual / (shares @ np.exp(data.offset))
        yield Shift(shares @ each, each, 0.0)
