"""Entropy balancing: the most even weights that leave exposure and covariates uncorrelated.

With a = (1, t, ..., t^moments), the weights exp(aᵀΛz) make the weighted mean of a·zᵀ equal to
(mean of a)(mean of z)ᵀ. That keeps both means, and removes every covariance between them.
"""

import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows, group_sums, map_rows, row_mean
from jaxgps._core.equations import H, Params
from jaxgps._core.linalg import solve_definite
from jaxgps._core.linearize import RowFunction, mean_jacobian
from jaxgps._core.regression import regress
from jaxgps._core.solve import minimize
from jaxgps._core.status import Status, first_failure, unless
from jaxgps._estimators.base import Method, Sample, Solution, Spec, Spread, spread_of, stack_spread


def _powers(spec: Spec, row: Rows) -> Array:
    return jnp.stack([row["t"] ** power for power in range(spec.moments + 1)])


def _features(spec: Spec, row: Rows) -> Array:
    return jnp.outer(_powers(spec, row), row["z"]).ravel()


def _weight(spec: Spec, multipliers: Array, row: Rows) -> Array:
    # The bound only keeps rows that are absent from a resample from overflowing.
    return jnp.exp(jnp.minimum(_features(spec, row) @ multipliers, 60))


def solve(spec: Spec, sample: Sample, c: Array) -> Solution:
    rows = sample.rows
    theta = row_mean(lambda row: {"mean_t": _powers(spec, row), "mean_z": row["z"]}, rows, c)
    goal = jnp.outer(theta["mean_t"], theta["mean_z"]).ravel()

    def dual(multipliers: Array, row: Rows) -> Array:
        return _weight(spec, multipliers, row) - goal @ multipliers

    theta["multipliers"], feasible = minimize(dual, jnp.zeros_like(goal), rows, c)
    w = c * per_row(spec, sample, theta)["weights"]
    theta["beta"], status = regress(spec.family, rows, w, spec.batched)
    return Solution(theta, first_failure(unless(feasible, Status.BALANCE_INFEASIBLE), status))


def equations(spec: Spec, sample: Sample, c: Array, theta: Params) -> RowFunction:
    def psi(at: Params, row: Rows) -> Params:
        w = _weight(spec, at["multipliers"], row)
        goal = jnp.outer(at["mean_t"], at["mean_z"]).ravel()
        return {
            "mean_t": _powers(spec, row) - at["mean_t"],
            "mean_z": row["z"] - at["mean_z"],
            "multipliers": w * _features(spec, row) - goal,
            "beta": w * H(at["beta"], row, spec.family),
        }

    return psi


def _leverage(spec: Spec, rows: Rows, c: Array, multipliers: Array) -> Array:
    """Each row's leverage in the weighted balancing design."""
    design = mean_jacobian(
        lambda at, row: _weight(spec, at, row) * _features(spec, row), multipliers, rows, c
    )
    inverse = solve_definite(design, jnp.eye(len(design)))[0]

    def one(row: Rows) -> Array:
        features = _features(spec, row)
        return _weight(spec, multipliers, row) * (features @ inverse @ features)

    leverage = c / c.sum() * map_rows(one, rows, len(design))
    if "cluster" not in rows:
        return leverage
    # Rows that move together have the leverage of their cluster's weighted mean, if that is more.
    weighted = map_rows(lambda row: _weight(spec, multipliers, row) * _features(spec, row), rows)
    totals = group_sums(c[:, None] * weighted, rows["cluster"], len(c))
    joint = ((totals @ inverse) * totals).sum(1) / jnp.maximum(totals[:, 0], 1e-30) / c.sum()
    return jnp.maximum(leverage, joint[rows["cluster"]])


def spread(
    spec: Spec, sample: Sample, c: Array, theta: Params, variance: str, doses: Rows | None
) -> Spread:
    plain = stack_spread(equations(spec, sample, c, theta), sample, c, theta, variance)
    if variance == "sandwich" or not spec.leverage_correction:
        return plain
    leverage = _leverage(spec, sample.rows, c, theta["multipliers"])
    # A row of leverage one is fitted exactly: it has no residual to inflate.
    corrected = plain.influence / jnp.where(leverage < 1 - 1e-8, 1 - leverage, 1)[:, None]
    return spread_of(corrected, sample, c, plain.status)


def per_row(spec: Spec, sample: Sample, theta: Params) -> Rows:
    multipliers = theta["multipliers"]
    weights = map_rows(lambda row: _weight(spec, multipliers, row), sample.rows, len(multipliers))
    return {"weights": weights}


METHOD = Method(
    ("linearized", "sandwich", "bootstrap"),
    frozenset({"moments", "leverage_correction"}),
    solve,
    equations,
    spread,
    per_row,
)
