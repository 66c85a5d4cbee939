"""A flexible model of the exposure: its score, and its density given the covariates."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import ONE, Feature
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._numerics.splines import NormalScores, crowded_levels
from jaxgps._outcomes.glm.families import GAUSSIAN

_CONSTANT = np.ones((1, 1))
_GRID = 256
# A dose is implausible for someone who has under this share of the average chance of having it.
IMPLAUSIBLE = 0.001


def additive_model(
    free: list[Feature],
    groups: list[Feature],
    variables: np.ndarray,
    data: TrainingRows,
    steps: int,
    known: dict | None = None,
) -> PenalizedFit:
    """A least squares model of `data.y`, in which the dose plays no part."""
    terms = [Term(_CONSTANT, f, "free") for f in free] + [Term(_CONSTANT, f) for f in groups]
    design = Design(terms, variables, np.ones((1, data.n)), known)
    return fit_model(
        design, GAUSSIAN, data._replace(offset=np.zeros(data.n)), data.weights, [steps]
    )


def predictor_of(model: PenalizedFit) -> Callable[[np.ndarray], np.ndarray]:
    """An additive model as a function of other rows' variables, which keeps none of its own."""
    terms, coefficients = model.design.terms, model.coefficients
    return lambda variables: Design(terms, variables, np.ones((1, variables.shape[1]))).times(
        coefficients
    )


def log_squares(residual: np.ndarray) -> np.ndarray:
    """A response for a model of spread. The floor keeps tiny residuals from being outliers."""
    return np.log(residual**2 + 0.05 * np.mean(residual**2) + 1e-300)


