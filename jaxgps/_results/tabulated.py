"""Curves that need neither rows nor formulas: piecewise polynomials stand for both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.study import Study
from jaxgps._errors import EstimationError, InputError
from jaxgps._inference.curve import DOSES_AT_ONCE, Basis, Curve, Means, from_draws
from jaxgps._numerics.chebyshev import Pieces, edges_for, nodes
from jaxgps._outcomes.curves import AveragedCurve, CoefficientCurve

_CHECKS = 2000  # doses at which a table is held to its function
_MARGIN = 0.25  # of the doses' range, by which a curve's table reaches beyond them


def _looked_up(pieces: Pieces, doses: np.ndarray) -> np.ndarray:
    low, high = pieces.edges[[0, -1]]
    if doses.min() < low or doses.max() > high:
        raise InputError(
            f"A saved result holds its curve from {low:.4g} to {high:.4g}. For doses further out, "
            "use the fit itself."
        )
    return pieces(doses)


@dataclass(frozen=True)
class TableBasis:
    exposure: str
    pieces: Pieces

    def at(self, doses: np.ndarray) -> np.ndarray:
        return _looked_up(self.pieces, doses)


def _checks(dose: np.ndarray) -> np.ndarray:
    """Doses at which a table must be right: a spread of them, and the commonest."""
    values, counts = np.unique(dose, return_counts=True)
    return np.union1d(values[:: 1 + len(values) // _CHECKS], values[np.argsort(-counts)[:100]])


def _factored(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As few columns as its rank allows, and the orthonormal rows that mix them back into it."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    rank = max((sizes > 1e-13 * sizes[0]).sum(), 1)
    return (left * sizes)[:, :rank], right[:rank]


@dataclass(frozen=True)
class TableCurve(Curve):
    edges: np.ndarray  # of its pieces
    known: np.ndarray  # marks their `nodes` at which the curve is defined
    value: np.ndarray  # at those nodes
    root: np.ndarray  # of their covariance, or what `mixing` makes replicates of
    mixing: np.ndarray | None

    resolution = 1e-6

    @property
    def doses_at_once(self) -> int:
        return 16 * DOSES_AT_ONCE

    @cached_property
    def _pieces(self) -> Pieces:
        values = np.full((len(self.known), 1 + self.root.shape[1]), np.nan)
        values[self.known] = np.column_stack([self.value, self.root])
        return Pieces(self.edges, values)

    def means(self, doses: np.ndarray) -> Means:
        self.terms.at(doses.ravel())  # which refuses doses where the curve is not defined
        found = _looked_up(self._pieces, doses.ravel()).reshape(*doses.shape, -1)
        if self.mixing is None:
            return Means(found[..., 0], found[..., 1:])
        return from_draws(found[..., 0], np.moveaxis(found[..., 1:] @ self.mixing, -1, 0))


Rowless = CoefficientCurve | TableCurve


def rowless_basis(studies: list[Study]) -> Basis:
    """Each table reaches as far again beyond the doses as they span."""

    def table(basis: Basis) -> TableBasis:
        doses = [each.values_of(basis.exposure) for each in studies]
        low, high = min(map(np.min, doses)), max(map(np.max, doses))
        start = np.array([2 * low - high, low, high, 2 * high - low])
        start = np.union1d(start, np.clip(cast(CurveBasis, basis).breaks, start[0], start[-1]))
        edges = edges_for(basis.at, start, _checks(doses[0]))
        return TableBasis(basis.exposure, Pieces(edges, basis.at(nodes(edges))))

    return studies[0].basis.with_bases(table)


def _tabulated(curve: AveragedCurve, basis: TableBasis, margin: float) -> TableCurve:
    def defined(doses: np.ndarray) -> np.ndarray:
        return curve.terms.defined(doses, curve.terms.basis.at(doses))

    def values(doses: np.ndarray) -> np.ndarray:
        found = np.full((len(doses), 1), np.nan)
        if (known := defined(doses)).any():
            found[known, 0] = curve.values(doses[known])
        return found

    (low, high, _), edges = curve.terms.observed, basis.pieces.edges
    ends = np.array([low, high]) + margin * (high - low) * np.array([-1, 1])
    start = np.union1d([*ends[defined(ends)], low, high], edges[(edges > low) & (edges < high)])
    edges = edges_for(values, start, _checks(curve.analysis.study.dose)[::20])
    # Where the curve is nearly flat its standard error may not be.
    edges = np.union1d(edges, low + (high - low) * np.arange(1, 7) / 7)
    known = defined(at := nodes(edges))
    (value,), (root,), draws, _ = curve.means(at[None, known])
    root, mixing = (root, None) if draws is None else _factored(draws[:, 0].T)
    common = replace(curve.terms, basis=basis), curve.link, curve.shift, curve.resampled
    return TableCurve(*common, edges, known, value, root, mixing)


def without_rows(curve: Curve, basis: Basis) -> Rowless:
    if isinstance(curve, AveragedCurve) and not isinstance(basis, TableBasis):
        curve = curve.as_one_stratum()
    if isinstance(curve, CoefficientCurve):
        return replace(curve, terms=replace(curve.terms, basis=basis))
    assert isinstance(curve, AveragedCurve) and isinstance(basis, TableBasis)
    try:
        return _tabulated(curve, basis, _MARGIN)
    except EstimationError:  # it overflows beyond the data
        return _tabulated(curve, basis, 0)


def compressed(curves: Sequence[Rowless]) -> list[Curve]:
    """With roots of few columns, and the same products among them all. No unit's own is left."""
    roots = [each.root for each in curves]
    narrow = np.split(_factored(np.vstack(roots))[0], np.cumsum(list(map(len, roots)))[:-1])
    return [replace(each, root=root) for each, root in zip(curves, narrow, strict=True)]
