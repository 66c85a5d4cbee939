"""The rows that a curve is averaged over. Under dropout, only some of them have an outcome."""

from typing import NamedTuple

import numpy as np

from jaxgps._data.study import Study


class Population(NamedTuple):
    shares: np.ndarray  # the sampling weights, which add up to one
    followed: np.ndarray | slice  # the rows with an outcome, on which the models are fitted
    standing_for: np.ndarray | None  # each one's share in those models over its own; None if one

    @classmethod
    def of(cls, study: Study) -> "Population":
        shares, rows = study.c / study.c.sum(), study.with_outcome
        if study.outcomes == study.n:
            return cls(shares, slice(None), None)
        return cls(shares, rows, study.learning_weights(rows) / study.outcomes / shares[rows])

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
