"""The rows on which terms are chosen, and what the two models share."""

import functools

import numpy as np

from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.dose import DoseBasis, DoseFunctions
from jaxgps._nuisance.penalized.mars import Mars, Product
from jaxgps._nuisance.penalized.rows import TrainingRows

# Terms are chosen on at most this many rows. Their coefficients then use all.
_MOST_ROWS = 40_000


class Selection:
    """A `quick` one offers fewer terms, and gives them fewer steps."""

    def __init__(self, data: TrainingRows, basis: DoseBasis, quick: bool = False) -> None:
        self.data, self.basis, self.quick = data, basis, quick
        self.rows = slice(None) if data.n <= _MOST_ROWS else data.spread_out(_MOST_ROWS)
        self.some, self.some_basis = data.take(self.rows), basis.take(self.rows)
        self.dictionary = features.Dictionary(self.some, quick)
        self.dose = DoseFunctions.of(self.some_basis)
        # The functions of the dose that a search may multiply by covariates.
        self.plain = np.vstack([self.dose.lines[0], self.dose.gentle(1 if quick else 2)])

    @property
    def whole(self) -> bool:
        return self.some.n == self.data.n

    def search_under(self, weights: np.ndarray) -> Mars:
        leading = features.clipped(self.some.x[self.dictionary.leading])
        return Mars(np.vstack([self.plain @ self.some_basis.x, leading]), len(self.plain), weights)

    @functools.cached_property
    def search(self) -> Mars:
        return self.search_under(self.some.weights)

    def feature(self, factors: Product) -> features.Feature:
        """Of a search's product of covariates."""
        return features.product(factors, [0] * len(self.plain) + self.dictionary.leading)
