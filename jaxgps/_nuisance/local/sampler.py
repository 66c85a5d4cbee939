"""Draws of the set of local shapes, together with the spline's penalty.

It is a collapsed Gibbs sampler: the spline's coefficients and the shapes' sizes are normal, and are
integrated out, as in Smith and Kohn (1996, Journal of Econometrics 75:317). A step keeps all the
shapes or all but one. It then adds one or none, with the penalty, from their exact joint
conditional, which is the single-effect regression of Wang, Sarkar, Carbonetto and Stephens (2020,
JRSS B 82:1273).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgps._nuisance.local.candidates import Cells, joined
from jaxgps._nuisance.local.likelihood import Quadratic
from jaxgps._numerics.shapes import Kind

# The prior odds of one shape against none, of two against one, and so on to the most. Most curves
# have none, but one that has several tends to have more.
_ODDS = (0.1, 0.7, 1.5, 2.0, 2.0, 2.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.0)
_BURN_IN, _BURN_IN_EACH = 10, 14  # steps, and more for each shape that is found
_SPLIT = 0.12  # a cell with this conditional probability is too coarse
_MOST_SPLITS = 60
_NEGLIGIBLE = -200.0  # a log chance, held above those that are slow to compute
_PENALTIES = 10  # on the grid, whose points are equally likely
# The spline's variance runs between these multiples of the least that the data could detect, or to
# so many times REML's.
_VARIANCE_RANGE, _BEYOND_REML = (0.1, 3e4), 30.0


class Spline(NamedTuple):
    """The dose's spline, in functions that the likelihood and the prior both keep independent."""

    mixing: np.ndarray  # takes the given functions to those
    values: np.ndarray  # functions × nodes
    information: np.ndarray  # of each
    score: np.ndarray  # of each

    @classmethod
    def of(cls, values: np.ndarray, likelihood: Quadratic) -> "Spline":
        sizes, axes = np.linalg.eigh(values @ likelihood.information @ values.T)
        values = axes.T @ values
        return cls(axes.T, values, sizes.clip(0), values @ likelihood.score)

    def grid(self) -> np.ndarray:
        """Of its variance, as multiples of the given functions'."""
        low, high = np.divide(_VARIANCE_RANGE, self.information[-1] + 1e-12)
        return np.geomspace(low, max(high, _BEYOND_REML), _PENALTIES)

    def posterior_variances(self, variances: np.ndarray) -> np.ndarray:
        """Variances × functions, were there no shapes."""
        return 1 / (1 / variances[:, None] + self.information)


class Draw(NamedTuple):
    shapes: tuple[int, ...]  # their cells
    penalty: int  # its place on the grid


