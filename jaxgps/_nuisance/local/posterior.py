"""The posterior of the dose's own effect in a fitted surface, as a spline plus local shapes."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxgps._nuisance.local.candidates import Candidates, Cells
from jaxgps._nuisance.local.likelihood import (
    Quadratic,
    most_nodes,
    node_rows,
    rows_at,
    table_likelihood,
    with_more_nodes,
)
from jaxgps._nuisance.local.sampler import Draw, Sampler, Spline
from jaxgps._nuisance.penalized.algebra import inverse_root
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.heaps import thinned_order

_SIZE = 0.8  # the prior SD of a shape's height, in SDs of the outcome about a line in the dose
_FEWEST_DOSES = 12  # with fewer distinct ones, the spline has a knot at nearly each
_DOUBT = 0.01  # a Bayes factor of a thousand, which chance alone gives once in as many at most
_NEIGHBOURHOOD = 0.06  # the share of the rows to each side, within which shapes are one feature


class Posterior(NamedTuple):
    """Distinct draws, each with its share of all. The shapes of all come in one list."""

    candidates: Candidates
    doses: np.ndarray  # at its nodes
    chances: np.ndarray  # of each draw
    # Draws × the basis's columns: what else changes in the mean predictor, beside the shapes.
    changes: np.ndarray
    draw: np.ndarray  # of each shape
    cells: Cells  # of each shape
    sizes: np.ndarray  # of each shape: its height in its draw

    @property
    def chance_of_any(self) -> float:
        return float(self.chances[np.unique(self.draw)].sum())

    def features(self, least: float) -> np.ndarray:
        """For each shape, the number of the nearest place that has some with at least that chance.

        The likeliest place counts whatever its chance.
        """
        levels, left, places = self.cells.level, self.chances[self.draw], list[float]()
        near = np.abs(levels[:, None] - levels) < _NEIGHBOURHOOD
        while not places or (near @ left).max() >= least:
            members = near[(near @ left).argmax()]
            places.append(np.average(levels[members], weights=left[members]))
            left = left * ~members
        return np.abs(levels[:, None] - np.sort(places)).argmin(1)


def _own_spline(surface: Surface) -> np.ndarray:
    """Functions × the basis's columns, scaled so that REML's prior on them is standard normal."""
    model = surface.model
    each = zip(model.design.penalized, model.components.variances, strict=True)
    return np.vstack([term.dose * variance**0.5 for term, variance in each if term.role == "curve"])


class _Regression:
    """The table on the spline and on shapes × nodes, whose sizes are standard normal a priori."""

    def __init__(self, likelihood: Quadratic, spline: np.ndarray, tables: np.ndarray) -> None:
        self.spline, informed = Spline.of(spline, likelihood), likelihood.information @ tables.T
        self.across, self.gram = self.spline.values @ informed, tables @ informed
        self.scores = tables @ likelihood.score

    def fit(
        self, variances: np.ndarray, members: list[np.ndarray], held: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Draws × the spline's coefficients and × sizes: their conditional means, and an error.

        Each draw has a variance of the spline and some members among the shapes. The error is drawn
        from what a fit under REML's penalty, with the shapes `held`, would not count.
        """
        own, rng = self.spline, np.random.default_rng(0)
        shrunk, reml = own.posterior_variances(variances), own.posterior_variances(np.ones(1))[0]
        sizes, errors = np.zeros((2, len(members), len(self.gram)))
        for size, error, weights, some in zip(sizes, errors, shrunk, members, strict=True):
            if len(some):
                shared = self.across[:, some].T * weights
                system = self.gram[some][:, some] - shared @ self.across[:, some]
                root = inverse_root(system + np.eye(len(some)))
                size[some] = root @ (self.scores[some] - shared @ own.score) @ root
                # Signs that follow the data keep the draws the same for y and for −y.
                error[some] = rng.standard_normal(len(some)) @ root * np.sign(size[some[0]])
        smooth = np.sqrt((shrunk - reml).clip(0)) * rng.standard_normal(shrunk.shape)
        smooth = smooth * np.sign(own.score) - shrunk * (errors @ self.across.T)
        beyond = self.gram[held] - (self.across[:, held].T * reml) @ self.across
        counted = errors @ beyond.T + smooth @ (self.across[:, held] * reml[:, None])
        counted = counted @ np.linalg.pinv(beyond[:, held], hermitian=True)
        errors[:, held] -= counted
        smooth += reml * (counted @ self.across[:, held].T)
        means = shrunk * (own.score - sizes @ self.across.T)
        return [(means @ own.mixing, sizes), (smooth @ own.mixing, errors)]


