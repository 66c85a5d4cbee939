"""Models of an outcome's categories: the multinomial logit, and proportional odds (McCullagh 1980).

A response is a category's code, or each category's chance.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._numerics.arrays import Either, Weights
from jaxgps._numerics.links import LOGIT, Link
from jaxgps._outcomes.likelihood import LikelihoodModel

_LEAST_SHARE = 1e-6  # for a start, where a resample lacks a category


@dataclass(frozen=True)
class Multinomial(LikelihoodModel):
    """A logit for each category against the first."""

    count: int = 0  # known once the data have been read

    name = "multinomial"
    takes_means = True

    @property
    def scale(self) -> Link:
        return LOGIT

    @property
    def predictors(self) -> int:
        return self.count - 1

    @property
    def free_predictors(self) -> int:
        return self.count - 1

    def labels(self, terms: Sequence[str], levels: Sequence[Hashable]) -> list[str]:
        return [f"{level}: {term}" for level in levels[-self.predictors :] for term in terms]

    def response(self, predictors: Either, xp: ModuleType = jnp) -> Either:
        """Each category's chance."""
        every = xp.concatenate([0 * predictors[..., :1], predictors], -1)
        top = every.real.max(-1, keepdims=True)
        # A maximum's derivative looks for an equal value, which XLA's rounding can leave unmatched.
        odds = xp.exp(every - (lax.stop_gradient(top) if xp is jnp else top))
        return odds / odds.sum(-1, keepdims=True)

    def _chances(self, y: Array, dtype: np.dtype) -> Array:
        coded = jnp.issubdtype(y.dtype, jnp.integer)
        return jax.nn.one_hot(y, self.count, dtype=dtype) if coded else y

    def _shares(self, y: Array, w: Weights) -> Array:
        shares = jnp.maximum(w @ self._chances(y, w.dtype) / w.sum(), _LEAST_SHARE)
        return shares / shares.sum()

    def intercepts(self, y: Array, w: Weights) -> Array:
        shares = self._shares(y, w)
        return jnp.log(shares[1:] / shares[0])

    def loss(self, predictors: Array, y: Array) -> Array:
        return -self._chances(y, predictors.dtype) @ jax.nn.log_softmax(jnp.pad(predictors, (1, 0)))


@dataclass(frozen=True)
class ProportionalOdds(Multinomial):
    """logit P(Y ≤ j) = cut j − the terms, with beta ordered as in R's `polr`."""

    by_cuts: bool = False  # fit each cut as if it were a yes or no outcome of its own

    name = "ordinal"

    @property
    def canonical(self) -> "ProportionalOdds":
        return replace(self, by_cuts=True)

    @property
    def short_under_weights(self) -> bool:
        return True

    def constraints(self, k: int) -> np.ndarray:
        table = np.zeros((self.predictors, k, k - 1 + self.predictors))
        table[:, 1:, : k - 1], table[:, 0, k - 1 :] = np.eye(k - 1), -np.eye(self.predictors)
        return table

    def labels(self, terms: Sequence[str], levels: Sequence[Hashable]) -> list[str]:
        return [*terms[1:], *(f"{low}|{high}" for low, high in itertools.pairwise(levels))]

    def response(self, predictors: Either, xp: ModuleType = jnp) -> Either:
        above = LOGIT.mean(predictors, xp)
        none = 0 * above[..., :1]
        return xp.concatenate([none + 1, above], -1) - xp.concatenate([above, none], -1)

    def stratum_directions(self, k: int) -> np.ndarray:
        return super().stratum_directions(k).sum(1, keepdims=True)

    def intercepts(self, y: Array, w: Weights) -> Array:
        return -LOGIT.link(jnp.cumsum(self._shares(y, w))[:-1])

    def loss(self, predictors: Array, y: Array) -> Array:
        y = self._chances(y, predictors.dtype)
        above, below = jax.nn.log_sigmoid(predictors), jax.nn.log_sigmoid(-predictors)
        if self.by_cuts:
            at_most = jnp.cumsum(y)[:-1]
            return -at_most @ below - (1 - at_most) @ above
        between = jnp.log(-jnp.expm1(jnp.diff(predictors)))
        return -y[1:] @ above - y[:-1] @ below - y[1:-1] @ between


@dataclass(frozen=True)
class OneAgainstTheRest(Multinomial):
    """A logistic curve for each category, scaled so that the chances add up to one."""

    name = "a curve for each category"

    @property
    def predictors(self) -> int:
        return self.count

    def response(self, predictors: Either, xp: ModuleType = jnp) -> Either:
        chances = LOGIT.mean(predictors, xp)
        return chances / chances.sum(-1, keepdims=True)
