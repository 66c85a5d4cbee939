"""Parametric g-computation (Robins 1986): fit an outcome model, and average it over the rows.

The averaged predictions form a curve. beta is that curve's regression on the basis x over a fixed
grid of doses.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgps._data.rows import Doses, Rows
from jaxgps._inference.linearize import Blocks, applied, flatten
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.status import first_failure
from jaxgps._outcomes.model import PLAIN, Solver, chosen
from jaxgps._runtime.blocks import map_rows, row_mean
from jaxgps._stack.estimator import (
    Estimator,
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

    @property
    def doses(self) -> Doses:
        return Doses(self.t, self.x, self.dosed)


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
        levels = (xp.arange(size) + 0.5 + 1e-7) / size * c.sum()
        chosen = order[xp.searchsorted(xp.cumsum(c[order]), levels)]
        # The extremes get just enough weight to identify a term that only a tail shows.
        chosen = xp.concatenate([chosen, order[:1], order[-1:]])
        weights = xp.where(xp.arange(size + 2) < size, 1 / size, _TRACE)
        dosed = None if sample.rows.dosed is None else sample.rows.dosed[chosen]
        return sample._replace(shared=Grid(t[chosen], x[chosen], weights, dosed))

    def predictions(self, theta: Params, row: Rows, doses: Doses) -> Float[Array, "doses ..."]:
        """One row's predicted outcome at each dose; of several means, all or the dose's own."""
        predictors = jax.vmap(lambda dose: self.predictor(theta, row, dose))(doses)
        return chosen(self.model.response(predictors), doses.level)

    def curve(
        self, sample: Sample, c: Weights, theta: Params, doses: Doses
    ) -> Float[Array, " doses"]:
        width = len(doses.t) * len(theta["outcome"])
        return row_mean(lambda row: self.predictions(theta, row, doses), sample.rows, c, width)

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
        theta, rows, grid = dict(first_stage.theta), sample.rows, sample.shared
        observed = map_rows(lambda row: self._observed(theta, row), rows)
        theta["outcome"], fitted = self.model.canonical.regress(
            rows._replace(x=observed), rows.for_outcome(w), solver
        )
        means = self.curve(sample, c, theta, grid.doses)
        averaged = Rows(grid.t, grid.x, grid.x, means)
        theta["beta"], projected = self.model.canonical.regress(averaged, grid.w)
        return Solution(theta, first_failure(first_stage.status, fitted, projected))

    def outcome_equations(
        self, sample: Sample, theta: Params, row: Rows, w: Array | float
    ) -> Blocks:
        grid = sample.shared
        means = self.predictions(theta, row, grid.doses)
        observed = row._replace(x=self._observed(theta, row))
        model = self.model.canonical
        return {
            "outcome": model.wide_equations(theta["outcome"], observed, w),
            "beta": model.total_equations(theta["beta"], grid.x, means, grid.w),
        }

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return n * 2 * (p + k) + 4 * (p + k) ** 2
