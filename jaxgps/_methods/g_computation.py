"""Parametric g-computation (Robins 1986): fit an outcome model, and average it over the rows.

The averaged predictions form a curve. beta is that curve's regression on the basis x over a fixed
grid of doses.

With an offset the curve is a rate: mean events over mean person-time, both at the dose. Person-time
is then regressed on the same columns twice: plainly for the denominator, and weighted by the fitted
rate for the numerator. Under the right weights, each then has the right mean whatever the models.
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

TIME_BLOCKS = "time", "time_at_rate"
_DOSES_A_TERM = 16  # in the grid: a judgement
_TRACE = 1e-7  # a weight that identifies a term, and moves no other
_LEAST_RATE = 1e-4  # times the crude rate, added to that weight for a category without events


class Grid(NamedTuple):
    """Doses at evenly spaced quantiles of the exposure. Like a spline's knots, they stay fixed."""

    t: Float[Array, " doses"]
    x: Float[Array, "doses k"]
    w: Float[Array, " doses"]
    dosed: Float[Array, " doses"] | None = None
    crude_rate: Float[Array, ""] | None = None  # if the curve is a rate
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
    raw = np.r_[
        quantile(study.dose, levels, study.c, "nearest"), study.dose.min(), study.dose.max()
    ]
    each = (study.terms_at(with_values(study.doses, {study.exposure: dose})) for dose in raw)
    by_second = np.array([x.T @ second / study.n for x in each])
    t, x, dosed, _ = problem.doses(raw, by_second[..., 0])
    w = np.r_[np.full(len(levels), 1 / len(levels)), _TRACE, _TRACE]
    return problem.sample.shared._replace(t=t, x=x, w=w, dosed=dosed, by_second=by_second)


