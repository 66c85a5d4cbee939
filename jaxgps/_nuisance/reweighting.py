"""Logistic stages that come before any method, and weight each row's outcome equation.

Dropout weights a row with an outcome by 1 / P(outcome | f) (Robins, Rotnitzky and Zhao 1994).
A two-part density weights by
P(any dose) / P(any dose | z), or the same for none, which leaves the method only the amount to
adjust for. Everything else that a method estimates still rests on all the rows.

For a rate that is standardized to person-time, the chance of any dose is that of the person-time.
Only rows with an outcome have person-time, so their dropout weights then reach every later stage.
"""

import jax.numpy as jnp
from jax import Array

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Blocks, Product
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
    theta: Params = {}
    status = jnp.zeros((), jnp.int32)
    failures = {"dropout": Status.DROPOUT_MODEL_FAILED, "any_dose": Status.EXPOSURE_MODEL_FAILED}
    solver = Solver(optional=True, settling=range(0))
    for name, stage in _models(rows).items():
        weights = c if name == "dropout" else _with_dropout(theta, rows).population_weights(c)
        theta[name], fitted = BINOMIAL.regress(stage, weights, solver)
        status = first_failure(status, unless(fitted == 0, failures[name]))
    if rows.dosed is not None:
        theta["dosed_share"] = weights @ rows.dosed / weights.sum()
    return theta, status


def equations(theta: Params, row: Rows) -> Blocks:
    blocks: Blocks = {
        name: BINOMIAL.wide_equations(theta[name], stage, 1) for name, stage in _models(row).items()
    }
    if row.dosed is None:
        return blocks
    of_dose = {"any_dose": blocks["any_dose"], "dosed_share": row.dosed - theta["dosed_share"]}
    return blocks | over_population(_with_dropout(theta, row), of_dose)


def over_population(row: Rows, blocks: Blocks) -> Blocks:
    """Weight one row's equations by its person-time, if a rate is standardized to that."""
    return {
        name: block._replace(left=row.for_population(block.left))
        if isinstance(block, Product)
        else row.for_population(block)
        for name, block in blocks.items()
    }


def _inverse_chance(predictor: Array) -> Array:
    # The bound only keeps a row that is absent from a resample from overflowing.
    return 1 + jnp.exp(jnp.minimum(-predictor, 40))


def part_weight(theta: Params, row: Rows) -> Array | float:
    if row.dosed is None:
        return 1.0
    share = jnp.where(row.dosed > 0, theta["dosed_share"], 1 - theta["dosed_share"])
    return share * _inverse_chance((2 * row.dosed - 1) * (row.z @ theta["any_dose"]))


def _dropout_weight(theta: Params, row: Rows) -> Array | None:
    if row.followed is None or row.f is None:
        return None
    return row.followed * _inverse_chance(row.f @ theta["dropout"])


def _with_dropout(theta: Params, row: Rows) -> Rows:
    """Give the row its `dropout_weight`, if it has person-time for that to multiply."""
    if row.person_time is None:
        return row
    return row._replace(dropout_weight=_dropout_weight(theta, row))


def weighted(theta: Params, row: Rows) -> Rows:
    """Give the row its `factor` and any `dropout_weight`, at these parameters."""
    if not applies(row):
        return row
    factor = jnp.asarray(part_weight(theta, row))
    if (of_dropout := _dropout_weight(theta, row)) is not None:
        factor *= of_dropout
    return _with_dropout(theta, row)._replace(factor=factor)
