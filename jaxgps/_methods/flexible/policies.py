"""The change in the mean outcome under a modified treatment policy, which moves everyone's dose.

This is the augmented estimator of Díaz and van der Laan (2012, Biometrics 68:541): the mean change
in the rows' predictions, plus their residuals times the Riesz representer. The cap on the density
ratio, the shrinking of the augmentation, and the variance's terms for refitting and smoothing the
surface are ours. For a rate, every mean is over the observed person-time.

A cap puts a point mass at its limit, where the mean has no influence function. That part is a
dose-response curve among the people beyond the limit, and gets the allowances that a curve does.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxgps._inference.scenarios import Scenarios
from jaxgps._methods.flexible.correction import james_stein_share
from jaxgps._methods.flexible.levels import Levels
from jaxgps._methods.flexible.smoothing_bias import smoothing_bias
from jaxgps._nuisance.exposure import IMPLAUSIBLE, Exposure
from jaxgps._nuisance.joint import JointExposure
from jaxgps._nuisance.limits import Limit, doses_tried, find_limits, ruled_out
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.standardization import bounded_means, ceiling_of
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.points import columns_of
from jaxgps._numerics.weighted import quantile
from jaxgps._runtime.passes import blocks

_MOST_RATIO = 5.0  # of a dose's density under the policy to its density now
# Judgements: cells of equal shares of the doses, and half the width of a triangular kernel, as a
# share of them. At its peak, a cap at the median then has `_MOST_RATIO`.
_CELLS, _KERNEL = 40, 0.1
_ROWS_FOR_SCENARIOS = 2000
# The augmentation counts as far as its square exceeds this many times noise's. It is one number,
# and so passes by chance more easily than a curve's correction does.
_NOISE_MULTIPLE = 4.0


class Policy(NamedTuple):
    """What a policy does to the rows of one study."""

    doses: np.ndarray  # each row's, or its point, under the policy
    # If all that it does is to multiply each exposure and then add to it: by what, and what.
    affine: tuple[tuple[float, float], ...] | None = None
    augmented: bool = True  # False leaves only the change in the predictions


class Shift(NamedTuple):
    """The mean outcome now, or its change under a policy."""

    estimate: float
    influence: np.ndarray  # of each row, plus a constant
    allowance: np.ndarray  # a root of any variance beyond theirs, as for the bias of smoothing
    unsupported: float = 0.0  # the share of rows whose new dose hardly anyone like them has


class Predicted(NamedTuple):
    """A model's predictions at one dose for each row."""

    means: np.ndarray
    # For a surface: its design there, and the means' derivatives in its predictors.
    design: Design | None = None
    mu_eta: np.ndarray | None = None

    def gradient(self, shares: np.ndarray) -> np.ndarray:
        """Return the gradient of the mean prediction in the surface's coefficients."""
        assert self.design is not None and self.mu_eta is not None
        return self.design.totals(self.mu_eta, shares)


class OutcomePredictions(NamedTuple):
    """An outcome model's predictions now and under each policy, with its residuals."""

    before: Predicted
    after: Iterator[Predicted]  # under each policy
    residual: np.ndarray  # of the rows that have an outcome
    surface: Surface | None = None  # there is none under a learner, which is not refitted

    @classmethod
    def of(
        cls, surface: Surface, variables: np.ndarray, bases: Iterable[np.ndarray]
    ) -> "OutcomePredictions":
        """`bases` have the dose's columns now, and then under each policy."""
        model, ceiling = surface.model, ceiling_of(surface.family, surface.model)

        def predicted(design: Design) -> Predicted:
            means, mu_eta = bounded_means(surface.family, design.times(model.coefficients), ceiling)
            return Predicted(means, design, mu_eta)

        each = (predicted(Design(model.design.terms, variables, basis)) for basis in bases)
        return cls(next(each), each, surface.residual, surface)


