"""Logistic stages that come before any method, and weight each row's outcome equation.

Dropout weights a row with an outcome by 1 / P(outcome | f) (Robins, Rotnitzky and Zhao 1994).
A two-part density weights by
P(any dose) / P(any dose | z), or the same for none, which leaves the method only the amount to
adjust for. Everything else that a method estimates still rests on all the rows.
"""

import jax.numpy as jnp
from jax import Array

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Blocks
from jaxgps._numerics.arrays import A, Params, Weights
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.glm.families import BINOMIAL
from jaxgps._outcomes.model import Solver

BLOCKS = ("dropout", "any_dose", "dosed_share")


def applies(rows: Rows[A]) -> bool:
    return rows.followed is not None or rows.dosed is not None


def _models(rows: Rows) -> dict[str, Rows]:
    """Each stage as a logistic regression."""
    both = {"dropout": (rows.f, rows.followed), "any_dose": (rows.z, rows.dosed)}
    return {
        k: Rows(rows.t, rows.z, x, y)
        for k, (x, y) in both.items()
        if x is not None and y is not None
    }


def solve(rows: Rows, c: Weights) -> tuple[Params, Array]:
    """A category may be all one way, or lost from a resample: only the chances must converge."""
    theta, status = {}, jnp.zeros((), jnp.int32)
    failures = {"dropout": Status.DROPOUT_MODEL_FAILED, "any_dose": Status.EXPOSURE_MODEL_FAILED}
    for name, stage in _models(rows).items():
        theta[name], fitted = BINOMIAL.regress(stage, c, Solver(optional=True, settling=range(0)))
        status = first_failure(status, unless(fitted == 0, failures[name]))
    if rows.dosed is not None:
        theta["dosed_share"] = c @ rows.dosed / c.sum()
    return theta, status


def equations(theta: Params, row: Rows) -> Blocks:
    blocks: Blocks = {
        name: BINOMIAL.wide_equations(theta[name], stage, 1) for name, stage in _models(row).items()
    }
    return blocks | ({} if row.dosed is None else {"dosed_share": row.dosed - theta["dosed_share"]})


def _inverse_chance(predictor: Array) -> Array:
    # The bound only keeps a row that is absent from a resample from overflowing.
    return 1 + jnp.exp(jnp.minimum(-predictor, 40))


def part_weight(theta: Params, row: Rows) -> Array | float:
    if row.dosed is None:
        return 1.0
    share = jnp.where(row.dosed > 0, theta["dosed_share"], 1 - theta["dosed_share"])
    return share * _inverse_chance((2 * row.dosed - 1) * (row.z @ theta["any_dose"]))


def weighted(theta: Params, row: Rows) -> Rows:
    """With its `factor`."""
    if not applies(row):
        return row
    factor = jnp.asarray(part_weight(theta, row))
    if row.followed is not None and row.f is not None:
        factor *= row.followed * _inverse_chance(row.f @ theta["dropout"])
    return row._replace(factor=factor)
