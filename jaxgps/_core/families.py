"""Outcome families, each with its canonical link."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp


@dataclass(frozen=True)
class Family:
    """`mean` and `link` take the array module second, so that results can use them on NumPy."""

    name: str
    mean: Callable[..., Any]
    link: Callable[..., Any]
    variance: Callable[[Any], Any]
    bounds: tuple[float, float]

    @property
    def linear(self) -> bool:
        return self.name == "gaussian"

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        return family_named, (self.name,)


GAUSSIAN = Family(
    "gaussian",
    mean=lambda eta, xp=jnp: eta,
    link=lambda mu, xp=jnp: mu,
    variance=lambda mu: 1 + 0 * mu,
    bounds=(-math.inf, math.inf),
)
BINOMIAL = Family(
    "binomial",
    mean=lambda eta, xp=jnp: 1 / (1 + xp.exp(-xp.maximum(eta, -80))),
    link=lambda mu, xp=jnp: xp.log(mu) - xp.log1p(-mu),
    variance=lambda mu: mu * (1 - mu),
    bounds=(0, 1),
)
POISSON = Family(
    "poisson",
    mean=lambda eta, xp=jnp: xp.exp(eta),
    link=lambda mu, xp=jnp: xp.log(mu),
    variance=lambda mu: mu,
    bounds=(0, math.inf),
)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}


def family_named(name: str) -> Family:
    return FAMILIES[name]
