"""Parametric g-computation (Robins 1986): fit an outcome model, and average it over the rows.

The averaged predictions form a curve. beta is that curve's regression on the basis x over a fixed
grid of doses.

With an offset the curve is a rate, standardized to the person-time that was observed: each row's
predicted rate counts by its time at risk, and the grid follows the doses of that person-time.
"""

from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.rows import Doses, Rows
from jaxgps._data.study import Study
from jaxgps._inference.linearize import Blocks, RowFunction, applied, flatten
from jaxgps._nuisance import reweighting
from jaxgps._numerics.arrays import Beta, Params, Weights
from jaxgps._numerics.points import with_values
from jaxgps._numerics.status import first_failure
from jaxgps._numerics.weighted import quantile
from jaxgps._outcomes.model import PLAIN, Solver, chosen
from jaxgps._runtime.blocks import map_rows, row_mean
from jaxgps._runtime.padded.problem import Problem
from jaxgps._stack.estimator import (
    Estimator,
    Fixed,
    Sample,
    Solution,
)

_DOSES_A_TERM = 16  # in the grid: a judgement
_TRACE = 1e-7  # a weight that identifies a term, and moves no other


class Grid(NamedTuple):
    """Doses at evenly spaced quantiles of the exposure. Like a spline's knots, they stay fixed."""

    t: Float[Array, " doses"]
    x: Float[Array, "doses k"]
    w: Float[Array, " doses"]
    dosed: Float[Array, " doses"] | None = None
    # For a curve given a covariate: what takes a row's design of that to its own x at each dose.
    by_second: Float[Array, "doses k s"] | None = None

    @property
    def doses(self) -> Doses:
        return Doses(self.t, self.x, self.dosed)

    def of_row(self, row: Rows) -> Doses:
        x = self.x if self.by_second is None else self.by_second @ row.own.second
        return Doses(self.t, x, self.dosed)


def grid_given(study: Study, problem: Problem, second: np.ndarray) -> Grid:
    """For a curve given a covariate whose white design is `second`, which each row keeps."""
    levels = (np.arange(_DOSES_A_TERM) + 0.5) / _DOSES_A_TERM
    person_time = problem.sample.rows.person_time
    population = study.c if person_time is None else study.c * person_time
    raw = np.r_[
        quantile(study.dose, levels, population, "nearest"), study.dose.min(), study.dose.max()
    ]
    if person_time is not None:  # for a term that only rows of little person-time show
        raw = np.r_[raw, quantile(study.dose, levels, study.c, "nearest")]
    each = (study.terms_at(with_values(study.doses, {study.exposure: dose})) for dose in raw)
    by_second = np.array([x.T @ second / study.n for x in each])
    t, x, dosed, _ = problem.doses(raw, by_second[..., 0])
    w = np.r_[np.full(len(levels), 1 / len(levels)), np.full(len(raw) - len(levels), _TRACE)]
    return problem.sample.shared._replace(t=t, x=x, w=w, dosed=dosed, by_second=by_second)


