"""Functions of the dose, each a combination of the columns of one basis."""

from typing import Any, NamedTuple

import numpy as np

from jaxgps._nuisance.penalized.features import is_skewed
from jaxgps._numerics.splines import NormalScores, demmler_reinsch, dose_knots


class DoseBasis(NamedTuple):
    """A basis that is rich enough for any curve."""

    x: np.ndarray  # columns × rows, about orthonormal, with the intercept first
    free: np.ndarray  # functions × columns: the terms that are never shrunk
    variable: np.ndarray  # in which the spline is straight: the dose, or the user's function of it
    at: Any = None  # takes other rows' terms and doses to their columns

    def take(self, rows: np.ndarray | slice) -> "DoseBasis":
        return self._replace(x=self.x[:, rows], variable=self.variable[rows])


class DoseFunctions(NamedTuple):
    """Each is functions × the basis's columns."""

    one: np.ndarray
    lines: list[np.ndarray]  # in the dose, and if it is skewed in its normal scores too
    bends: list[np.ndarray]  # on the same scales, gentlest first

    @classmethod
    def of(cls, basis: DoseBasis) -> "DoseFunctions":
        gram = basis.x @ basis.x.T
        inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)

        def projected(columns: np.ndarray) -> np.ndarray:
            return columns @ basis.x.T @ inverse

        ordered = np.sort(basis.variable)
        scales = [basis.variable]
        if is_skewed(basis.variable, scores := NormalScores.of(ordered)(basis.variable)):
            scales.append(scores)
        lines, bent = [], []
        for values in scales:
            values = (values - values.mean()) / values.std()
            lines.append(projected(values[None]))
            if len(knots := dose_knots(values, max(len(gram) - len(basis.free), 3))) > 2:
                bent.append(projected(demmler_reinsch(values, knots)(values))[: len(gram) - 2])
        return cls(np.eye(1, len(gram)), lines, [each for each in bent if len(each)])

    def gentle(self, count: int) -> np.ndarray:
        return self.bends[-1][:count] if self.bends else self.one[:0]
