"""The rows that a curve is averaged over.

Under dropout, only some of them have an outcome. For a rate, each counts by its person-time.
"""

from typing import NamedTuple

import numpy as np

from jaxgps._data.study import Study


class Population(NamedTuple):
    shares: np.ndarray  # each row's share of the population
    followed: np.ndarray | slice  # the rows with an outcome, on which the models are fitted
    standing_for: np.ndarray | None  # each one's share in those models over its own; None if one
    relative_time: np.ndarray | None = None  # for a rate: `shares` over those of the people

    @classmethod
    def of(cls, study: Study) -> "Population":
        weights, rows = study.population_weights, study.with_outcome
        shares = weights / weights.sum()
        relative_time = None if study.rows.offset is None else weights / study.c
        if study.outcomes == study.n:
            return cls(shares, slice(None), None, relative_time)
        learning = study.learning_weights(rows)
        if study.rows.offset is not None:
            learning *= np.exp(study.rows.offset[rows])
        return cls(shares, rows, learning / learning.sum() / shares[rows], relative_time)

    @property
    def whole(self) -> bool:
        return self.standing_for is None

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From … × the followed rows to … × all, with the same weighted mean."""
        if self.standing_for is None:
            return values
        found = np.zeros((*values.shape[:-1], len(self.shares)))
        found[..., self.followed] = values * self.standing_for
        return found

    def per_person(self, values: np.ndarray) -> np.ndarray:
        """Linearize a mean over person-time, which is a ratio, as a mean over people.

        The values are … × rows. What is returned has the same mean under the sampling weights.
        """
        if self.relative_time is None:
            return values
        mean = (values @ self.shares)[..., None]
        return mean + (values - mean) * self.relative_time
