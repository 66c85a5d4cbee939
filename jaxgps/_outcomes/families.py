"""What a kind of outcome must define, and the families whose outcome is one number."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Product
from jaxgps._numerics.links import IDENTITY, LOG, LOGIT, Link


class Outcome:
    """A kind of outcome, and the model that ties it to the curve's basis."""

    name: str
    linear = False
    takes_offset = False
    has_likelihood = True  # whether a variance may assume that the model is right
    couples_rows = False  # whether a row's equations read other rows

    @property
    def simple(self) -> "Family":
        """That of `rows.y`, which is a yes or no summary of an outcome that needs `rows.full`."""
        return BINOMIAL

    @property
    def canonical(self) -> Any:
        """The same means, with equations linear in the outcome, as double robustness needs."""
        return self

    def expansion(self, k: int) -> np.ndarray:
        """Predictors × the basis's k columns × beta: the coefficients of each linear predictor."""
        return np.eye(k)[None]

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[str]:
        """Of beta, given the basis's and the outcome's categories."""
        return list(terms)

    def in_basis(self, change: np.ndarray) -> np.ndarray:
        """The matrix that does to beta what `change` does to one predictor's coefficients."""
        table = self.expansion(len(change))
        flat = table.reshape(-1, table.shape[-1])
        return (flat / (flat**2).sum(0)).T @ (change @ table).reshape(flat.shape)

    def marks(self, columns: Any) -> Any:
        """Marks on the parts of beta that belong to the marked columns."""
        return columns @ np.abs(self.expansion(len(columns))).sum(0) > 0


@dataclass(frozen=True)
class Family(Link, Outcome):
    """A generalized linear model: a link, and how the outcome's variance follows its mean.

    Attributes:
        information: `information(y, shares, xp)`, what a row is worth beside a Gaussian one.
        measure: What a plot calls the mean.
        takes_offset: Whether a time at risk multiplies the mean.
        relative: Whether the variance is the squared mean, so that H divides a residual by the
            mean. Otherwise the link is the canonical one.
    """

    information: Callable[..., Any] = lambda y, shares, xp: 1.0
    measure: str = "Mean"
    takes_offset: bool = False
    has_likelihood: bool = True
    relative: bool = False

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        return family_named, (self.name,)

    @property
    def simple(self) -> "Family":
        return self

    @property
    def canonical(self) -> "Family":
        return POISSON if self.relative else self

    def score(self, y: Any, mu: Any) -> Any:
        return y / mu - 1 if self.relative else y - mu

    def curvature(self, y: Any, mu: Any) -> Any:
        """How fast `score` falls as the predictor rises."""
        return y / mu if self.relative else self.mu_eta(mu)

    def residual(self, beta: Array, row: Rows) -> Array:
        predictor = row.x @ beta + (0 if row.offset is None else row.offset)
        return row.for_outcome(self.score(row.y, self.mean(predictor)))

    def equations(self, beta: Array, row: Rows) -> Array:
        return row.x * self.residual(beta, row)

    def wide_equations(self, beta: Array, row: Rows, w: Any) -> Any:
        """w times `equations`, in a form that suits many columns."""
        return Product(w * self.residual(beta, row), row.x)

    def total_equations(self, beta: Array, x: Array, means: Array, w: Array) -> Array:
        """Σ w·`equations`, with these means as the outcomes."""
        return (w * self.score(means, self.mean(x @ beta))) @ x

    def table(self, beta: Any, k: int) -> Any:
        return beta[..., None, :]

    def response(self, predictors: Any, xp: Any = jnp) -> Any:
        return self.mean(predictors[..., 0], xp)

    def means(self, beta: Any, x: Any, level: Any = None, xp: Any = jnp) -> Any:
        """(Sets of coefficients ×) doses."""
        return self.mean(beta @ x.T, xp)

    def slopes(self, beta: np.ndarray, x: np.ndarray, level: Any = None) -> np.ndarray:
        """Those of `means` in beta, along a last axis."""
        return self.mu_eta(self.means(beta, x, xp=np))[..., None] * x


def _events(y: Any, shares: Any, xp: Any) -> Any:
    return (shares * xp.minimum(y, 1)).sum()


def _rarer_outcome(y: Any, shares: Any, xp: Any) -> Any:
    return 0.5 - abs(_events(y, shares, xp) - 0.5)


def _steadiness(y: Any, shares: Any, xp: Any) -> Any:
    """One over the squared coefficient of variation, up to one."""
    squared = (shares * y).sum() ** 2
    return squared / xp.maximum((shares * y**2).sum() - squared, squared)


def _family(name: str, link: Link, **fields: Any) -> Family:
    return replace(Family(**vars(link)), name=name, **fields)


GAUSSIAN = _family("gaussian", IDENTITY)
BINOMIAL = _family("binomial", LOGIT, information=_rarer_outcome, measure="Risk of")
POISSON = _family("poisson", LOG, information=_events, measure="Rate of", takes_offset=True)
# The gamma likelihood would rule out zeros, so only its estimating equations are used.
GAMMA = _family("gamma", LOG, information=_steadiness, has_likelihood=False, relative=True)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON, GAMMA)}


def _for_risks(family: Family, link: str) -> Family:
    """Another family's equations, which converge where the binomial likelihood's would not."""
    return dataclasses.replace(
        family,
        name=f"binomial, {link} link",
        information=BINOMIAL.information,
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
COMPLETED = dataclasses.replace(BINOMIAL, name="the risk by a time", least_slope=0.05)


def family_named(name: str) -> Family:
    return (FAMILIES | {each.name: each for each in (*RISK_LINKS.values(), COMPLETED)})[name]
