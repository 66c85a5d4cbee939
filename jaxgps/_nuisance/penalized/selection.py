"""The rows on which terms are chosen, and the candidates that both models share."""

import copy
import functools

import numpy as np

from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.dose import DoseBasis, DoseFunctions
from jaxgps._nuisance.penalized.mars import Mars, Product
from jaxgps._nuisance.penalized.rows import TrainingRows, with_outliers
from jaxgps._nuisance.penalized.settings import FULL, SMALL
from jaxgps._numerics.heaps import find_heaps

# Terms are chosen on this share of the rows, between these counts, and the surface's coefficients
# then use all. With 16,000 rows nearly every size in `Settings` has reached its most.
_SHARE, _SUBSAMPLE = 1 / 8, (16_000, 40_000)
_WORTHWHILE = 1.5  # times the subsample's rows, below which the second fit costs what it saves


class Selection:
    """The candidate terms for a data set, under the `FULL` settings, or if `quick` the `SMALL`.

    Attributes:
        data, basis: Of all the rows.
        rows: Which of them are in the subsample. Most data sets are their own.
        subsample, subsample_basis: Of those.
        dictionary: The functions of the covariates.
        dose: The functions of the dose.
        dose_factors: Those of them that MARS may multiply by covariates.
    """

    def __init__(self, data: TrainingRows, basis: DoseBasis, quick: bool = False) -> None:
        self.data, self.settings = data, SMALL if quick else FULL
        count = int(np.clip(_SHARE * data.n, *_SUBSAMPLE))
        self.subsampled = data.n > _WORTHWHILE * count and not quick  # whose rows are few already
        self.subsampled |= data.counts is not None  # the search takes each row for one person
        self.rows: np.ndarray | slice = slice(None)
        if self.subsampled:
            self.rows = with_outliers(data.x, data.spread_out(count))
        self.subsample = self._subsample()
        self.dictionary = features.Dictionary(self.subsample, self.settings)
        self._use(basis)

    def _subsample(self) -> TrainingRows:
        return self.data.take(self.rows)._replace(counts=None)

    def _use(self, basis: DoseBasis) -> None:
        self.basis, self.subsample_basis = basis, basis.take(self.rows)
        # Where few rows are exposed, a subsample would have too few of them to shape a spline.
        shaping = self.subsample_basis
        if len(find_heaps(self.subsample.t)):
            shaping = basis.take(self.data.spread_out(self.subsample.n, thinned=True))
        self.dose = dose = DoseFunctions.of(shaping)
        self.dose_factors = np.vstack([dose.lines[0], dose.smoothest(self.settings.dose_factors)])

    def in_basis(self, basis: DoseBasis) -> "Selection":
        """The same candidates, with local terms added to the dose's."""
        other = copy.copy(self)
        other._use(basis)
        return other

    def for_dose(self, t: np.ndarray) -> "Selection":
        """The same functions of the covariates, to model another exposure."""
        other = copy.copy(self)
        other.data, other.mars = self.data._replace(t=t), self.mars
        other.subsample = other._subsample()
        return other

    def mars_under(self, weights: np.ndarray) -> Mars:
        of_dose = self.dose_factors @ self.subsample_basis.x
        leading = features.clipped(self.subsample.x[self.dictionary.leading])
        return Mars(np.vstack([of_dose, leading]), len(of_dose), weights)

    @functools.cached_property
    def mars(self) -> Mars:
        return self.mars_under(self.subsample.weights)

    def feature(self, factors: Product) -> features.Feature:
        """Of a product of covariates that MARS found."""
        return features.product(factors, [0] * len(self.dose_factors) + self.dictionary.leading)
