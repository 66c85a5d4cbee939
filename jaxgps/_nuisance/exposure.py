"""The exposure model: the dose's predicted score, and its density given the covariates.

The dose's normal score u follows a location-scale model, u = m(z) + s(z)·ε, where ε has a kernel
density. That gives the generalized propensity score (GPS), as in Kennedy, Ma, McHugh and Small
(2017, JRSS B 79:1229). The standardized m(z), here "the score", is the propensity function of Imai
and van Dyk (2004, JASA 99:854). The normal scores and the leave-one-out residuals are ours.
Heaps of equal doses are point masses (`heaps`), and that model is then of the other doses.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxgps._nuisance.gps import Gps, HeapedGps, on_grid
from jaxgps._nuisance.heaps import heap_chances
from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.additive import additive_model, log_variance_model, predict
from jaxgps._nuisance.penalized.features import ONE, Feature
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._numerics.heaps import find_heaps
from jaxgps._numerics.splines import NormalScores, crowded_levels

_ROWS_PER_COVARIATE = 20  # with no more, the linear terms are penalized too
# The floor in `log_squares` flattens the log variance by about this much: 0.76 for normal errors.
_ATTENUATION = 0.8
_LOG_SPREAD_LIMIT = 1.5  # how far log s(z) may lie from its mean
_REACH, _POINTS, _KERNEL_POINTS = 8.0, 256, 60  # of ε's grid in SDs; the kernel's, to each side
_BANDWIDTH = 1.06  # times n^(−1/5): the normal reference rule
_NORMAL_SHARE = 0.1  # of ε's density, so that its tails reach beyond the data
_MARGINAL_ROWS, _MARGINAL_DOSES = 2000, 40  # on which the GPS is averaged
# A dose is implausible for someone who has under this share of the average chance of having it.
IMPLAUSIBLE = 0.001


def _kernel_density(values: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate by linear binning, for values of variance one."""
    grid, edge = np.linspace(-_REACH, _REACH, _POINTS), _REACH - 0.1
    step, width = grid[1] - grid[0], _BANDWIDTH * len(values) ** -0.2
    # Shrinking first keeps the kernel from adding to the variance.
    place = (np.clip(values / np.sqrt(1 + width**2), -edge, edge) + _REACH) / step
    low = place.astype(int)
    counts = np.bincount(low, c * (low + 1 - place), _POINTS)
    counts += np.bincount(low + 1, c * (place - low), _POINTS)
    kernel = np.exp(-0.5 * (np.arange(-_KERNEL_POINTS, _KERNEL_POINTS + 1) * step / width) ** 2)
    smooth = np.convolve(counts, kernel, "same") / (kernel.sum() * step * c.sum())
    normal = np.exp(-0.5 * grid**2) / np.sqrt(2 * np.pi)
    density = (1 - _NORMAL_SHARE) * smooth + _NORMAL_SHARE * normal
    density[[0, -1]] = 0  # and so beyond the grid
    return grid, density


