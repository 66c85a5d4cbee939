"""The design matrix of terms that are functions of the dose times functions of the covariates.

A term's columns are the row-wise Kronecker product of the two, as in a varying-coefficient model.
Each term is one group of coefficients, with one ridge penalty.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxgps._nuisance.penalized.algebra import Moments, moments_of
from jaxgps._nuisance.penalized.features import Feature
from jaxgps._nuisance.penalized.reml import FIXED
from jaxgps._nuisance.penalized.rows import blocks, over_blocks

_MOST_KEPT = 2**24  # numbers of a design that stay in memory between passes


class Term(NamedTuple):
    dose: np.ndarray  # functions × the dose basis's columns
    feature: Feature  # the functions of the covariates that multiply each of them
    # A "fixed" term has no penalty, and REML may drop an "optional" one. It never drops the dose's
    # own "curve" or its "modifier"s by the score, whose smoothing bias the intervals allow for.
    # Nor does it drop a "local" term, which is a sharp feature of that curve.
    role: Literal["fixed", "optional", "curve", "modifier", "local"] = "optional"


OWN_ROLES = ("curve", "local")  # of the penalized terms in the dose alone


class Design:
    """The terms' columns for given rows, made a block at a time if they are large.

    Attributes:
        terms: Those that have any columns. The fixed ones must come first.
        variables: What the features read, × rows.
        basis: The dose's columns × rows.
        cache: As for `Feature.of`, on all of these rows.
        ends: Term i has the columns from `ends[i]` up to `ends[i + 1]`.
        penalized: The terms that are not fixed.
        group: For each column, its term's place among those, or `FIXED`.
        protected: For each of those, whether REML must keep it.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        variables: np.ndarray,
        basis: np.ndarray,
        cache: dict[Feature, np.ndarray] | None = None,
    ) -> None:
        self.terms = [term for term in terms if len(term.dose) and term.feature.width]
        self.variables, self.basis, self.n = variables, basis, basis.shape[1]
        widths = [len(term.dose) * term.feature.width for term in self.terms]
        self.ends = np.cumsum([0, *widths])
        self.penalized = [term for term in self.terms if term.role != "fixed"]
        self._fixed = len(self.terms) - len(self.penalized)
        self.group = np.repeat(np.maximum(np.arange(len(widths)) - self._fixed, FIXED), widths)
        self.protected = np.array([term.role != "optional" for term in self.penalized], bool)
        self._whole = self.n * self.ends[-1] <= _MOST_KEPT
        self.cache = {} if cache is None else cache
        self._columns = self._build(slice(None)) if self._whole else None

    def keeping(self, groups: np.ndarray) -> "Design":
        """With only the fixed terms and the groups that are marked."""
        terms = [*self.terms[: self._fixed], *itertools.compress(self.penalized, groups)]
        return Design(terms, self.variables, self.basis, self.cache)

    def features(self, rows: slice | np.ndarray) -> list[np.ndarray]:
        """Each term's function of the covariates."""
        whole = self._whole and isinstance(rows, slice) and rows == slice(None)
        found, variables = self.cache if whole else {}, self.variables[:, rows]
        return [term.feature.of(variables, found) for term in self.terms]

    def _build(self, rows: slice | np.ndarray) -> np.ndarray:
        basis = self.basis[:, rows]
        columns = np.empty((self.ends[-1], basis.shape[1]))
        for term, values, start, end in zip(
            self.terms, self.features(rows), self.ends, self.ends[1:], strict=False
        ):
            out = columns[start:end].reshape(len(term.dose), len(values), -1)
            np.multiply((term.dose @ basis)[:, None], values, out=out)
        return columns

    def columns(self, rows: slice | np.ndarray) -> np.ndarray:
        return self._build(rows) if self._columns is None else self._columns[:, rows]

    @property
    def slices(self) -> list[slice]:
        return [slice(None)] if self._whole else blocks(self.n)

    def by_row(self, work: Callable[[np.ndarray], np.ndarray], *shape: int) -> np.ndarray:
        """`work` takes a block's columns to an array of this shape × its rows."""
        found = np.empty((*shape, self.n))
        over_blocks(lambda rows: np.copyto(found[..., rows], work(self.columns(rows))), self.slices)
        return found

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """For one vector of coefficients, or a row of the result for each."""
        return self.by_row(lambda columns: coefficients @ columns, *coefficients.shape[:-1])

    def totals(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The transpose of `times`: each column's sum over the rows, times values and weights."""

        def block(rows: slice) -> list[np.ndarray]:
            return [(values[..., rows] * weights[rows]) @ self.columns(rows).T]

        return over_blocks(block, self.slices)[0]

    def moments(self, y: np.ndarray, weights: np.ndarray) -> Moments:
        def block(rows: slice) -> Moments:
            return moments_of(self.columns(rows), y[rows], weights[rows])

        return Moments._make(over_blocks(block, self.slices))

    def by_term(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Each term's coefficients, as dose functions × features."""
        parts = np.split(coefficients, self.ends[1:-1])
        return [
            part.reshape(len(term.dose), -1) for term, part in zip(self.terms, parts, strict=True)
        ]

    def in_basis(self, coefficients: np.ndarray) -> np.ndarray:
        """The dose basis's columns × all the features: what takes a row to its own curve."""
        parts = zip(self.terms, self.by_term(coefficients), strict=True)
        return np.hstack([term.dose.T @ part for term, part in parts])