@dataclass(frozen=True, kw_only=True)
class GComputation(Estimator):
    def design(self, theta: Params, row: Rows, dose: Doses) -> list[Array]:
        """The outcome model's columns in parts, had the row had this dose."""
        raise NotImplementedError

    def predictor(self, theta: Params, row: Rows, dose: Doses) -> Array:
        """`design` times its coefficients, without joining its parts, which XLA does slowly."""
        parts = self.design(theta, row, dose)
        return applied(self.model.table(theta["outcome"], sum(v.size for v in parts)), parts)

    def arrange(self, sample: Sample, c: Weights, given: Params, xp: ModuleType = jnp) -> Sample:
        t, x = sample.rows.t, sample.rows.x
        size = _DOSES_A_TERM * x.shape[1]
        order = xp.argsort(
            t if sample.rows.dosed is None else xp.where(sample.rows.dosed > 0, t, -xp.inf)
        )
        levels = (xp.arange(size) + 0.5 + 1e-7) / size
        ranks = levels * c.sum()
        # The same rows, which a slight change of weights then keeps.
        if sample.sampling.counts is not None and not sample.sampling.weighted:
            ranks = xp.ceil(ranks / c.sum() * xp.round(c.sum())) - 0.5
        chosen = order[xp.searchsorted(xp.cumsum(c[order]), ranks)]
        # The extremes get just enough weight to identify a term that only a tail shows.
        chosen = xp.concatenate([chosen, order[:1], order[-1:]])
        if sample.rows.person_time is not None:
            # So do the rows' quantiles, for a term that only rows of little person-time show.
            elapsed = xp.cumsum((c * sample.rows.person_time)[order])
            chosen = xp.concatenate([order[xp.searchsorted(elapsed, levels * elapsed[-1])], chosen])
        weights = xp.where(xp.arange(len(chosen)) < size, 1 / size, _TRACE)
        dosed = None if sample.rows.dosed is None else sample.rows.dosed[chosen]
        return sample._replace(shared=Grid(t[chosen], x[chosen], weights, dosed))

    def predictions(self, theta: Params, row: Rows, doses: Doses) -> Float[Array, "doses ..."]:
        """One row's predicted outcome at each dose; of several means, all or the dose's own."""
        predictors = jax.vmap(lambda dose: self.predictor(theta, row, dose))(doses)
        return chosen(self.model.response(predictors), doses.level)

    def curve(
        self, sample: Sample, c: Weights, theta: Params, doses: Doses
    ) -> Float[Array, " doses"]:
        """Average the rows' `predictions` over the population."""
        rows, width = sample.rows, len(doses.t) * len(theta["outcome"])
        population = rows.population_weights(c)
        return row_mean(lambda row: self.predictions(theta, row, doses), rows, population, width)

    def curve_by_row(self, sample: Sample, c: Weights, theta: Params, doses: Doses) -> RowFunction:
        """Return a function whose mean over the rows is `curve`, to first order."""
        if sample.rows.person_time is None:
            return partial(self.predictions, doses=doses)
        rate = self.curve(sample, c, theta, doses)
        mean_time = sample.rows.for_population(c).sum() / c.sum()

        def linearized_ratio(at: Params, row: Rows) -> Array:
            excess = self.predictions(at, row, doses) - rate
            return rate + reweighting.weighted(at, row).for_population(excess) / mean_time

        return linearized_ratio

    def _observed(self, theta: Params, row: Rows) -> Float[Array, " columns"]:
        return flatten(self.design(theta, row, Doses(row.t, row.x, row.dosed)))

    def solve_outcome(
        self,
        sample: Sample,
        c: Weights,
        w: Weights,
        first_stage: Solution,
        solver: Solver = PLAIN,
    ) -> Solution:
        """Fit the outcome model under weights `w`, and project its average under `c`."""
        theta, rows = dict(first_stage.theta), sample.rows
        observed = rows._replace(x=map_rows(lambda row: self._observed(theta, row), rows))
        model, w = self.model.canonical, rows.for_outcome(w)
        theta["outcome"], fitted = model.regress(observed, w, solver)
        x, means, w = self._to_project(sample, c, theta)
        theta["beta"], projected = model.regress(Rows(w, x, x, means), w)
        return Solution(theta, first_failure(first_stage.status, fitted, projected))

    def _to_project(self, sample: Sample, c: Weights, theta: Params) -> tuple[Array, Array, Array]:
        """The basis, predictions and weights: at each dose, or at each dose for each row."""
        grid = sample.shared
        if grid.by_second is None:
            return grid.x, self.curve(sample, c, theta, grid.doses), grid.w
        width = len(grid.t) * len(theta["outcome"])

        def on_grid(row: Rows) -> tuple[Array, Array]:
            doses = grid.of_row(row)
            return doses.x, self.predictions(theta, row, doses)

        x, means = (v.reshape(-1, *v.shape[2:]) for v in map_rows(on_grid, sample.rows, width))
        return x, means, jnp.outer(sample.rows.population_weights(c), grid.w).ravel()

    def first_stage(self, fixed: Fixed, gamma: Params, row: Rows) -> Blocks:
        """Add the outcome model's equations to those of the exposure."""
        model, w = self.model.canonical, self.weight(gamma, row)
        observed = row._replace(x=self._observed(gamma, row))
        outcome = model.wide_equations(gamma["outcome"], observed, w)
        return super().first_stage(fixed, gamma, row) | {"outcome": outcome}

    def last_stage(self, fixed: Fixed, theta: Params, row: Rows) -> Beta:
        """The regression of the row's predictions on the basis, over the grid."""
        grid, model = fixed.shared, self.model.canonical
        doses = grid.of_row(row)
        means = self.predictions(theta, row, doses)
        return row.for_population(model.total_equations(theta["beta"], doses.x, means, grid.w))

    def linear_blocks(self, theta: Params, row: Rows) -> Params:
        return {"outcome": self._observed(theta, row)}

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return n * 2 * (p + k) + 4 * (p + k) ** 2
