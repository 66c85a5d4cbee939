"""The change in the mean outcome under a modified treatment policy, which moves everyone's dose.

This is the augmented estimator of Díaz and van der Laan (2012, Biometrics 68:541): the mean change
in the rows' predictions, plus their residuals times the Riesz representer. The cap on the density
ratio, and the variance's terms for refitting and smoothing the surface, are ours.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxgps._methods.flexible.smoothing_bias import smoothing_bias
from jaxgps._nuisance.exposure import IMPLAUSIBLE, Exposure
from jaxgps._nuisance.limits import Limit, doses_tried, find_limits, ruled_out
from jaxgps._nuisance.penalized.design import Design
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


class Change(NamedTuple):
    """What a policy does to an outcome model's predictions."""

    by_row: np.ndarray  # on the outcome's scale
    gradient: np.ndarray | None = None  # of its mean in the surface's coefficients, if there is one


def surface_change(surface: Surface, basis: np.ndarray) -> Change:
    """`basis` has the dose's columns under the policy."""
    model, ceiling = surface.model, ceiling_of(surface.family, surface.model, surface.data)

    def predicted(design: Design) -> tuple[np.ndarray, np.ndarray]:
        means, mu_eta = bounded_means(surface.family, design.times(model.coefficients), ceiling)
        return means, design.totals(mu_eta, surface.data.shares)

    moved = Design(model.design.terms, model.design.variables, basis)
    return Change(*map(np.subtract, predicted(moved), predicted(model.design)))


def _riesz_representer(exposure: Exposure, policy: Policy) -> np.ndarray:
    """The density of each row's dose under the policy, over its density now, less one."""
    gps, t = exposure.gps, exposure.selection.data.t
    values, scores = gps.scores.values, gps.scores.scores
    middles, rates = (values[1:] + values[:-1]) / 2, np.diff(scores) / np.diff(values)

    def density(doses: np.ndarray) -> np.ndarray:
        inside = (doses >= t.min()) & (doses <= t.max())
        marginal = np.interp(gps.scores(doses), *gps.marginal) * np.interp(doses, middles, rates)
        return gps.ratio(doses) * marginal * inside

    before = density((t - policy.delta) / policy.factor) / policy.factor
    return np.minimum(before / np.maximum(density(t), 1e-300), _MOST_RATIO) - 1


def _unsupported_share(exposure: Exposure, limits: list[Limit], policy: Policy) -> float:
    data = exposure.selection.data
    doses = policy.of(data.t)
    outside = (doses < data.t.min()) | (doses > data.t.max())
    outside |= exposure.gps.ratio(doses) < IMPLAUSIBLE
    return float(data.shares @ (outside | ruled_out(limits, exposure.variables, doses)))


def augmented(
    exposure: Exposure,
    changes: Iterable[tuple[Policy, Change]],
    residual: np.ndarray,
    surface: Surface | None,
) -> Iterator[Shift]:
    """There is no surface under a learner, which is not refitted."""
    data, shares = exposure.selection.data, exposure.selection.data.shares
    limits = list(find_limits(exposure, doses_tried(data)))
    for policy, change in changes:
        riesz = _riesz_representer(exposure, policy) / (shares @ np.exp(data.offset))
        each = change.by_row + riesz * residual
        influence, allowance = each, 0.0
        if surface is not None:
            gradient = change.gradient - surface.model.design.totals(riesz * surface.mu_eta, shares)
            influence = each + surface.loadings(gradient) / shares * residual
            allowance = smoothing_bias(surface.model, gradient[None]).item()
        yield Shift(
            shares @ each, influence, allowance, _unsupported_share(exposure, limits, policy)
        )
