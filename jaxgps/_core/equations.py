"""The estimating equations of Garès, Chauvet and Hajage, for one row."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgps._core.families import Family
from jaxgps._core.linearize import Product
from jaxgps._core.rows import Coefficients, Params, Rows


def marginal_normal(gamma: Params, row: Rows, n: ArrayLike) -> Params:
    deviation = row.t - gamma["mu_T"]
    return {
        "mu_T": row.for_amount(deviation),
        "sigma2_T": row.for_amount(deviation**2 - gamma["sigma2_T"]) + gamma["sigma2_T"] / n,
    }


def conditional_normal(gamma: Params, row: Rows, n: ArrayLike, p: Any = None) -> dict[str, Any]:
    """`p` counts the columns of z, if some are padding."""
    error, p = row.t - row.z @ gamma["alpha"], len(row.z) if p is None else p
    return {
        "alpha": Product(row.for_amount(error), row.z),
        "sigma2": row.for_amount(error**2 - gamma["sigma2"]) + p / n * gamma["sigma2"],
    }


def residual(beta: Coefficients, row: Rows, family: Family) -> Array:
    predictor = row.x @ beta + (0 if row.offset is None else row.offset)
    return row.for_outcome(row.y - family.mean(predictor))


def H(beta: Coefficients, row: Rows, family: Family) -> Coefficients:
    """The paper's Hᵢ(β) = T̃ᵢ(Yᵢ − T̃ᵢᵀβ), with the family's inverse link around T̃ᵢᵀβ."""
    return row.x * residual(beta, row, family)


def normal_log_pdf(t: Array, mean: Array, variance: Array) -> Array:
    return -0.5 * ((t - mean) ** 2 * (1 / variance) + jnp.log(2 * jnp.pi * variance))
