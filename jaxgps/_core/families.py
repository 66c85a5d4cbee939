"""Outcome families. Each is one `Family` in `FAMILIES`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp


@dataclass(frozen=True)
class Family:
    """All that the package knows of a kind of outcome.

    Functions with an `xp` take the array module last, so that results can use them on NumPy.

    Attributes:
        mean: The inverse link, `mean(eta, xp)`.
        link: `link(mu, xp)`.
        variance: The slope of `mean`, as a function of the mean. H weights rows by it.
        bounds: Of the outcome.
        linear: Whether the link is the identity.
        information: `information(y, shares, xp)`, what a row is worth beside a Gaussian one.
        measure: What a plot calls the mean.
        takes_offset: Whether a time at risk multiplies the mean.
    """

    name: str
    mean: Callable[..., Any]
    link: Callable[..., Any]
    variance: Callable[[Any], Any]
    bounds: tuple[float, float]
    linear: bool = False
    information: Callable[..., Any] = lambda y, shares, xp: 1.0
    measure: str = "Mean"
    takes_offset: bool = False

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        return family_named, (self.name,)


def _events(y: Any, shares: Any, xp: Any) -> Any:
    return (shares * xp.minimum(y, 1)).sum()


GAUSSIAN = Family(
    "gaussian",
    mean=lambda eta, xp=jnp: eta,
    link=lambda mu, xp=jnp: mu,
    variance=lambda mu: 1 + 0 * mu,
    bounds=(-math.inf, math.inf),
    linear=True,
)
BINOMIAL = Family(
    "binomial",
    mean=lambda eta, xp=jnp: 1 / (1 + xp.exp(-xp.maximum(eta, -80))),
    link=lambda mu, xp=jnp: xp.log(mu) - xp.log1p(-mu),
    variance=lambda mu: mu * (1 - mu),
    bounds=(0, 1),
    information=lambda y, shares, xp: 0.5 - abs(_events(y, shares, xp) - 0.5),
    measure="Risk of",
)
POISSON = Family(
    "poisson",
    mean=lambda eta, xp=jnp: xp.exp(eta),
    link=lambda mu, xp=jnp: xp.log(mu),
    variance=lambda mu: mu,
    bounds=(0, math.inf),
    information=_events,
    measure="Rate of",
    takes_offset=True,
)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}


def family_named(name: str) -> Family:
    return FAMILIES[name]
