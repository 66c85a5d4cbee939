"""The local shapes that may be added to the dose's spline, and their prior.

A shape's place is uniform over the dose's quantiles, and its width, as a share of the rows, is
uniform on a log scale. That prior is cut into cells, each with the shape at its middle. The cells
start coarse, and are split where the data can tell finer differences. The numbers are ours.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxgps._numerics.shapes import Kind, Shapes


class _Prior(NamedTuple):
    mass: float  # of the kind
    widths: tuple[float, float]  # the least and the greatest, as shares of the rows
    octaves: int  # the cells between those
    spacing: float  # of the cells' places, in widths
    tilt: float = 0.0  # the power of the width that an octave's mass follows


_STEP_MASS = 0.25
_PRIORS = {
    Kind.RAMP: _Prior(0.2, (0.005, 0.08), 4, 1.5),
    Kind.KINK: _Prior(0.15, (0.03, 0.03), 1, 1.0),  # which has a width only for its spacing
    Kind.BEND: _Prior(0.1, (0.02, 0.08), 2, 1.5),
    Kind.BUMP: _Prior(0.3, (0.01, 0.16), 4, 1.0, 0.5),  # since noise makes many narrow ones
}
_EDGE = 0.01  # the share of the nodes at either end that no shape's centre enters
_EDGE_ROWS = 10  # A step needs so many rows beyond it, or that share of them if it is fewer.
_LEAST_REACH = 0.05  # the share of the rows to each side, over which their density is taken
_FINEST = 1e-4  # the share of the rows in a cell that is split no further


class Cells(NamedTuple):
    kind: np.ndarray
    mass: np.ndarray  # the prior's
    level: np.ndarray  # the quantile of the middle
    level_span: np.ndarray  # and the extent in quantiles
    log_width: np.ndarray  # of the middle, as a share of the rows
    width_span: np.ndarray  # and the extent on that scale

    def take(self, which: np.ndarray) -> "Cells":
        return Cells._make(each[which] for each in self)

    def around(self, j: int) -> np.ndarray:
        """Marks on cell j and those that touch it and are no smaller, if they can be split."""
        if self.kind[j] == Kind.STEP or self.level_span[j] < _FINEST:
            return np.zeros(len(self.kind), bool)
        near = (self.kind == self.kind[j]) & (self.level_span > 0.9 * self.level_span[j])
        for middle, span in ((self.level, self.level_span), (self.log_width, self.width_span)):
            near &= np.abs(middle - middle[j]) <= 0.51 * (span + span[j])
        return near & (self.mass > 0)

    def halved(self) -> "Cells":
        """Cells of one kind, each cut in two along its place, and along any range of widths."""
        sides = [-0.25, 0.25]
        parts = list(itertools.product(sides, sides if self.width_span.any() else [0.0]))
        return joined(
            Cells(
                self.kind,
                self.mass / len(parts),
                self.level + along * self.level_span,
                self.level_span / 2,
                self.log_width + across * self.width_span,
                self.width_span / 2,
            )
            for along, across in parts
        )


def joined(parts: Iterable[Cells]) -> Cells:
    return Cells._make(map(np.concatenate, zip(*parts, strict=True)))


def _grid(kind: Kind, prior: _Prior) -> Iterator[Cells]:
    edges = np.log(np.geomspace(*prior.widths, prior.octaves + 1))
    masses = np.exp(prior.tilt * edges[1:])
    for (low, high), mass in zip(itertools.pairwise(edges), masses / masses.sum(), strict=True):
        count = math.ceil(1 / (prior.spacing * np.exp((low + high) / 2)))
        span, ones = (1 - 2 * _EDGE) / count, np.ones(count)
        yield Cells(
            np.full(count, kind),
            ones * prior.mass * mass / count,
            _EDGE + span * (np.arange(count) + 0.5),
            ones * span,
            ones * (low + high) / 2,
            ones * (high - low),
        )


class Candidates(NamedTuple):
    quantiles: np.ndarray  # of the variable, at even levels but closer in long tails; heaps as one
    nodes: np.ndarray  # those, and any more. A step may lie between any two

    def level_of(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.quantiles, np.linspace(0, 1, len(self.quantiles)))

    def value_at(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, np.linspace(0, 1, len(self.quantiles)), self.quantiles)

    def cells(self, counts: np.ndarray) -> Cells:
        """`counts` are the rows at each node, so that a shape is likelier beside a heap.

        Between heaps the data could refute none, and many would be drawn there.
        """
        shares, edge = counts / counts.sum(), min(_EDGE, _EDGE_ROWS / counts.sum())
        levels, below = self.level_of(self.nodes), np.cumsum(shares)[:-1]
        mass = (shares[1:] + shares[:-1]) * (np.abs(below - 0.5) < 0.5 - edge)
        spans, none = np.diff(levels), np.zeros(len(mass))
        kind, mass = np.full(len(mass), Kind.STEP), _STEP_MASS * mass / (mass.sum() + 1e-300)
        steps = Cells(kind, mass, levels[:-1] + spans / 2, spans, none, none)
        grid = joined(v for each in _PRIORS.items() for v in _grid(*each))
        ends = grid.level + np.outer([-0.5, 0.5], grid.level_span)
        low, high = np.interp(ends, levels, np.cumsum(shares) - shares / 2)
        mass = grid.mass * (high - low) / grid.level_span
        cells = joined([steps, grid._replace(mass=mass * grid.mass.sum() / mass.sum())])
        # A shape that would fit between two doses is more than they could show.
        wide = np.exp(cells.log_width) * (len(self.quantiles) - 1) > 0.5
        return cells.take((cells.mass > 0) & (wide | (cells.kind == Kind.KINK)))

    def shapes(self, cells: Cells) -> Shapes:
        share = np.exp(cells.log_width)
        reach = np.maximum(share, _LEAST_REACH)
        low, high = np.clip([cells.level - reach, cells.level + reach], _EDGE, 1 - _EDGE)
        spread = (self.value_at(high) - self.value_at(low)) / (high - low)
        return Shapes(cells.kind, self.value_at(cells.level), share * spread)