@dataclass(frozen=True)
class Exposure:
    selection: Selection  # the rows and the candidate terms
    scores: NormalScores  # from the dose to u
    predicted: np.ndarray  # m(z), for every row
    residual: np.ndarray  # u − m(z) in the subsample, each from a fit without its row
    products: list[Feature]  # what MARS added to the dictionary
    fitted: PenalizedFit | None = None  # the model of m, unless a user's learner stood in for it

    @property
    def model(self) -> PenalizedFit:
        assert self.fitted is not None
        return self.fitted

    @functools.cached_property
    def _location(self) -> tuple[float, float]:
        return self.predicted.mean(), max(self.predicted.std(), 1e-9 * self.residual.std(), 1e-300)

    def _standardized(self, predicted: np.ndarray) -> np.ndarray:
        return np.round((predicted - self._location[0]) / self._location[1], 6)

    @functools.cached_property
    def score(self) -> np.ndarray:
        return self._standardized(self.predicted)

    @property
    def held_out_score(self) -> np.ndarray:
        """The score of each row of the subsample, from a fit without that row."""
        return self._standardized(self.scores(self.selection.subsample.t) - self.residual)

    @functools.cached_property
    def variables(self) -> np.ndarray:
        """The covariates and the score, × rows."""
        return np.vstack([self.selection.data.x, self.score])

    def under(self, selection: Selection) -> "Exposure":
        """With the candidates for another basis, and all that it has computed so far."""
        other = copy.copy(self)
        vars(other)["selection"] = selection
        return other

    def variables_of(self, x: np.ndarray, predicted: np.ndarray | None = None) -> np.ndarray:
        """`variables` for other rows. A learner's model needs its `predicted` doses for them."""
        return np.vstack(
            [x, self.score_of(x) if predicted is None else self._standardized(predicted)]
        )

    def score_of(self, x: np.ndarray) -> np.ndarray:
        return self._standardized(predict(self.model, x))

    @functools.cached_property
    def _spread(self) -> Callable[[np.ndarray], np.ndarray]:
        """s(z), as a function of any rows' `variables`."""
        selection, residual = self.selection, self.residual
        lines = [features.lines([j]) for j in selection.dictionary.leading]
        data = selection.subsample.by_assignment()
        model = log_variance_model(lines, data, self.score[selection.rows], residual)

        def relative(logs: np.ndarray) -> np.ndarray:
            log_spread = (logs - model.predictor.mean()) / _ATTENUATION / 2
            return np.exp(np.clip(log_spread, -_LOG_SPREAD_LIMIT, _LOG_SPREAD_LIMIT))

        squares = selection.subsample.shares @ (residual / relative(model.predictor)) ** 2
        return lambda variables: (squares**0.5 + 1e-300) * relative(predict(model, variables))

    @functools.cached_property
    def gps(self) -> Gps:
        heaps = find_heaps(self.selection.subsample.t)
        return (
            self._with_heaps(heaps)
            if self.selection.settings.heaps and len(heaps)
            else self._smooth
        )

    def weights(self, cap: float) -> tuple[np.ndarray, float]:
        """As `capped_weights`."""
        return self.gps.weights(self.selection.data, cap)

    def moved(self, sources: list[np.ndarray], stretch: float) -> np.ndarray:
        """As `Gps.moved`, given the sources of each exposure."""
        return self.gps.moved(sources[0], stretch, self.selection.data.t)

    def _with_heaps(self, heaps: np.ndarray) -> HeapedGps:
        selection, rows = self.selection, self.selection.rows
        # A learner's prediction is out of sample, so it can be a covariate of both parts.
        data = selection.data._replace(x=self.variables) if self.fitted is None else selection.data
        fixed, groups = _terms(selection, self.products)
        fixed += [features.lines([len(data.x) - 1])] * (self.fitted is None)
        schedule = selection.settings.glm_schedule
        chances = heap_chances(
            heaps, data.take(rows).by_assignment(), fixed, groups, schedule, data.x
        )
        others = ~np.isin(data.t, heaps)
        amounts = model_exposure(Selection(data.take(others), selection.basis.take(others)))
        own, everyone = amounts._smooth, amounts.gps_of(data.x)
        everyone.centre[others] = own.centre
        return HeapedGps(
            **vars(everyone), heaps=heaps, chances=chances, shares=chances @ data.shares
        )

    @functools.cached_property
    def _smooth(self) -> Gps:
        data, subsample, rows = self.selection.data, self.selection.subsample, self.selection.rows
        centres, spreads = self.predicted.copy(), self._spread(self.variables)
        # Of a row that counts for many, one person is nothing. To leave them all out would give
        # equal people different weights, according to how many share their outcome.
        if data.counts is None:
            centres[rows] = self.scores(subsample.t) - self.residual
        noise = _kernel_density(self.residual / spreads[rows], subsample.c)
        few = data.spread_out(_MARGINAL_ROWS)
        grid = np.unique(self.scores(np.quantile(subsample.t, crowded_levels(_MARGINAL_DOSES))))
        each = on_grid((grid[:, None] - centres[few]) / spreads[few], *noise) / spreads[few]
        marginal = grid, np.maximum(np.average(each, 1, data.c[few]), 1e-300)
        return Gps(self.scores, centres, spreads, noise, marginal)

    def gps_of(self, x: np.ndarray) -> Gps:
        centre = predict(self.model, x)
        spread = self._spread(np.vstack([x, self._standardized(centre)]))
        return dataclasses.replace(self._smooth, centre=centre, spread=spread)


def _terms(selection: Selection, products: list[Feature]) -> tuple[list[Feature], list[Feature]]:
    """Those of a model of the dose that have no penalty, and the groups that have one."""
    p, n = selection.subsample.x.shape
    linear = [ONE, features.lines(range(p))]
    fixed, groups = (linear, []) if p < n / _ROWS_PER_COVARIATE else (linear[:1], linear[1:])
    return fixed, [*groups, *selection.dictionary.groups, *products]


def model_exposure(selection: Selection) -> Exposure:
    """Learned on the subsample, and applied to all rows."""
    dictionary, settings = selection.dictionary, selection.settings
    scores = NormalScores.of(np.sort(selection.subsample.t))
    data = selection.subsample.by_assignment()._replace(y=scores(selection.subsample.t))
    steps, first = settings.exposure_products(data.n), len(selection.dose_factors)
    found = selection.mars.run(dictionary.additive, data, steps, first)
    products = dictionary.with_tensors([selection.feature(each) for each in found])
    fixed, groups = _terms(selection, products)
    schedule = settings.exposure_schedule
    model = additive_model(fixed, groups, data, schedule, dictionary.cache)
    centres = predict(model, selection.data.x) if selection.subsampled else model.predictor
    residual = model.left_out(data.y - model.predictor, data.cluster)
    return Exposure(selection, scores, centres, residual, products, model)


def exposure_from(selection: Selection, predicted: np.ndarray) -> Exposure:
    """For doses that a learner predicted out of sample. They keep their own scale."""
    t = selection.data.t
    ends, residual = np.array([t.min(), t.max()]), (t - predicted)[selection.rows]
    return Exposure(selection, NormalScores(ends, ends), predicted, residual, [])
