"""Link functions, which take a mean to the scale on which it is modelled or compared.

The names are those of R's `family` objects. Each function takes the array module last, so that it
serves compiled code and the host alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np


@dataclass(frozen=True)
class Link:
    """η = link(μ).

    Attributes:
        name: What stored results call it.
        mean: The inverse link, `mean(eta, xp)`.
        link: `link(mu, xp)`.
        mu_eta: dμ/dη, as a function of μ.
        bounds: The range of `mean`.
        linear: Whether it is the identity.
        is_probability: Whether μ is a probability, even if `bounds` are wider than 0 to 1.
        least_slope: A floor for dμ/dη in `irls`, as a share of its mean over the rows.
    """

    name: str
    mean: Callable[..., Any]
    link: Callable[..., Any]
    mu_eta: Callable[[Any], Any]
    bounds: tuple[float, float]
    linear: bool = False
    is_probability: bool = False
    least_slope: float = 1e-9

    @property
    def outcome_range(self) -> tuple[float, float]:
        return (0, 1) if self.is_probability else self.bounds


_LEAST_LOGIT = -80  # exp(80) is still finite in single precision

IDENTITY = Link(
    "identity",
    mean=lambda eta, xp=jnp: eta,
    link=lambda mu, xp=jnp: mu,
    mu_eta=lambda mu: 1 + 0 * mu,
    bounds=(-math.inf, math.inf),
    linear=True,
)
LOG = Link(
    "log",
    mean=lambda eta, xp=jnp: xp.exp(eta),
    link=lambda mu, xp=jnp: xp.log(mu),
    mu_eta=lambda mu: mu,
    bounds=(0, math.inf),
)
LOGIT = Link(
    "logit",
    mean=lambda eta, xp=jnp: 1 / (1 + xp.exp(-xp.maximum(eta, _LEAST_LOGIT))),
    link=lambda mu, xp=jnp: xp.log(mu) - xp.log1p(-mu),
    mu_eta=lambda mu: mu * (1 - mu),
    bounds=(0, 1),
    is_probability=True,
)
# The logarithm of a risk's cumulative hazard.
CLOGLOG = Link(
    "cloglog",
    mean=lambda eta, xp=jnp: -xp.expm1(-xp.exp(eta)),
    link=lambda mu, xp=jnp: xp.log(-xp.log1p(-mu)),
    mu_eta=lambda mu: (mu - 1) * np.log1p(-mu),
    bounds=(0, 1),
    is_probability=True,
)