class Sampler:
    """`tabulate` takes cells to their shapes × nodes, scaled so that a size is standard normal.

    `untied` is the share of the nodes that ties have left. Once a few shapes have fitted the heaps,
    the data could refute no more of them, so it bounds the odds of another.

    Attributes:
        cells: All that there have been. One that was split has no mass.
        tables: Their shapes at the nodes.
        variances: The grid for the spline.
    """

    def __init__(
        self,
        likelihood: Quadratic,
        spline: np.ndarray,
        cells: Cells,
        tabulate: Callable[[Cells], np.ndarray],
        untied: float = 1.0,
    ) -> None:
        self._odds = np.minimum(_ODDS, max(_ODDS) * untied)
        self._likelihood, self._tabulate = likelihood, tabulate
        self._spline = own = Spline.of(spline, likelihood)
        self.variances = own.grid()
        self._shrunk = own.posterior_variances(self.variances)
        spreads = np.log1p(np.outer(self.variances, own.information)).sum(1)
        self._evidence = (self._shrunk @ own.score**2 - spreads) / 2
        self._splits, self._rng, self._latest = 0, np.random.default_rng(0), Draw((), 0)
        self._use(cells, self._statistics(cells))
        self._burn_in()

    def _statistics(self, cells: Cells) -> list[np.ndarray]:
        """With the cells along each one's last axis."""
        tables = self._tabulate(cells)
        informed = self._likelihood.information @ tables.T
        across = self._spline.values @ informed
        own = 1 + np.einsum("ij,ji->i", tables, informed) - self._shrunk @ across**2
        scores = tables @ self._likelihood.score - (self._shrunk * self._spline.score) @ across
        return [tables.T, informed, across, own, scores]

    def _use(self, cells: Cells, statistics: list[np.ndarray]) -> None:
        self.cells, self._kept = cells, statistics
        tables, self._informed, self._across, self._own, self._scores = statistics
        self.tables = tables.T
        self._rows: dict[int, np.ndarray] = {}
        self._conditionals: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def _split(self, parents: np.ndarray) -> None:
        children, cells = self.cells.take(parents).halved(), self.cells
        both = zip(self._kept, self._statistics(children), strict=True)
        cells = joined([cells._replace(mass=cells.mass * ~parents), children])
        self._use(cells, [np.hstack(pair) for pair in both])
        self._splits += 1

    def _row(self, j: int) -> np.ndarray:
        """Penalties × cells: the information that each shares with cell j, beyond the spline's."""
        if j not in self._rows:
            of_spline = (self._shrunk * self._across[:, j]) @ self._across
            self._rows[j] = self.tables[j] @ self._informed - of_spline
        return self._rows[j]

    def _conditional(self, kept: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative chances of adding each cell and then none, and penalties × their odds."""
        if kept in self._conditionals:
            return self._conditionals[kept]
        evidence, own, scores, earlier = self._evidence, self._own, self._scores, list[np.ndarray]()
        for j in kept:  # a Cholesky factorization, one row at a time
            row, pivot = self._row(j), np.sqrt(np.maximum(own[:, j], 1))
            for before in earlier:
                row = row - before * before[:, j, None]
            row, z = row / pivot[:, None], scores[:, j] / pivot
            own, scores = own - row**2, scores - row * z[:, None]
            evidence = evidence + z**2 / 2 - np.log(pivot)
            earlier.append(row)
        own, logs = np.maximum(own, 1), np.zeros((len(evidence), len(self.tables) + 1))
        with np.errstate(divide="ignore"):
            logs[:, :-1] = scores**2 / (2 * own) + np.log(self._odds[len(kept)] * self.cells.mass)
        logs += evidence[:, None]
        chances = np.exp(np.maximum(logs - logs.max(), _NEGLIGIBLE))
        chances[:, :-1] /= np.sqrt(own)
        running = np.cumsum(chances.sum(0))
        self._conditionals[kept] = running / running[-1], chances
        return self._conditionals[kept]

    def _refine(self, kept: tuple[int, ...]) -> None:
        """Split the likeliest cell to add, and its neighbours, until none stands out."""
        while self._splits < _MOST_SPLITS:
            chances = np.diff(self._conditional(kept)[0], prepend=0)[:-1]
            chances *= self.cells.kind != Kind.STEP
            best = int(chances.argmax())
            if chances[best] < _SPLIT or not (parents := self.cells.around(best)).any():
                return
            self._split(parents)

    def step(self, refine: bool = False) -> Draw:
        """The seed is fixed, so the same data give the same draws."""
        (which, of_cell, of_penalty), shapes = self._rng.random(3), self._latest.shapes
        place = int(2 * which * len(shapes))  # beyond the last, half the time
        kept = shapes[:place] + shapes[place + 1 :]
        if refine:
            self._refine(kept)
        running, odds = self._conditional(kept)
        cell = int(running.searchsorted(of_cell))
        running = odds[:, cell].cumsum()
        shapes = kept if cell == len(self.tables) else tuple(sorted((*kept, cell)))
        self._latest = Draw(shapes, int(running.searchsorted(of_penalty * running[-1])))
        return self._latest

    @property
    def chance_of_none(self) -> float:
        """Against exactly one shape. It bounds the posterior chance that there is none."""
        odds = self._conditional(())[1]
        return float(odds[:, -1].sum() / odds.sum())

    def _burn_in(self) -> None:
        taken = most = 0
        while taken < _BURN_IN + _BURN_IN_EACH * most:
            taken, most = taken + 1, max(most, len(self.step(refine=True).shapes))
