"""Terms that are functions of the dose times functions of the covariates, as columns."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxgps._nuisance.penalized.features import Feature
from jaxgps._nuisance.penalized.reml import FREE, Moments, moments_of
from jaxgps._nuisance.penalized.rows import blocks, over_blocks

_MOST_KEPT = 2**24  # numbers of a design that stay in memory between passes


class Term(NamedTuple):
    dose: np.ndarray  # functions × the dose basis's columns
    feature: Feature
    # "free" has no penalty. The dose's own "curve" and its "modifier"s by the score are never
    # dropped, since they decide what the data can hardly see.
    role: Literal["", "free", "curve", "modifier"] = ""


class Design:
    """The terms' columns for given rows, a block at a time. Free terms come first."""

    def __init__(
        self,
        terms: Sequence[Term],
        variables: np.ndarray,
        basis: np.ndarray,
        known: dict[Feature, np.ndarray] | None = None,
    ) -> None:
        """`known` is as for `Feature.of`, on all of these rows."""
        self.terms = [term for term in terms if len(term.dose) and term.feature.width]
        self.variables, self.basis, self.n = variables, basis, basis.shape[1]
        widths = [len(term.dose) * term.feature.width for term in self.terms]
        self.ends = np.cumsum([0, *widths])
        self.free = sum(term.role == "free" for term in self.terms)
        self.term_of = np.repeat(np.arange(len(widths)), widths)
        self.group = np.maximum(self.term_of - self.free, FREE)
        self._whole = self.n * self.ends[-1] <= _MOST_KEPT
        self.known = {} if known is None else known
        self._columns = self._build(slice(None)) if self._whole else None

    def keeping(self, groups: np.ndarray) -> "Design":
        """With only the free terms and the groups that are marked."""
        kept = np.append(np.ones(self.free, bool), groups)
        terms = [term for term, keep in zip(self.terms, kept, strict=True) if keep]
        return Design(terms, self.variables, self.basis, self.known)

    def features(self, rows: slice | np.ndarray) -> list[np.ndarray]:
        """Each term's function of the covariates."""
        whole = self._whole and isinstance(rows, slice) and rows == slice(None)
        found, variables = self.known if whole else {}, self.variables[:, rows]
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

    def over_blocks(self, work: Callable[[slice, np.ndarray], Any]) -> list[Any]:
        return over_blocks(lambda rows: work(rows, self.columns(rows)), self.slices)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """For one vector of coefficients, or a row of the result for each."""
        found = np.empty((*coefficients.shape[:-1], self.n))

        def fill(rows: slice, columns: np.ndarray) -> None:
            found[..., rows] = coefficients @ columns

        self.over_blocks(fill)
        return found

    def moments(self, y: np.ndarray, weights: np.ndarray) -> Moments:
        return Moments(*self.over_blocks(lambda rows, d: moments_of(d, y[rows], weights[rows])))

    def by_term(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Each term's coefficients, as dose functions × features."""
        parts = np.split(coefficients, self.ends[1:-1])
        return [
            part.reshape(len(term.dose), -1) for term, part in zip(self.terms, parts, strict=True)
        ]
