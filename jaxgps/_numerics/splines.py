"""Cubic regression splines, their knots, and normal scores.

A spline is built by integrating its second derivative, which is linear between the knots. The
penalized form is the basis of Demmler and Reinsch (1975, Numerische Mathematik 24:375), in which
the penalty ∫f″² is a ridge. It plays the part of a P-spline, with unequal knots and a derivative in
place of differences. The rules for the knots are ours, and their constants are judgements.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxgps._numerics.heaps import with_heaps_thinned
from jaxgps._runtime.passes import blocks

_LEAST_SHOWN = 0.2  # of a spline's peak: a judgement
_TAIL = 0.002  # the share of a covariate's values beyond each of its outer knots
_HEAPED = 4  # rows to a distinct value, from which a variable is taken to be heaped throughout
# The dose has so many knots at 1,000 rows, which grow as this power of the rows, within a range.
_DOSE_KNOTS, _GROWTH, _KNOT_RANGE = 11, 0.15, (5, 18)
_AT_ONCE = 8192  # values, whose weights then stay in a processor's cache
_FEW_FUNCTIONS = 8  # for Horner's rule, which beat a matrix product at 6 and lost at 13
_SCORE_POINTS = 13  # between which normal scores are interpolated


@dataclass(frozen=True)
class Spline:
    """Several functions, cubic between the knots and straight beyond them."""

    knots: np.ndarray  # in increasing order
    pieces: np.ndarray  # powers × functions × intervals, about each interval's left end

    @functools.cached_property
    def _at_knots(self) -> tuple[np.ndarray, ...]:
        """With one more knot beyond each end: those, the intervals' widths, what scales their cubic
        parts, and functions × (the value and the second derivative at each knot in turn)."""
        pieces, reach = self.pieces, np.ptp(self.knots) or 1.0
        knots = np.r_[self.knots[0] - reach, self.knots, self.knots[-1] + reach]
        widths, table = np.diff(knots), np.zeros((pieces.shape[1], len(knots), 2))
        table[:, :-1, 0], table[:, :-1, 1] = pieces[0], 2 * pieces[2]
        table[:, 0, 0] -= reach * pieces[1, :, 0]
        table[:, -1, 0] = pieces[0, :, -1] + reach * pieces[1, :, -1]
        table[:, -2, 1] = 2 * pieces[2, :, -2] + 6 * pieces[3, :, -2] * widths[-2]
        return knots, widths, np.r_[0, widths[1:-1] ** 2 / 6, 0], table.reshape(-1, 2 * len(knots))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Functions × values."""
        if len(values) > _AT_ONCE:
            found = np.empty((self.pieces.shape[1], len(values)))
            for rows in blocks(len(values)):
                found[:, rows] = self(values[rows])
            return found
        # For so few knots, counting is several times as fast as a binary search.
        interval = (values >= self.knots[:, None]).sum(0, np.uint8).astype(np.intp)
        few = self.pieces.shape[1] <= _FEW_FUNCTIONS
        return (self._by_horner if few else self._by_weights)(values, interval)

    def _by_horner(self, values: np.ndarray, interval: np.ndarray) -> np.ndarray:
        along = values - self.knots.take(interval - 1, mode="clip")
        *lower, found = self.pieces.take(interval, 2, mode="clip")
        for coefficients in reversed(lower):
            found = found * along
            found += coefficients
        return found

    def _by_weights(self, values: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Each value weights the two knots around it (Wood 2017, section 5.3.1)."""
        (knots, widths, scales, table), n = self._at_knots, len(values)
        along, scale = (values - knots.take(left)) / widths.take(left), scales.take(left)
        weights, place = np.zeros(table.shape[1] * n), left * (2 * n) + np.arange(n)
        for start, share in ((0, 1 - along), (2 * n, along)):
            weights[start:][place] = share
            weights[start + n :][place] = (share * share - 1) * share * scale
        return table @ weights.reshape(table.shape[1], n)

    def first(self, count: int) -> "Spline":
        return Spline(self.knots, np.ascontiguousarray(self.pieces[:, :count]))

    def mixed(self, matrix: np.ndarray) -> "Spline":
        """These linear combinations of the functions."""
        return Spline(self.knots, matrix @ self.pieces)

    def less(self, level: np.ndarray, slope: np.ndarray) -> "Spline":
        """With a line taken from each function."""
        pieces = self.pieces.copy()
        pieces[0] -= level[:, None] + np.outer(slope, np.append(self.knots[0], self.knots))
        pieces[1] -= slope[:, None]
        return Spline(self.knots, pieces)


def _integrated(knots: np.ndarray, curvatures: np.ndarray) -> Spline:
    """The functions with these second derivatives at the knots."""
    widths, left, right = np.diff(knots), curvatures[:, :-1], curvatures[:, 1:]
    pieces = np.zeros((4, len(curvatures), len(knots) + 1))
    pieces[2, :, 1:-1], pieces[3, :, 1:-1] = left / 2, (right - left) / (6 * widths)
    pieces[1, :, 2:] = np.cumsum((left + right) / 2 * widths, 1)
    rises = pieces[1, :, 1:-1] * widths + (left / 3 + right / 6) * widths**2
    pieces[0, :, 2:] = np.cumsum(rises, 1)
    return Spline(knots, pieces)


def place_knots(ordered: np.ndarray, count: int, tail: float = _TAIL) -> np.ndarray:
    """Up to `count` of the sorted values, at quantiles that crowd a little towards the tails."""
    starts = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    if len(starts) <= count:
        return ordered[starts]
    # A heap of tied values would take several knots, so it counts as one interval at most.
    mass = np.minimum(np.diff(starts, append=len(ordered)), len(starts) / count + 1)
    if len(starts) < len(ordered) / _HEAPED:
        mass = np.minimum(np.diff(starts, append=len(ordered)), len(ordered) / count / 2)
    even = np.linspace(0, 1, count)
    levels = tail + (1 - 2 * tail) * (even + (1 - np.cos(np.pi * even)) / 2) / 2
    running = np.cumsum(mass)
    picks = np.searchsorted(running, levels * running[-1] * (1 - 1e-9))
    return ordered[starts[np.unique(picks)]]


def cardinal_splines(knots: np.ndarray) -> Spline:
    """Splines that are one at an inner knot and zero at every other, and two curved at the ends."""
    if len(knots) < 3:
        return Spline(knots, np.zeros((4, 0, len(knots) + 1)))
    spline = _integrated(knots, np.eye(len(knots)))
    slope = spline.pieces[0, :, -1] / (knots[-1] - knots[0])
    spline = spline.less(-slope * knots[0], slope)
    ends = np.eye(len(knots))[:, [0, -1]] * np.diff(knots)[[0, -1]] ** 2 / 16
    return spline.mixed(np.linalg.inv(np.hstack([spline.pieces[0, :, 2:-1], ends])))


def is_shown(column: np.ndarray) -> bool:
    """Whether some row has enough of one of the `cardinal_splines`, whose peak is about one.

    An end's curvature is not shown if no row lies between the outer two knots. Any error in its
    coefficient would then be magnified there.
    """
    return bool(max(column.max(), -column.min()) > _LEAST_SHOWN)


def crowded_levels(count: int) -> np.ndarray:
    """Chebyshev points from 0 to 1, which are closer together towards both ends."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def dose_knots(values: np.ndarray, count: int | None = None) -> np.ndarray:
    """Place knots from the least dose to the greatest, following the doses outside any heap.

    By default they grow slowly in number with those rows.
    """
    ordered = np.sort(values)
    ordered = ordered[with_heaps_thinned(ordered)]
    count = count or int(
        np.clip(round(_DOSE_KNOTS * (len(ordered) / 1000) ** _GROWTH), *_KNOT_RANGE)
    )
    return place_knots(ordered, count, 0)


def demmler_reinsch(values: np.ndarray, knots: np.ndarray) -> Spline:
    """What a spline adds to a line, smoothest column first, with a total variance of one.

    A ridge on its coefficients is the penalty ∫f″², by the trapezoidal rule on the knots.
    """
    spans = np.convolve(np.diff(knots), [0.5, 0.5])
    spline = _integrated(knots, np.diag(spans**-0.5))
    columns, centred = spline(values), values - values.mean()
    slope = columns @ centred / (centred @ centred)
    level = columns.mean(1) - slope * values.mean()
    columns -= level[:, None] + slope[:, None] * values
    sizes, axes = np.linalg.eigh(columns @ columns.T / len(values))
    kept = np.flatnonzero(sizes > 1e-10 * sizes[-1])[::-1]
    return spline.less(level, slope).mixed(axes[:, kept].T / np.sqrt(sizes.sum()))


@dataclass(frozen=True)
class NormalScores:
    """A piecewise linear, increasing map that makes a variable nearly standard normal."""

    values: np.ndarray  # some of the variable's, in increasing order
    scores: np.ndarray  # the normal quantiles of their mid-ranks

    @classmethod
    def of(cls, ordered: np.ndarray) -> "NormalScores":
        n = len(ordered)
        reach = -special.ndtri(0.5 / n)
        picks = (special.ndtr(np.linspace(-reach, reach, _SCORE_POINTS)) * n).astype(int)
        values = np.unique(ordered[picks])
        ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
        return cls(values, special.ndtri(ranks / (2 * n)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.values, self.scores)
