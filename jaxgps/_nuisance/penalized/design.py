"""The design matrix of terms that are functions of the dose times functions of the covariates.

A term's columns are the row-wise Kronecker product of the two, as in a varying-coefficient model.
Each term is one group of coefficients, with one ridge penalty.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np

from jaxgps._nuisance.penalized.algebra import Moments, moments_of
from jaxgps._nuisance.penalized.features import Feature
from jaxgps._nuisance.penalized.reml import FIXED
from jaxgps._runtime.passes import Found, Pass, blocks, over_blocks, rows_last

_MOST_KEPT = 2**25  # numbers of a design that stay in memory between passes
_MOST_CACHED_ROWS = 40_000  # whose features do too, for the next design


class Term(NamedTuple):
    dose: np.ndarray  # functions × the dose basis's columns
    feature: Feature  # the functions of the covariates that multiply each of them
    # A "fixed" term has no penalty, and REML may drop an "optional" one. It never drops the dose's
    # own "curve" or its "modifier"s by the score, whose smoothing bias the intervals allow for.
    # Nor does it drop a "local" term, which is a sharp feature of that curve.
    role: Literal["fixed", "optional", "curve", "modifier", "local"] = "optional"


OWN_ROLES = ("curve", "local")  # of the penalized terms in the dose alone


def _times(xp: ModuleType, coefficients: np.ndarray, columns: np.ndarray) -> Found:
    return Found(by_row=coefficients @ columns)


def _lengths(xp: ModuleType, root: np.ndarray, columns: np.ndarray) -> Found:
    half = root @ columns
    return Found(by_row=xp.einsum("ij,ij->j", half, half))


def _totals(xp: ModuleType, values: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> Found:
    return Found(((values * weights) @ columns.T,))


def _moments(xp: ModuleType, y: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> Found:
    return Found(moments_of(columns, y, weights)[:-1])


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
        plain: For each term, whether it is free of the dose.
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
        self.cache = {} if cache is None else cache
        self._kept: np.ndarray | None = None  # the columns, once a pass has made them
        one = np.eye(1, len(basis))  # a basis begins with the intercept
        self.plain = [np.array_equal(term.dose, one) for term in self.terms]

    def keeping(self, groups: np.ndarray) -> "Design":
        """With only the fixed terms and the marked groups. It takes over this one's memory."""
        terms = [*self.terms[: self._fixed], *itertools.compress(self.penalized, groups)]
        fewer = Design(terms, self.variables, self.basis, self.cache)
        if self._kept is not None:
            kept, self._kept = self._kept, None
            for place, column in enumerate(np.flatnonzero(np.append(groups, True)[self.group])):
                if place < column:
                    kept[place] = kept[column]
            fewer._kept = kept[: fewer.ends[-1]]
        return fewer

    def features(self, rows: slice | np.ndarray) -> list[np.ndarray]:
        """Each term's function of the covariates."""
        if self.n <= _MOST_CACHED_ROWS:
            return [term.feature.of(self.variables, self.cache)[:, rows] for term in self.terms]
        found, variables = dict[Feature, np.ndarray](), self.variables[:, rows]
        if self._kept is not None:
            each = zip(self.plain, self.terms, np.split(self._kept, self.ends[1:-1]), strict=True)
            found = {term.feature: values[:, rows] for plain, term, values in each if plain}
        return [term.feature.of(variables, found) for term in self.terms]

    def _made(self, rows: slice | np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        functions, places = self._of_dose
        of_dose = functions @ self.basis[:, rows]
        out = np.empty((self.ends[-1], of_dose.shape[1])) if out is None else out
        for start, place, values in zip(self.ends, places, self.features(rows), strict=False):
            if place is None:
                out[start : start + len(values)] = values
            else:
                own = out[start : start + len(factors := of_dose[place]) * len(values)]
                np.multiply(factors[:, None], values, out=own.reshape(len(factors), *values.shape))
        return out

    @functools.cached_property
    def _of_dose(self) -> tuple[np.ndarray, list[slice | None]]:
        """The terms' distinct functions of the dose, and each term's place among them, if any."""
        functions, known, places = self.basis[:, :0].T, dict[bytes, slice](), list[slice | None]()
        for plain, term in zip(self.plain, self.terms, strict=True):
            if not plain and (key := term.dose.tobytes()) not in known:
                known[key] = slice(len(functions), len(functions) + len(term.dose))
                functions = np.vstack([functions, term.dose])
            places.append(None if plain else known[key])
        return functions, places

    def columns(self, rows: slice | np.ndarray) -> np.ndarray:
        if self._kept is None:
            return self._made(rows)
        return self._kept[:, rows] if isinstance(rows, slice) else self._kept.take(rows, 1)

    def over_rows(
        self,
        kernel: Callable[..., Found],
        static: tuple[object, ...],
        constants: tuple[np.ndarray | float, ...],
        of_rows: tuple[np.ndarray, ...] = (),
    ) -> Pass:
        """Of `kernel(*static, xp, *constants, *of_rows, columns)`."""

        def inputs(rows: slice) -> tuple[np.ndarray, ...]:
            return *(each[..., rows] for each in of_rows), self.columns(rows)

        self._fill_cache()
        return Pass(kernel, static, constants, inputs, self.n)

    def _keep(self) -> None:
        """The columns in memory, if they are few enough."""
        if self._kept is None and self.n * self.ends[-1] <= _MOST_KEPT:
            kept = np.empty((self.ends[-1], self.n))

            def fill(rows: slice) -> None:
                self._made(rows, kept[:, rows])

            self._fill_cache()
            over_blocks(fill, blocks(self.n))
            self._kept = kept

    def _fill_cache(self) -> None:
        """Before several threads ask."""
        if self._kept is None and self.n <= _MOST_CACHED_ROWS:
            self.features(slice(0, 1))

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """For one vector of coefficients, or a row of the result for each."""
        self._keep()
        return self.predict(coefficients)

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        """`times`, for columns that will not be needed again."""
        found = rows_last(*coefficients.shape[:-1], self.n)
        self.over_rows(_times, (), (coefficients,)).run(found)
        return found

    def squared_lengths(self, root: np.ndarray) -> np.ndarray:
        """Of `times(root)`, for each row."""
        self.over_rows(_lengths, (), (root,)).run(found := np.empty(self.n))
        return found

    def totals(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The transpose of `times`: each column's sum over the rows, times values and weights."""
        return self.over_rows(_totals, (), (), (values, weights)).run()[0]

    def moments(self, y: np.ndarray, weights: np.ndarray) -> Moments:
        self._keep()
        gram, moment, squares = self.over_rows(_moments, (), (), (y, weights)).run()
        return Moments(gram, moment, float(squares), self.n)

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
