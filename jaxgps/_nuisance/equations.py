"""The estimating equations of Garès, Chauvet and Hajage, for one row."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgps._data.rows import Coefficients, Params, Rows
from jaxgps._inference.linearize import Product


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


def H(beta: Coefficients, row: Rows, family: Any) -> Coefficients:
    """The paper's Hᵢ(β) = T̃ᵢ(Yᵢ − T̃ᵢᵀβ), or what stands for it under another outcome."""
    return family.equations(beta, row)


def normal_log_pdf(t: Array, mean: Array, variance: Array) -> Array:
    return -0.5 * ((t - mean) ** 2 * (1 / variance) + jnp.log(2 * jnp.pi * variance))
