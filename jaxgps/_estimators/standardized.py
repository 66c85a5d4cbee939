"""What the methods with an outcome model share: fit it, average it over rows, project the result.

The outcome model has the design `design(theta, row, dose)`, where a dose holds x and t. Its
predictions, averaged over the rows, form a curve. beta is that curve's regression on the basis x
over a fixed grid of doses.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows, map_rows, row_mean
from jaxgps._core.equations import H, Params
from jaxgps._core.regression import regress
from jaxgps._core.status import first_failure
from jaxgps._estimators.base import Sample, Solution, Spec

Design = Callable[[Params, Rows, Rows], Array]


def dose_grid(x: Any, t: Any, c: Any, xp: Any = jnp) -> dict[str, Any]:
    """Rows at evenly spaced quantiles of the exposure. Like a spline's knots, they stay fixed."""
    size = 16 * x.shape[1]
    order = xp.argsort(t)
    levels = (xp.arange(size) + 0.5 + 1e-7) / size * c.sum()
    chosen = order[xp.searchsorted(xp.cumsum(c[order]), levels)]
    # The extremes get just enough weight to identify a term that only a tail of the doses shows.
    chosen = xp.concatenate([chosen, order[:1], order[-1:]])
    weights = xp.where(xp.arange(size + 2) < size, 1 / size, 1e-7)
    return {"grid_x": x[chosen], "grid_t": t[chosen], "grid_w": weights}


def _grid(sample: Sample) -> Rows:
    return {"x": sample.shared["grid_x"], "t": sample.shared["grid_t"]}


def predictions(spec: Spec, design: Design, theta: Params, row: Rows, doses: Rows) -> Array:
    """One row's predicted outcome at each dose."""
    predictors = jax.vmap(lambda dose: design(theta, row, dose) @ theta["outcome"])(doses)
    return spec.family.mean(predictors)


def average(
    spec: Spec, design: Design, sample: Sample, c: Array, theta: Params, doses: Rows
) -> Array:
    width = len(doses["t"]) * len(theta["outcome"])
    return row_mean(lambda row: predictions(spec, design, theta, row, doses), sample.rows, c, width)


def solve_outcome(
    spec: Spec,
    design: Design,
    sample: Sample,
    c: Array,
    w: Array,
    first_stage: Solution,
    optional: range = range(0),
) -> Solution:
    """Fit the outcome model under weights `w`, and project its average under case weights `c`."""
    theta, grid = dict(first_stage.theta), _grid(sample)
    observed = map_rows(lambda row: design(theta, row, row), sample.rows)
    theta["outcome"], fitted = regress(
        spec.family, sample.rows | {"x": observed}, w, optional=optional
    )
    means = average(spec, design, sample, c, theta, grid)
    theta["beta"], projected = regress(spec.family, grid | {"y": means}, sample.shared["grid_w"])
    return Solution(theta, first_failure(first_stage.status, fitted, projected))


def outcome_equations(
    spec: Spec, design: Design, sample: Sample, theta: Params, row: Rows, w: Array | float
) -> Params:
    grid = _grid(sample)
    gaps = predictions(spec, design, theta, row, grid) - spec.family.mean(grid["x"] @ theta["beta"])
    return {
        "outcome": w * H(theta["outcome"], row | {"x": design(theta, row, row)}, spec.family),
        "beta": (sample.shared["grid_w"] * gaps) @ grid["x"],
    }