@dataclass(frozen=True, kw_only=True)
class GComputation(Estimator):
    def design(self, theta: Params, row: Rows, dose: Doses) -> list[Array]:
        """The outcome model's columns in parts, had the row had this dose."""
        raise NotImplementedError

    def predictor(self, theta: Params, row: Rows, dose: Doses, block: str = "outcome") -> Array:
        """`design` times its coefficients, without joining its parts, which XLA does slowly."""
        parts = self.design(theta, row, dose)
        return applied(self.model.table(theta[block], sum(v.size for v in parts)), parts)

    def arrange(self, sample: Sample, c: Weights, given: Params, xp: ModuleType = jnp) -> Sample:
        t, x = sample.rows.t, sample.rows.x
        size = _DOSES_A_TERM * x.shape[1]
        order = xp.argsort(
            t if sample.rows.dosed is None else xp.where(sample.rows.dosed > 0, t, -xp.inf)
        )
        levels = (xp.arange(size) + 0.5 + 1e-7) / size * c.sum()
        # The same rows, which a slight change of weights then keeps.
        if sample.sampling.counts is not None and not sample.sampling.weighted:
            levels = xp.ceil(levels / c.sum() * xp.round(c.sum())) - 0.5
        chosen = order[xp.searchsorted(xp.cumsum(c[order]), levels)]
        # The extremes get just enough weight to identify a term that only a tail shows.
        chosen = xp.concatenate([chosen, order[:1], order[-1:]])
        weights = xp.where(xp.arange(size + 2) < size, 1 / size, _TRACE)
        dosed = None if sample.rows.dosed is None else sample.rows.dosed[chosen]
        crude = None
        if (offset := sample.rows.offset) is not None:
            seen = c if sample.rows.followed is None else c * sample.rows.followed
            crude = xp.asarray(seen @ sample.rows.y / (seen @ xp.exp(offset)))
        return sample._replace(shared=Grid(t[chosen], x[chosen], weights, dosed, crude))

    def predictions(self, theta: Params, row: Rows, doses: Doses) -> Float[Array, "doses ..."]:
        """One row's predicted outcome at each dose; of several means, all or the dose's own."""
        predictors = jax.vmap(lambda dose: self.predictor(theta, row, dose))(doses)
        return chosen(self.model.response(predictors), doses.level)

    def events_and_time(self, theta: Params, row: Rows, doses: Doses) -> Float[Array, "2 doses"]:
        """One row's predicted events and person-time at each dose."""
        rate, time, time_at_rate = (
            jax.vmap(lambda dose, block=block: self.predictor(theta, row, dose, block)[0])(doses)
            for block in ("outcome", *TIME_BLOCKS)
        )
        return jnp.exp(jnp.stack([rate + time_at_rate, time]))

    def averaged(self, sample: Sample, c: Weights, theta: Params, doses: Doses) -> Array:
        """The mean of `predictions`, or for a rate of `events_and_time`."""
        of_row = self.predictions if sample.shared.crude_rate is None else self.events_and_time
        width = len(doses.t) * len(theta["outcome"])
        return row_mean(lambda row: of_row(theta, row, doses), sample.rows, c, width)

    def curve(
        self, sample: Sample, c: Weights, theta: Params, doses: Doses
    ) -> Float[Array, " doses"]:
        means = self.averaged(sample, c, theta, doses)
        return means if sample.shared.crude_rate is None else means[0] / means[1]

    def curve_by_row(self, sample: Sample, c: Weights, theta: Params, doses: Doses) -> RowFunction:
        """A function whose mean over the rows is `curve`, to first order."""
        if sample.shared.crude_rate is None:
            return partial(self.predictions, doses=doses)
        events, time = self.averaged(sample, c, theta, doses)

        def linearized_ratio(at: Params, row: Rows) -> Array:
            own_events, own_time = self.events_and_time(at, row, doses)
            return (events + own_events - events / time * own_time) / time

        return linearized_ratio

    def _time_weights(self, grid: Grid, theta: Params, observed: Rows) -> dict[str, Array | float]:
        if grid.crude_rate is None:
            return {}
        rate = jnp.exp(observed.x @ theta["outcome"]) / grid.crude_rate
        return dict(zip(TIME_BLOCKS, (1.0, rate + _LEAST_RATE), strict=True))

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
        observed = rows._replace(x=map_rows(lambda row: self._observed(theta, row), rows))
        model, w = self.model.canonical, rows.for_outcome(w)
        theta["outcome"], fitted = model.regress(observed, w, solver)
        for block, more in self._time_weights(grid, theta, observed).items():
            weights = jnp.where(w > 0, w * more, 0)
            theta[block], timed = model.regress(observed.of_person_time(), weights, solver)
            fitted = first_failure(fitted, timed)
        x, means, w = self._to_project(sample, c, theta)
        averaged = Rows(w, x, x, means)
        if grid.crude_rate is not None:
            averaged = averaged._replace(y=means[0], offset=jnp.log(means[1]))
        theta["beta"], projected = model.regress(averaged, w)
        return Solution(theta, first_failure(first_stage.status, fitted, projected))

    def _to_project(self, sample: Sample, c: Weights, theta: Params) -> tuple[Array, Array, Array]:
        """The basis, predictions and weights: at each dose, or at each dose for each row."""
        grid = sample.shared
        if grid.by_second is None:
            return grid.x, self.averaged(sample, c, theta, grid.doses), grid.w
        of_row = self.predictions if grid.crude_rate is None else self.events_and_time
        width = len(grid.t) * len(theta["outcome"])

        def own(row: Rows) -> tuple[Array, Array]:
            means = of_row(theta, row, doses := grid.of_row(row))
            return doses.x, means if grid.crude_rate is None else means.T

        x, means = (v.reshape(-1, *v.shape[2:]) for v in map_rows(own, sample.rows, width))
        means = means if grid.crude_rate is None else means.T
        return x, means, jnp.outer(c, grid.w).ravel()

    def first_stage(self, fixed: Fixed, gamma: Params, row: Rows) -> Blocks:
        """With the outcome model's equations, and any of person-time."""
        model, w = self.model.canonical, self.weight(gamma, row)
        observed = row._replace(x=self._observed(gamma, row))
        blocks = {"outcome": model.wide_equations(gamma["outcome"], observed, w)}
        for block, more in self._time_weights(fixed.shared, gamma, observed).items():
            blocks[block] = model.wide_equations(gamma[block], observed.of_person_time(), w * more)
        return super().first_stage(fixed, gamma, row) | blocks

    def last_stage(self, fixed: Fixed, theta: Params, row: Rows) -> Beta:
        """The regression of the row's predictions on the basis, over the grid."""
        grid, model = fixed.shared, self.model.canonical
        doses = grid.of_row(row)
        if grid.crude_rate is None:
            means = self.predictions(theta, row, doses)
            return model.total_equations(theta["beta"], doses.x, means, grid.w)
        events, time = self.events_and_time(theta, row, doses)
        return (grid.w * (events - time * model.means(theta["beta"], doses.x))) @ doses.x

    def linear_blocks(self, theta: Params, row: Rows) -> Params:
        blocks = "outcome", *(() if row.offset is None else TIME_BLOCKS)
        return dict.fromkeys(blocks, self._observed(theta, row))

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return n * 2 * (p + k) + 4 * (p + k) ** 2
