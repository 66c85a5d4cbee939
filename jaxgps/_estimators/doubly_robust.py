"""An outcome model with covariates, fitted under GPS weights and averaged over the sample.

If the outcome model is right, weights do it no harm. If the weights are right, its residuals are
orthogonal to the curve's basis in a population without confounding, so its average is right too.
"""

import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows
from jaxgps._core.equations import Params
from jaxgps._core.linearize import RowFunction
from jaxgps._estimators import standardized, weighted
from jaxgps._estimators.base import Method, Sample, Solution, Spec, Spread, stack_spread


def _design(theta: Params, row: Rows, dose: Rows) -> Array:
    """The curve's basis, the covariates, and the basis times each modifier."""
    parts = [dose["x"], row.get("v", row["z"])[1:]]
    if "u" in row:
        parts.append(jnp.outer(dose["x"][1:], row["u"][1:]).ravel())
    return jnp.concatenate(parts)


def solve(spec: Spec, sample: Sample, c: Array) -> Solution:
    gamma, w, status = weighted.solve_weights(spec, sample, c)
    # A resample may lose a rare category, whose column then has nothing to explain.
    k, p = sample.rows["x"].shape[1], sample.rows.get("v", sample.rows["z"]).shape[1]
    optional = range(k, k + p - 1) if spec.batched else range(0)
    first_stage = Solution(gamma, status)
    return standardized.solve_outcome(spec, _design, sample, c, w, first_stage, optional)


def equations(spec: Spec, sample: Sample, c: Array, theta: Params) -> RowFunction:
    first_stage = weighted.weight_equations(spec, sample, c, theta)

    def psi(at: Params, row: Rows) -> Params:
        w = weighted.weight(spec, at, row)
        outcome = standardized.outcome_equations(spec, _design, sample, at, row, w)
        return first_stage(at, row) | outcome

    return psi


def spread(
    spec: Spec, sample: Sample, c: Array, theta: Params, variance: str, doses: Rows | None
) -> Spread:
    return stack_spread(equations(spec, sample, c, theta), sample, c, theta, variance)


METHOD = Method(
    ("linearized", "bootstrap"),
    frozenset({"density", "trim", "weights", "outcome_covariates", "modifiers"}),
    solve,
    equations,
    spread,
    weighted.per_row,
    needs_grid=True,
)