class LocalModel:
    """The model of one surface's sharp features, with nodes at these rows.

    `quantiles` are as in `Candidates`, and `thinned` has the variable with its heaps thinned.
    """

    def __init__(
        self,
        surface: Surface,
        variable: np.ndarray,
        rows: np.ndarray,
        quantiles: np.ndarray,
        thinned: np.ndarray,
    ) -> None:
        model, nodes = surface.model, variable[rows]
        self._table = table = table_likelihood(surface, variable, rows)
        self._candidates, self._doses = Candidates(quantiles, nodes), surface.data.t[rows]
        self._functions, x = _own_spline(surface), model.design.basis[:, rows]
        self._fitted, self._spline = table.fitted @ x, self._functions @ x
        curvature = self._fitted - np.polyval(np.polyfit(nodes, self._fitted, 1), nodes)
        self._height = _SIZE * np.sqrt(model.curve_noise / model.weights.mean() + curvature.var())
        cells = self._candidates.cells(rows_at(nodes, thinned))
        untied = len(quantiles) / most_nodes(len(thinned))
        self._sampler = Sampler(table.robust, self._spline, cells, self._tabulate, untied)
        local = [term.dose for term in model.design.terms if term.role == "local"]
        self._x, self._terms = x, np.reshape(local, (-1, len(x)))
        self._draws: list[Draw] = []

    @classmethod
    def of(
        cls, surface: Surface, variable: np.ndarray, spans: np.ndarray | None = None
    ) -> "LocalModel | None":
        """None if the doses are too few. `spans` of the spline's variable get more nodes."""
        rows = node_rows(variable, order := thinned_order(variable))
        roles = [term.role for term in surface.model.design.terms]
        if len(rows) < _FEWEST_DOSES or "curve" not in roles:
            return None
        more = rows if spans is None else with_more_nodes(variable, order, rows, spans)
        return cls(surface, variable, more, variable[rows], variable[order])

    @property
    def decisive(self) -> bool:
        """Whether there is surely some shape."""
        return self._sampler.chance_of_none < _DOUBT

    def _tabulate(self, cells: Cells) -> np.ndarray:
        return self._height * self._candidates.shapes(cells).at(self._candidates.nodes)

    def posterior(self, steps: int, noisy: bool = False) -> Posterior:
        """From the first so many draws: their conditional means, or `noisy` about those."""
        sampler, table = self._sampler, self._table
        self._draws += [sampler.step() for _ in range(steps - len(self._draws))]
        counts = Counter(self._draws[:steps])
        used = np.unique([cell for draw in counts for cell in draw.shapes]).astype(int)
        members = [np.searchsorted(used, sorted({*draw.shapes})) for draw in counts]
        variances, tables = sampler.variances[[v.penalty for v in counts]], sampler.tables[used]
        tables = np.vstack([tables, self._terms @ self._x])
        held = np.arange(len(used), len(tables))
        means, errors = _Regression(table.plain, self._spline, tables).fit(variances, members, held)
        smooth, sizes = (a + b * noisy for a, b in zip(means, errors, strict=True))
        moved = smooth @ self._spline + sizes @ tables - self._fitted
        changes = smooth @ self._functions - table.fitted - moved @ table.absorbed.T
        changes, sizes = changes + sizes[:, held] @ self._terms, sizes[:, : len(used)]
        (draw, shape), chances = sizes.nonzero(), np.array([*counts.values()]) / steps
        cells, heights = sampler.cells.take(used[shape]), self._height * sizes[draw, shape]
        return Posterior(self._candidates, self._doses, chances, changes, draw, cells, heights)
