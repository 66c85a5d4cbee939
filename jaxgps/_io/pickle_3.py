"""Migration from pickle format 3, which 0.3.0 wrote, and the estimators that its rates need.

A pickle works out its curve from its rows each time it is read. So a rate keeps its numbers only
under the estimator that fitted it. In 0.3.0 that regressed person-time on the dose, to give mean
events over mean person-time at each dose. Before 0.3.0 it took the plain mean of the rows' rates.
No new fit uses the classes here.
"""

from dataclasses import dataclass, replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgps._data.rows import Doses, Rows
from jaxgps._inference.linearize import Blocks, RowFunction
from jaxgps._io.state import State, record
from jaxgps._methods.adjusted import Adjusted, AdjustedEstimator
from jaxgps._methods.doubly_robust import DoublyRobust, DoublyRobustEstimator
from jaxgps._methods.g_computation import GComputation, Grid
from jaxgps._methods.stratified.estimator import StratifiedEstimator
from jaxgps._methods.stratified.method import Stratified
from jaxgps._numerics.arrays import Arrays, Beta, Params, Weights
from jaxgps._numerics.status import first_failure
from jaxgps._outcomes.model import PLAIN, Level, Solver
from jaxgps._runtime.blocks import Tree, map_rows, row_mean
from jaxgps._stack.estimator import Estimator, Fixed, Sample, Solution, Variance

_TIME_BLOCKS = "time", "time_at_rate"
_LEAST_RATE = 1e-4  # times the crude rate, added to a weight for a category without events
_CRUDE_RATE = 4  # its place among the fields of format 3's `Grid`


def _time_as_response(rows: Rows) -> Rows:
    assert rows.offset is not None
    return rows._replace(y=jnp.exp(rows.offset), offset=None)


@dataclass(frozen=True, kw_only=True)
class _TimeRegressed(GComputation):
    """Person-time is regressed twice: plainly, and weighted by the fitted rate for the events."""

    crude_rate: float

    def _time_weights(self, theta: Params, observed: Rows) -> dict[str, Array | float]:
        rate = jnp.exp(observed.x @ theta["outcome"]) / self.crude_rate
        return dict(zip(_TIME_BLOCKS, (1.0, rate + _LEAST_RATE), strict=True))

    def _events_and_time(self, theta: Params, row: Rows, doses: Doses) -> Array:
        rate, time, time_at_rate = (
            self.predictions(theta | {"outcome": theta[block]}, row, doses)
            for block in ("outcome", *_TIME_BLOCKS)
        )
        return jnp.stack([rate * time_at_rate, time])

    def _means(self, sample: Sample, c: Weights, theta: Params, doses: Doses) -> Array:
        width = len(doses.t) * len(theta["outcome"])
        return row_mean(lambda row: self._events_and_time(theta, row, doses), sample.rows, c, width)

    def curve(self, sample: Sample, c: Weights, theta: Params, doses: Doses) -> Array:
        return jnp.divide(*self._means(sample, c, theta, doses))

    def curve_by_row(self, sample: Sample, c: Weights, theta: Params, doses: Doses) -> RowFunction:
        events, time = self._means(sample, c, theta, doses)

        def linearized_ratio(at: Params, row: Rows) -> Array:
            row_events, row_time = self._events_and_time(at, row, doses)
            return (events + row_events - events / time * row_time) / time

        return linearized_ratio

    def solve_outcome(
        self, sample: Sample, c: Weights, w: Weights, first_stage: Solution, solver: Solver = PLAIN
    ) -> Solution:
        (theta, status), rows, grid = first_stage, sample.rows, sample.shared
        observed = rows._replace(x=map_rows(lambda row: self._observed(theta, row), rows))
        theta["outcome"], fitted = self.model.regress(observed, w := rows.for_outcome(w), solver)
        for block, factor in self._time_weights(theta, observed).items():
            weights = jnp.where(w > 0, w * factor, 0)
            theta[block], timed = self.model.regress(_time_as_response(observed), weights, solver)
            fitted = first_failure(fitted, timed)
        if grid.by_second is None:
            x, (events, time), w = grid.x, self._means(sample, c, theta, grid.doses), grid.w
        else:
            means = map_rows(lambda row: self._events_and_time(theta, row, grid.of_row(row)), rows)
            x = jnp.concatenate(map_rows(lambda row: grid.of_row(row).x, rows))
            events, time, w = means[:, 0].ravel(), means[:, 1].ravel(), jnp.outer(c, grid.w).ravel()
        theta["beta"], projected = self.model.regress(Rows(w, x, x, events, jnp.log(time)), w)
        return Solution(theta, first_failure(status, fitted, projected))

    def first_stage(self, fixed: Fixed, gamma: Params, row: Rows) -> Blocks:
        observed, w = row._replace(x=self._observed(gamma, row)), self.weight(gamma, row)
        return super().first_stage(fixed, gamma, row) | {
            block: self.model.wide_equations(gamma[block], _time_as_response(observed), w * factor)
            for block, factor in self._time_weights(gamma, observed).items()
        }

    def last_stage(self, fixed: Fixed, theta: Params, row: Rows) -> Beta:
        events, time = self._events_and_time(theta, row, doses := fixed.shared.of_row(row))
        residuals = events - time * self.model.means(theta["beta"], doses.x)
        return (fixed.shared.w * residuals) @ doses.x

    def linear_blocks(self, theta: Params, row: Rows) -> Params:
        return dict.fromkeys(("outcome", *_TIME_BLOCKS), self._observed(theta, row))


