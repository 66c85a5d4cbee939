"""The paper's F for one row: the equations of a normal exposure, without and with the covariates.

Garès, Chauvet and Hajage (2022, Biometrical Journal 64:33). The terms in 1/n give the variances
their n − 1 and n − p divisors. The paper's H is `Family.equations`.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Blocks, Product
from jaxgps._numerics.arrays import Params


def marginal_normal(gamma: Params, row: Rows, n: ArrayLike) -> Params:
    deviation = row.t - gamma["mu_T"]
    return {
        "mu_T": row.for_amount(deviation),
        "sigma2_T": row.for_amount(deviation**2 - gamma["sigma2_T"]) + gamma["sigma2_T"] / n,
    }


def conditional_normal(
    gamma: Params, row: Rows, n: ArrayLike, p: Array | int | None = None
) -> Blocks:
    """`p` counts the columns of z, if some are all zero."""
    error, p = row.t - row.z @ gamma["alpha"], len(row.z) if p is None else p
    return {
        "alpha": Product(row.for_amount(error), row.z),
        "sigma2": row.for_amount(error**2 - gamma["sigma2"]) + p / n * gamma["sigma2"],
    }


def normal_log_pdf(t: Array, mean: Array, variance: Array) -> Array:
    return -0.5 * ((t - mean) ** 2 * (1 / variance) + jnp.log(2 * jnp.pi * variance))
