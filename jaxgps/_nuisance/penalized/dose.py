"""Functions of the dose, each a combination of the columns of one basis.

The dose gets a penalized cubic regression spline in Demmler–Reinsch form. It is our addition that
a skewed dose gets a second one, on the scale of its normal scores, with a penalty of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgps._nuisance.penalized.features import is_skewed
from jaxgps._numerics.splines import NormalScores, demmler_reinsch, dose_knots

_DOSES_PER_COLUMN = 4  # distinct doses, with fewer than which normal scores are too ragged
_LOG_SHIFTS = np.geomspace(0.003, 3, 16)  # as shares of the doses' range


def _nearest_logarithm(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the shifted logarithm, from either end, that correlates most with the normal scores.

    Two common doses that lie close together have very different scores. A spline through those
    would swing wildly between the doses that were observed.
    """
    distinct, first, place, counts = np.unique(values, True, True, True)
    along, shifts = (distinct - distinct[0]) / np.ptp(distinct), _LOG_SHIFTS[:, None]
    candidates = np.vstack([np.log(along + shifts), -np.log(1 - along + shifts)])
    covariance = np.cov(np.vstack([scores[first], candidates]), fweights=counts)
    return candidates[np.argmax(covariance[0, 1:] / np.sqrt(np.diagonal(covariance)[1:]))][place]


class DoseBasis(NamedTuple):
    """The columns in which curves are written."""

    x: np.ndarray  # columns × rows, about orthonormal, with the intercept first
    fixed: np.ndarray  # functions × columns: the terms that have no penalty
    variable: np.ndarray  # in which the spline is straight: the dose, or the user's function of it
    # Takes other rows' terms and doses to their columns, which by default are those terms.
    at: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda x, t: x
    smooth_columns: int | None = None  # how many come before any that `local` needs
    local: tuple[np.ndarray, ...] = ()  # sharp features of the curve, each as 1 × columns
    joint: "JointFunctions | None" = None  # for a curve in several variables

    @property
    def modifier(self) -> str | None:
        return self.joint.modifier if self.joint else None

    @property
    def spanned(self) -> set[int]:
        """As in `JointFunctions`."""
        return set(self.joint.spanned if self.joint else ())

    def take(self, rows: np.ndarray | slice) -> "DoseBasis":
        return self._replace(x=self.x[:, rows], variable=self.variable[rows])


class DoseFunctions(NamedTuple):
    """Each is functions × the basis's columns."""

    one: np.ndarray  # the constant
    lines: list[np.ndarray]  # in the dose, and if it is skewed in its normal scores too
    splines: list[np.ndarray]  # what a spline adds to each line, smoothest column first
    local: tuple[np.ndarray, ...]  # as in the basis
    # With several variables, `lines` has all the exposures' as one, `splines` every penalized
    # group, and this the exposures' own splines that may multiply a covariate.
    margins: list[np.ndarray] | None = None

    @classmethod
    def of(cls, basis: DoseBasis) -> "DoseFunctions":
        if basis.joint:
            return basis.joint.functions
        x, scales = basis.x[: basis.smooth_columns], [basis.variable]
        k = len(x)
        inverse = np.linalg.pinv(x @ x.T, 1e-10, hermitian=True) @ np.eye(k, len(basis.x))

        def projected(columns: np.ndarray) -> np.ndarray:
            return columns @ x.T @ inverse

        scores = NormalScores.of(np.sort(basis.variable))(basis.variable)
        if is_skewed(basis.variable, scores):
            few = len(np.unique(basis.variable)) < _DOSES_PER_COLUMN * k
            scales.append(_nearest_logarithm(basis.variable, scores) if few else scores)
        lines, splines = [], []
        for values in scales:
            values = (values - values.mean()) / values.std()
            lines.append(projected(values[None]))
            if len(knots := dose_knots(values, max(k - len(basis.fixed), 3))) > 2:
                splines.append(projected(demmler_reinsch(values, knots)(values))[: k - 2])
        return cls(np.eye(1, len(basis.x)), lines, [v for v in splines if len(v)], basis.local)

    def smoothest(self, count: int) -> np.ndarray:
        """The first columns of the spline on the last scale, or of each margin in turn."""
        if self.margins is not None:
            each = (margin[j : j + 1] for j in range(count) for margin in self.margins)
            return np.vstack([self.one[:0], *each])
        return self.splines[-1][:count] if self.splines else self.one[:0]

    def outline(self, count: int) -> np.ndarray:
        """Enough of the splines to take the curve out of the residuals."""
        if self.margins is None:
            return self.smoothest(count)
        return np.vstack([self.one[:0], *(each[:count] for each in self.splines)])


class JointFunctions(NamedTuple):
    """What a basis in several variables knows of its columns."""

    functions: DoseFunctions
    exposures: tuple[str, ...]
    modifier: str | None
    columns_at: Callable[[np.ndarray], np.ndarray]  # from points
    curved_in_modifier: list[bool]  # for each of the functions' `splines`
    spanned: tuple[int, ...]  # the covariates that the unpenalized terms hold already