@dataclass(frozen=True)
class Gps:
    """The dose's normal score is a centre plus a spread times noise, of any one shape."""

    scores: NormalScores
    centre: np.ndarray  # of each row
    spread: np.ndarray
    noise: tuple[np.ndarray, np.ndarray]  # its density, on a grid
    marginal: tuple[np.ndarray, np.ndarray]  # the average density of the normal score

    def ratio(self, doses: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Each row's chance of a dose over the average chance. `doses` broadcasts against rows."""
        u, spread = self.scores(doses), self.spread[rows]
        own = np.interp((u - self.centre[rows]) / spread, *self.noise, 0, 0) / spread
        return own / np.interp(u, *self.marginal)

    def reaches(self, doses: np.ndarray, side: int, rows: slice | np.ndarray) -> np.ndarray:
        """Each row's chance of a dose at least as high as these, or with side −1 as low."""
        grid, density = self.noise
        below = (np.cumsum(density) - density / 2) / density.sum()
        noise = (self.scores(doses) - self.centre[rows]) / self.spread[rows]
        return np.interp(noise, grid, 1 - below if side > 0 else below)

    def weights(self, data: TrainingRows, cap: float) -> tuple[np.ndarray, float]:
        """Stabilized weights that average one, and the share of their total that the cap cost."""
        capped = 1 / np.maximum(self.ratio(data.t), 1 / cap)
        total = np.average(capped, weights=data.c)
        return capped / total, max(1 - total, 0)


def _density(values: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel estimate. A tenth is left to the normal, whose tails reach beyond the data."""
    grid = np.linspace(-8, 8, _GRID)
    step, width = grid[1] - grid[0], 1.06 * len(values) ** -0.2
    # Shrinking first keeps the kernel from adding to the variance.
    place = (np.clip(values / np.sqrt(1 + width**2), -7.9, 7.9) + 8) / step
    low = place.astype(int)
    counts = np.bincount(low, c * (low + 1 - place), _GRID) + np.bincount(
        low + 1, c * (place - low), _GRID
    )
    kernel = np.exp(-0.5 * (np.arange(-60, 61) * step / width) ** 2)
    smooth = np.convolve(counts, kernel, "same") / (kernel.sum() * step * c.sum())
    return grid, 0.9 * smooth + 0.1 * np.exp(-0.5 * grid**2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Exposure:
    pilot: Selection
    scores: NormalScores
    predicted: np.ndarray  # each row's normal score
    residual: np.ndarray  # of the pilot's rows, each from a fit without it
    found: list[Feature]  # what the search added to the dictionary
    model: Any = None  # a `PenalizedFit`, unless a user's learner made the predictions

    def predict(self, x: np.ndarray) -> np.ndarray:
        return predictor_of(self.model)(x)

    def standardized(self, predicted: np.ndarray) -> np.ndarray:
        spread = max(self.predicted.std(), 1e-9 * self.residual.std(), 1e-300)
        return np.round((predicted - self.predicted.mean()) / spread, 6)

    @functools.cached_property
    def score(self) -> np.ndarray:
        return self.standardized(self.predicted)

    @property
    def variables(self) -> np.ndarray:
        """The covariates and the score, × rows."""
        return np.vstack([self.pilot.data.x, self.score])

    def score_of(self, x: np.ndarray) -> np.ndarray:
        return self.standardized(self.predict(x))

    @functools.cached_property
    def _spread(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The residual's standard deviation, as a function of the covariates and the score."""
        pilot, p, score = self.pilot, len(self.pilot.data.x), self.score[self.pilot.rows]
        groups = [features.lines([j]) for j in (*pilot.dictionary.leading, p)]
        groups += features.splines(p, score, 5)[:1]
        squares = pilot.some._replace(y=log_squares(self.residual))
        model = additive_model([ONE], groups, np.vstack([pilot.some.x, score]), squares, 5)
        logs_of, middle = predictor_of(model), model.predictor.mean()

        def relative(logs: np.ndarray) -> np.ndarray:
            # The floor in `log_squares` flattens the logarithm by about a fifth.
            return np.exp(np.clip((logs - middle) / 0.8 / 2, -1.5, 1.5))

        squared = np.average((self.residual / relative(model.predictor)) ** 2, weights=pilot.some.c)
        return lambda x, score: (squared**0.5 + 1e-300) * relative(logs_of(np.vstack([x, score])))

    @functools.cached_property
    def gps(self) -> Gps:
        pilot, data, centres = self.pilot, self.pilot.data, self.predicted.copy()
        centres[pilot.rows] = self.scores(pilot.some.t) - self.residual
        spreads = self._spread(data.x, self.score)
        noise = _density(self.residual / spreads[pilot.rows], pilot.some.c)
        rows, levels = data.spread_out(2000), crowded_levels(40)
        grid = np.unique(self.scores(np.quantile(pilot.some.t, levels)))
        each = (
            np.interp((grid[:, None] - centres[rows]) / spreads[rows], *noise, 0, 0) / spreads[rows]
        )
        marginal = grid, np.maximum(each @ data.c[rows] / data.c[rows].sum(), 1e-300)
        return Gps(self.scores, centres, spreads, noise, marginal)

    def gps_of(self, x: np.ndarray) -> Gps:
        spread = self._spread(x, self.standardized(centre := self.predict(x)))
        return dataclasses.replace(self.gps, centre=centre, spread=spread)


def model_exposure(pilot: Selection) -> Exposure:
    """Learned on the pilot's rows, and applied to all."""
    some, dictionary = pilot.some, pilot.dictionary
    scores = NormalScores.of(np.sort(some.t))
    u, p = scores(some.t), len(some.x)
    most = dictionary.size(4 if pilot.quick else 8, 2, 20)
    products = pilot.search.run(
        dictionary.additive(2), u, most, len(pilot.plain), some.design_effect(u)
    )
    found = dictionary.around([pilot.feature(each) for each in products])
    linear = [ONE, features.lines(range(p))]
    # Many covariates for the rows would overfit without a penalty.
    free, groups = (linear, []) if p < some.n / 20 else (linear[:1], linear[1:])
    groups += [*dictionary.groups, *found]
    steps = 3 if pilot.quick else 6
    model = additive_model(free, groups, some.x, some._replace(y=u), steps, dictionary.known)
    centres = model.predictor if pilot.whole else predictor_of(model)(pilot.data.x)
    return Exposure(pilot, scores, centres, model.left_out(u - model.predictor), found, model)


def exposure_from(pilot: Selection, predicted: np.ndarray) -> Exposure:
    """For doses that were predicted out of sample. They keep their own scale."""
    ends = np.array([pilot.data.t.min(), pilot.data.t.max()])
    residual = (pilot.data.t - predicted)[pilot.rows]
    return Exposure(pilot, NormalScores(ends, ends), predicted, residual, [])
