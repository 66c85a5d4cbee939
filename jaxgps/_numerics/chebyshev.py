"""Adaptive piecewise Chebyshev interpolation of functions of the dose.

A saved curve is read from such a table, so that no formula has to be run again. Pieces are halved
until their last coefficients are negligible, and then merged where one polynomial will do. The
handling of jumps is our own, and the constants are judgements.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_TERMS = 14  # of each polynomial
_NODES = chebyshev.chebpts1(_TERMS)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_MOST_PIECES = 1000  # with more, the tolerance is loosened a hundredfold
_TOLERANCE = 1e-12  # relative to the function's size
_LOOSE = 1e-7  # past this, it is loosened no further
_CHECK_SLACK = 1e3  # times the tolerance, for the error at the doses that check the table
_MOST_ATTEMPTS, _MOST_ADDED = 3, 100  # and for each, about how many failed checks become edges
_SAME_VALUE = 1e-9  # relative: a smaller difference beside an edge is no jump
_FINEST = 256  # the narrowest piece, in multiples of the rounding of a dose
Function = Callable[[np.ndarray], np.ndarray]  # doses to doses × columns, NaN where undefined


def _inside(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    return lows[:, None] + np.outer(highs - lows, (_NODES + 1) / 2)


def nodes(edges: np.ndarray) -> np.ndarray:
    """The doses whose values make a table. The edges are among them, for the sake of jumps."""
    return np.append(edges, _inside(edges[:-1], edges[1:]))


class Pieces(NamedTuple):
    """The interpolant."""

    edges: np.ndarray  # of the pieces, increasing
    values: np.ndarray  # at `nodes(edges)`: nodes × columns

    def __call__(self, doses: np.ndarray) -> np.ndarray:
        edges, count = self.edges, len(self.edges) - 1
        piece = np.clip(np.searchsorted(edges, doses) - 1, 0, count - 1)
        along = 2 * (doses - edges[piece]) / np.diff(edges)[piece] - 1
        found, inner = np.empty((len(doses), self.values.shape[1])), self.values[count + 1 :]
        for j in np.unique(piece):
            terms = _FROM_VALUES @ inner[j * _TERMS : (j + 1) * _TERMS]
            found[piece == j] = chebyshev.chebvander(along[piece == j], _TERMS - 1) @ terms
        on_edge = np.isin(doses, edges)
        found[on_edge] = self.values[np.searchsorted(edges, doses[on_edge])]
        return found


class _Fitter:
    def __init__(self, function: Function, edges: np.ndarray, scale: np.ndarray) -> None:
        self.function, self.scale, self.tolerance = function, scale, _TOLERANCE
        self.rounding = 4 * np.spacing(np.abs(edges).max())

    def is_resolved(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Whether one polynomial will do for each piece, right up to its ends."""
        at = np.column_stack([lows + self.rounding, highs - self.rounding, _inside(lows, highs)])
        values = self.function(at.ravel()).reshape(*at.shape, -1)
        terms = _FROM_VALUES @ values[:, 2:]
        ends = chebyshev.chebvander([-1, 1], _TERMS - 1) @ terms - values[:, :2]
        errors = np.abs(np.concatenate([ends, terms[:, -2:]], 1)).max(1)
        allowed = self.tolerance * np.maximum(self.scale, np.abs(values).max(1))
        return (errors <= allowed).all(1) | np.all(np.any(~np.isfinite(values), 2), 1)

    def split(self, edges: np.ndarray) -> np.ndarray:
        """Halve the pieces that are not resolved."""
        found, lows, highs, finest = [edges], edges[:-1], edges[1:], _FINEST * self.rounding
        while (bad := ~self.is_resolved(lows, highs) & (highs - lows > finest)).any():
            if sum(map(len, found)) + bad.sum() > _MOST_PIECES and self.tolerance < _LOOSE:
                self.tolerance *= 100  # what is left is the function's own rounding
                return self.split(edges)
            if bad.sum() > 10 * _MOST_PIECES:
                break
            found.append(middles := (lows[bad] + highs[bad]) / 2)
            lows, highs = np.append(lows[bad], middles), np.append(middles, highs[bad])
        # A jump is now cornered. It lies at one of the given edges, or at a round number.
        every = np.sort(np.concatenate(found))
        rounded = np.round(every, int(-np.log10(100 * finest))) + 0.0
        every = np.where(np.abs(rounded - every) <= 4 * finest, rounded, every)
        gaps = np.abs(every[:, None] - edges).min(1)
        every = np.unique(every[gaps > 4 * finest])
        return np.union1d(edges, every[np.diff(every, prepend=-np.inf) > finest])

    def merge(self, edges: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Drop the edges that are not needed or `kept`, trying odd and even ones in turn."""
        idle = turn = 0
        while idle < 2 and len(edges) > 2:
            inner, turn = np.arange(1 + turn % 2, len(edges) - 1, 2), turn + 1
            if len(inner := inner[~np.isin(edges[inner], kept)]):
                # An edge's own value may be all that differs, as with I(t == 0).
                lows, highs, here = edges[inner - 1], edges[inner + 1], edges[inner]
                at, beside = self.function(here), self.function(here + self.rounding)
                usual = ~(
                    np.abs(at - beside) > _SAME_VALUE * np.maximum(self.scale, np.abs(at))
                ).any(1)
                inner = inner[self.is_resolved(lows, highs) & usual]
            edges, idle = np.delete(edges, inner), 0 if len(inner) else idle + 1
        return edges


@np.errstate(all="ignore")
def edges_for(function: Function, edges: np.ndarray, checks: np.ndarray) -> np.ndarray:
    """The given edges and as many more as the function needs, above all at the `checks`."""
    wanted = function(checks)
    fitter, start = _Fitter(function, edges, np.nanmax(np.abs(wanted), 0)), edges
    for _ in range(_MOST_ATTEMPTS):
        found = fitter.merge(fitter.split(start), edges)
        errors = np.abs(Pieces(found, function(nodes(found)))(checks) - wanted) / (
            fitter.scale + 1e-300
        )
        if not (missed := ~(errors <= _CHECK_SLACK * fitter.tolerance).all(1)).any():
            break
        start = np.union1d(start, checks[missed][:: 1 + missed.sum() // _MOST_ADDED])
    return found
