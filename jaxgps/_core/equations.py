"""The estimating equations of Garès, Chauvet and Hajage, for one row.

A row holds the exposure `t`, the exposure model's design `z` (the paper's Z̃), the curve's basis
`x` (the paper's T̃), the outcome `y` and perhaps an `offset`.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgps._core.blocks import Rows
from jaxgps._core.families import GAUSSIAN, Family

Params = dict[str, Array]


def marginal_normal(gamma: Params, row: Rows, n: ArrayLike) -> Params:
    deviation = row["t"] - gamma["mu_T"]
    return {"mu_T": deviation, "sigma2_T": deviation**2 - (n - 1) / n * gamma["sigma2_T"]}


def conditional_normal(gamma: Params, row: Rows, n: ArrayLike) -> Params:
    residual = row["t"] - row["z"] @ gamma["alpha"]
    return {
        "alpha": residual * row["z"],
        "sigma2": residual**2 - (n - len(row["z"])) / n * gamma["sigma2"],
    }


def F(gamma: Params, row: Rows, n: ArrayLike) -> Params:
    """The paper's Fᵢ(γ), for γ with keys mu_T, sigma2_T, alpha and sigma2, in a sample of n."""
    return marginal_normal(gamma, row, n) | conditional_normal(gamma, row, n)


def H(beta: Array, row: Rows, family: Family = GAUSSIAN) -> Array:
    """The paper's Hᵢ(β) = T̃ᵢ(Yᵢ − T̃ᵢᵀβ), with the family's inverse link around T̃ᵢᵀβ."""
    return row["x"] * (row["y"] - family.mean(row["x"] @ beta + row.get("offset", 0)))


def normal_log_pdf(t: Array, mean: Array, variance: Array) -> Array:
    return -0.5 * ((t - mean) ** 2 * (1 / variance) + jnp.log(2 * jnp.pi * variance))