@dataclass(frozen=True, kw_only=True)
class _AdjustedEstimator(_TimeRegressed, AdjustedEstimator):
    pass


@dataclass(frozen=True, kw_only=True)
class _DoublyRobustEstimator(_TimeRegressed, DoublyRobustEstimator):
    def inactive(self, sample: Sample, xp: ModuleType = jnp) -> dict[str, Array]:
        marks = super().inactive(sample, xp)
        return marks | dict.fromkeys(_TIME_BLOCKS, marks["outcome"])


@dataclass(frozen=True, kw_only=True)
class _StratifiedEstimator(StratifiedEstimator):
    """Each stratum's rate counts by its regression of person-time, if the pickle has that."""

    def curve(self, sample: Sample, c: Weights, theta: Params, doses: Doses) -> Array:
        if "time" not in theta:
            return super().curve(sample, c, theta, doses)
        rates, time = (self.model.means(theta[block], doses.x) for block in ("betas", "time"))
        return theta["shares"] @ (time * rates) / (theta["shares"] @ time)

    def gradients(
        self, theta: Arrays, x: np.ndarray | None, level: Level = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The slopes in the coefficients of person-time come last."""
        plain = super().gradients(theta, x, level)
        if plain is None or x is None or "time" not in theta:
            return plain
        rates, slopes, used = plain[1][..., :1], plain[1][..., 1:], theta["shares"][:, None] > 0
        time = self.model.means(theta["time"], x, None, np).T[..., None] * used
        time /= (theta["shares"] @ time)[:, None]
        pooled = (theta["shares"] @ (time * rates))[:, None]
        excess = time * (rates - pooled)
        columns = pooled * used + excess, time * slopes, excess * x[:, None]
        return pooled.ravel(), np.concatenate(columns, -1)

    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        if targets is None or targets.shape[-1] == 1 + len(theta["beta"]):
            return super().variance_of(sample, c, theta, variance, targets)
        of_rate, of_time = jnp.split(targets, [1 + len(theta["beta"])], -1)
        rate = super().variance_of(sample, c, theta, variance, of_rate)
        time = super().variance_of(
            sample._replace(rows=_time_as_response(sample.rows)),
            c,
            theta | {"betas": theta["time"]},
            variance if variance == "linearized" else "pooled_linearized",  # it has no likelihood
            jnp.pad(of_time, ((0, 0), (0, 0), (1, 0))),
        )
        influence, covariance = rate.influence + time.influence, rate.covariance + time.covariance
        if variance == "linearized":
            covariance = sample.sampling.covariance(influence, c)
        return rate._replace(covariance=covariance, influence=influence)


def _earlier(kernel: Estimator, kind: type[_TimeRegressed], crude_rate: float | None) -> Estimator:
    """Only 0.3.0 stored a crude rate, and only it regressed person-time."""
    kernel = replace(kernel, standardizes_rates=False)
    return kernel if crude_rate is None else kind(**vars(kernel), crude_rate=crude_rate)


@dataclass(frozen=True)
class EarlierAdjusted(Adjusted):
    crude_rate: float | None = None

    def kernel(self, size: int) -> Estimator:
        return _earlier(super().kernel(size), _AdjustedEstimator, self.crude_rate)


@dataclass(frozen=True)
class EarlierDoublyRobust(DoublyRobust):
    crude_rate: float | None = None

    def kernel(self, size: int) -> Estimator:
        return _earlier(super().kernel(size), _DoublyRobustEstimator, self.crude_rate)


@dataclass(frozen=True)
class EarlierStratified(Stratified):
    def kernel(self, size: int) -> Estimator:
        kernel = replace(super().kernel(size), standardizes_rates=False)
        return _StratifiedEstimator(**vars(kernel))


EARLIER_METHODS = {
    kind.name: kind for kind in (EarlierAdjusted, EarlierDoublyRobust, EarlierStratified)
}


def _method_of_rate(method: State, crude_rate: np.ndarray | None) -> State:
    if method["name"] not in EARLIER_METHODS:
        return method
    options = dict(method["options"].get("items", method["options"]))  # format 2's is a plain dict
    if crude_rate is not None:
        options["crude_rate"] = float(crude_rate)
    return record(EARLIER_METHODS[method["name"]].__name__, **options)


def upgraded(node: Tree) -> Tree:
    """Return a result's state in format 4, where each rate names the estimator that fitted it."""
    if isinstance(node, list):
        return list(map(upgraded, node))
    if not isinstance(node, dict):
        return node
    fields = {name: upgraded(value) for name, value in node.items()}
    if fields.get("record") == "Analysis":
        crude_rate = (fields["shared"] or {}).pop("crude_rate", None)
        if fields["study"]["rows"].get("offset") is not None:
            fields["method"] = _method_of_rate(fields["method"], crude_rate)
    return fields


def lent_stack(choices: list[State], grid: Tree) -> tuple[list[State], Tree]:
    """Upgrade the arguments of pickled `Fit.equations`, whose format only the grid shows."""
    if grid is None or len(grid) == len(Grid._fields):
        return choices, grid
    (method, model), crude_rate = choices, grid[_CRUDE_RATE]
    method = method if crude_rate is None else _method_of_rate(method, crude_rate)
    return [method, model], grid[:_CRUDE_RATE] + grid[_CRUDE_RATE + 1 :]