def _heaped(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Marks the rows that move to a dose to which rows from another dose move too."""
    moved = after != before
    targets, sources = np.unique(np.unique((after + 1j * before)[moved]).real, return_counts=True)
    return moved & np.isin(after, targets[sources > 1])


def _moves(data: TrainingRows, edges: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each cell's chance of going to each. A heap has no density, so a kernel spreads it."""
    source, target = (np.searchsorted(edges, each) for each in (data.t, after))
    count, heaped = len(edges) + 1, data.shares * _heaped(data.t, after)

    def flows(to: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(source * count + to, weights, count**2).reshape(count, count)

    shares = np.bincount(source, data.shares, count)
    middles = np.cumsum(shares) - shares / 2
    kernel = np.maximum(_KERNEL - np.abs(middles[:, None] - middles), 0) * shares
    # A heap is shared between the two cells nearest to it, so that a limit may move smoothly.
    place = np.interp(after, np.bincount(source, data.shares * data.t) / shares, np.arange(count))
    lower, upper, beyond = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
    heaps = flows(lower, heaped * (1 - beyond)) + flows(upper, heaped * beyond)
    spread = heaps @ (kernel / kernel.sum(1, keepdims=True))
    return (flows(target, data.shares - heaped) + spread) / shares[:, None]


def _ratio_by_cells(exposure: Exposure, after: np.ndarray) -> np.ndarray:
    """For any policy."""
    data = exposure.selection.data
    edges = np.unique(quantile(data.t, np.arange(1, _CELLS) / _CELLS, data.c, "lower"))
    edges = edges[edges < data.t.max()]
    source, moves = np.searchsorted(edges, data.t), _moves(data, edges, after)
    ratio = np.empty(data.n)
    for rows in blocks(data.n):
        below = exposure.gps.tail(edges[:, None], -1, rows)
        chances = np.diff(below, axis=0, prepend=0, append=1).clip(1e-12)
        own = source[rows], np.arange(rows.stop - rows.start)
        ratio[rows] = (moves.T @ chances)[own] / chances[own]
    return ratio


def _density_ratio(exposure: Exposure, policy: Policy, seen: np.ndarray | slice) -> np.ndarray:
    """The density of each row's dose under the policy, over its density now."""
    data, joint = exposure.selection.data, isinstance(exposure, JointExposure)
    if not policy.augmented or (joint and policy.affine is None):
        return np.ones(data.n)
    if policy.affine is None:
        return np.minimum(_ratio_by_cells(exposure, policy.doses[seen]), _MOST_RATIO)
    doses = [data.t] if data.points is None else columns_of(data.points).values()
    sources = [
        (t - delta) / factor for t, (factor, delta) in zip(doses, policy.affine, strict=True)
    ]
    stretch = math.prod(factor for factor, _ in policy.affine)
    return np.minimum(exposure.moved(sources, stretch), _MOST_RATIO)


class Sharp(NamedTuple):
    """The sharp features that the surface may have missed."""

    scenarios: Scenarios
    terms_at: Callable[[np.ndarray], np.ndarray]  # doses to rows × the basis's columns

    def missed(
        self, data: TrainingRows, *parts: tuple[np.ndarray, np.ndarray]
    ) -> tuple[float, float]:
        """The mean and SD, over scenarios, of the rows' mean of Σ factors × feature at doses."""
        rows = data.spread_out(_ROWS_FOR_SCENARIOS)
        shares, chances = data.c[rows] / data.c[rows].sum(), self.scenarios.chances
        each = sum(self.scenarios.at(self.terms_at(t[rows])) @ (shares * v[rows]) for t, v in parts)
        return (mean := chances @ each), math.sqrt(chances @ (each - mean) ** 2)


def _unsupported_share(exposure: Exposure, limits: list[Limit], doses: np.ndarray) -> float:
    data = exposure.selection.data
    outside = (doses < data.t.min()) | (doses > data.t.max())
    outside |= exposure.gps.ratio(doses) < IMPLAUSIBLE
    outside |= ruled_out(limits, exposure.variables, doses)
    return float(data.shares @ (outside & (doses != data.t)))


def _now(exposure: Exposure, population: Population, means: np.ndarray) -> Shift:
    """Return the mean now, from the rows' outcomes and the predictions for any that lack one."""
    outcomes = means + population.spread(exposure.selection.data.y - means[population.followed])
    return Shift(population.shares @ outcomes, population.per_person(outcomes), np.zeros(1))


class Augmentation(NamedTuple):
    """The mean of the surface's residuals times the Riesz representer."""

    size: float
    # The positive-part James–Stein factor. It is near 0 where the surface is right, and tends to 1
    # where the surface is wrong and the GPS right.
    share: float
    gradient: np.ndarray  # of the size, in the surface's coefficients


def _augmentation(surface: Surface, riesz: np.ndarray) -> Augmentation:
    """Return the augmentation of the fitted residuals, whose noise the left-out ones measure."""
    data = surface.data
    gradient = -surface.model.design.totals(riesz * surface.mu_eta, data.shares)
    influence = riesz * surface.residual + surface.influence(gradient)
    threshold = _NOISE_MULTIPLE * data.variance_of_total(data.shares * influence)
    size = float(data.shares @ (riesz * surface.fitted_residual))
    return Augmentation(size, james_stein_share(np.array([size]), threshold), gradient)


def augmented(
    exposure: Exposure,
    population: Population,
    policies: list[Policy],
    outcome: OutcomePredictions,
    sharp: Sharp | None,
    levels: Levels | None = None,
) -> Iterator[Shift]:
    """Yield the mean now, and then its change under each policy."""
    data, shares, surface = exposure.selection.data, population.shares, outcome.surface
    alone, before, seen = data.points is None, outcome.before, population.followed
    limits = list(find_limits(exposure, doses_tried(data))) if alone else []
    yield _now(exposure, population, before.means)
    for policy, after in zip(policies, outcome.after, strict=True):
        change = after.means - before.means
        if not policy.augmented:
            yield Shift(shares @ change, population.per_person(change), np.zeros(1))
            continue
        riesz = _density_ratio(exposure, policy, seen) - 1
        unsupported = _unsupported_share(exposure, limits, policy.doses[seen]) if alone else 0
        if surface is None:  # a learner is corrected in full, and is not refitted
            change += population.spread(riesz * outcome.residual)
            yield Shift(shares @ change, population.per_person(change), np.zeros(1), unsupported)
            continue

        riesz = riesz if levels is None else levels.centred(surface, riesz)
        size, share, of_augmentation = _augmentation(surface, riesz)
        estimate = shares @ change + share * size
        change += population.spread(share * riesz * outcome.residual)
        gradient = after.gradient(shares) - before.gradient(shares) + share * of_augmentation
        missed = spread = 0.0
        if sharp and not policy.affine:
            assert after.mu_eta is not None and before.mu_eta is not None
            missed, spread = sharp.missed(
                data,
                (policy.doses[seen], after.mu_eta[seen]),
                (data.t, -(1 + share * riesz) * before.mu_eta[seen]),
            )
        if levels is not None:
            change, spread = levels.shift_variance(surface, share * riesz, gradient, change, spread)
        influence = population.per_person(change + population.spread(surface.influence(gradient)))
        # The augmentation that was withheld may have been the surface's bias after all.
        withheld = (1 - share) * size
        smoothing = smoothing_bias(surface.model, gradient[None]).item()
        allowance = math.hypot(smoothing, spread, withheld)
        yield Shift(estimate + missed, influence, np.array([allowance]), unsupported)
