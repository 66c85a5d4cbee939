"""The families of generalized linear model (McCullagh and Nelder 1989).

Only their quasi-likelihood equations are used, so a count need not be whole.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Product
from jaxgps._numerics.arrays import Beta, Either, Labels, Weights
from jaxgps._numerics.arrowhead import Sharing
from jaxgps._numerics.links import IDENTITY, LOG, LOGIT, Link
from jaxgps._outcomes.glm.solver import fit_glm
from jaxgps._outcomes.model import PLAIN, Level, OutcomeModel, Solver
from jaxgps._runtime.blocks import Tree


@dataclass(frozen=True)
class Family(Link, OutcomeModel):
    """A link, and how the outcome's variance follows its mean.

    Attributes:
        worth: `worth(y, shares, xp)` gives `information`.
        measure: What a plot calls the mean.
        relative: Whether the variance is the squared mean, so that H divides a residual by the
            mean. Otherwise the link is the canonical one.
    """

    worth: Callable[..., Array | float] = lambda y, shares, xp: 1.0
    measure: str = "Mean"
    relative: bool = False
    takes_offset: bool = False
    has_likelihood: bool = True
    stratum_baseline: str | None = None

    one_number = takes_means = True

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        return family_named, (self.name,)

    @property
    def scale(self) -> Link:
        return self

    @property
    def canonical(self) -> "Family":
        return POISSON if self.relative else self

    @property
    def short_under_weights(self) -> bool:
        return self.relative

    def score(self, y: Array, mu: Array) -> Array:
        return y / mu - 1 if self.relative else y - mu

    def curvature(self, y: Array, mu: Array) -> Array:
        """How fast `score` falls as the predictor rises."""
        return y / mu if self.relative else self.mu_eta(mu)

    def residual(self, beta: Beta, row: Rows) -> Array:
        predictor = row.x @ beta + (0 if row.offset is None else row.offset)
        return row.for_outcome(self.score(row.y, self.mean(predictor)))

    def equations(self, beta: Beta, row: Rows) -> Beta:
        return row.x * self.residual(beta, row)

    def wide_equations(self, beta: Beta, row: Rows, w: Array | float) -> Product:
        return Product(w * self.residual(beta, row), row.x)

    def total_equations(self, beta: Beta, x: Array, means: Array, w: Array) -> Beta:
        return (w * self.score(means, self.mean(x @ beta))) @ x

    def regress(self, rows: Rows, w: Weights, solver: Solver = PLAIN) -> tuple[Beta, Array]:
        betas, _, status = fit_glm(self, rows, w, solver=solver)
        return betas[0], status[0]

    def regress_in_strata(
        self, rows: Rows, w: Weights, strata: Labels, slots: int, sharing: Sharing | None
    ) -> tuple[Array, Array, Array]:
        return fit_glm(self, rows, w, strata, slots, sharing)

    def information(self, y: Tree, shares: Either, xp: ModuleType) -> Either | float:
        return cast(Either, self.worth(y, shares, xp))

    def table(self, beta: Either, k: int) -> Either:
        return beta[..., None, :]

    def response(self, predictors: Either, xp: ModuleType = jnp) -> Either:
        return self.mean(predictors[..., 0], xp)

    def means(self, beta: Either, x: Either, level: Level = None, xp: ModuleType = jnp) -> Either:
        return self.mean(beta @ x.T, xp)

    def slopes(self, beta: np.ndarray, x: np.ndarray, level: Level = None) -> np.ndarray:
        return self.mu_eta(self.means(beta, x, xp=np))[..., None] * x


def _events(y: Array, shares: Array, xp: ModuleType) -> Array:
    return (shares * xp.minimum(y, 1)).sum()


def _rarer_outcome(y: Array, shares: Array, xp: ModuleType) -> Array:
    return 0.5 - abs(_events(y, shares, xp) - 0.5)


def _steadiness(y: Array, shares: Array, xp: ModuleType) -> Array:
    """One over the squared coefficient of variation, up to one."""
    squared = (shares * y).sum() ** 2
    return squared / xp.maximum((shares * y**2).sum() - squared, squared)


def _family(name: str, link: Link) -> Family:
    return replace(Family(**vars(link)), name=name)


GAUSSIAN = _family("gaussian", IDENTITY)
BINOMIAL = replace(_family("binomial", LOGIT), worth=_rarer_outcome, measure="Risk of")
POISSON = replace(_family("poisson", LOG), worth=_events, measure="Rate of", takes_offset=True)
# The gamma likelihood would rule out zeros, so only its estimating equations are used.
GAMMA = replace(_family("gamma", LOG), worth=_steadiness, has_likelihood=False, relative=True)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON, GAMMA)}


def _for_risks(family: Family, link: str) -> Family:
    """Another family's equations, which converge where the binomial likelihood's would not."""
    return dataclasses.replace(
        family,
        name=f"binomial, {link} link",
        worth=BINOMIAL.worth,
        measure=BINOMIAL.measure,
        takes_offset=False,
        has_likelihood=False,
        is_probability=True,
    )


RISK_LINKS = {
    "logit": BINOMIAL,
    "log": _for_risks(POISSON, "log"),
    "identity": _for_risks(GAUSSIAN, "identity"),
}


# Values that only average to a risk can lie beyond 0 or 1, and would drive a logit to infinity.
PSEUDO_RISK = dataclasses.replace(BINOMIAL, name="the risk by a time", least_slope=0.05)


def family_named(name: str) -> Family:
    return (FAMILIES | {each.name: each for each in (*RISK_LINKS.values(), PSEUDO_RISK)})[name]
