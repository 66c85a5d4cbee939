"""Outcomes that fall in one of several categories, ordered or not."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._data.rows import Labels, Rows, Weights
from jaxgps._numerics.arrowhead import Sharing, arrow
from jaxgps._numerics.newton import minimize, step_tolerance
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.families import BINOMIAL, Outcome
from jaxgps._runtime.blocks import group_sums, sum_blocks, take

_MOST_STEPS = 80
# The precision of a prior that keeps a stratum's level finite where it lacks a category.
_PULL = 0.01


def chosen(chances: Any, level: Any) -> Any:
    """From (… ×) doses × categories, each dose's own `level`."""
    return chances if level is None else chances[..., np.arange(chances.shape[-2]), level]


@dataclass(frozen=True)
class Categories(Outcome):
    """Unordered ones: a multinomial logit against the first."""

    name: str = "multinomial"
    count: int = 0  # known once the data have been read

    ordered = False

    @property
    def predictors(self) -> int:
        return self.count - 1

    def expansion(self, k: int) -> np.ndarray:
        return np.eye(self.predictors * k).reshape(self.predictors, k, -1)

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[str]:
        return [f"{level}: {term}" for level in levels[-self.predictors :] for term in terms]

    def own_levels(self, k: int) -> np.ndarray:
        """Columns: the directions of beta in which strata differ."""
        return self.expansion(k)[:, 0].T

    def response(self, predictors: Any, xp: Any = jnp) -> Any:
        """Each category's chance."""
        every = xp.concatenate([0 * predictors[..., :1], predictors], -1)
        top = every.real.max(-1, keepdims=True)
        # A maximum's derivative looks for an equal value, which XLA's rounding can leave unmatched.
        odds = xp.exp(every - (lax.stop_gradient(top) if xp is jnp else top))
        return odds / odds.sum(-1, keepdims=True)

    def _intercepts(self, shares: Array) -> Array:
        return jnp.log(shares[1:] / shares[0])

    def _loss(self, predictors: Array, y: Array) -> Array:
        return -y @ jax.nn.log_softmax(jnp.pad(predictors, (1, 0)))

    def table(self, beta: Any, k: int) -> Any:
        """(… ×) predictors × k."""
        expansion = self.expansion(k).astype(beta.dtype)
        return (beta @ expansion.reshape(-1, beta.shape[-1]).T).reshape(*beta.shape[:-1], -1, k)

    def means(self, beta: Any, x: Any, level: Any = None, xp: Any = jnp) -> Any:
        """(Sets of coefficients ×) doses, and without a `level` × categories."""
        return chosen(self.response(x @ self.table(beta, x.shape[-1]).mT, xp), level)

    def slopes(self, beta: np.ndarray, x: np.ndarray, level: Any = None) -> np.ndarray:
        """Those of `means` in beta, along a last axis, by a complex step, which is exact."""
        predictors = x @ self.table(beta, x.shape[-1]).mT
        steps = [
            chosen(self.response(predictors + 1e-100j * step, np), level).imag * 1e100
            for step in np.eye(self.predictors)
        ]
        moves = x @ self.expansion(x.shape[-1])
        return np.einsum(
            "m...d,mdq->...dq" if level is not None else "m...dc,mdq->...dcq", steps, moves
        )

    def _chances(self, y: Array, dtype: Any) -> Array:
        coded = jnp.issubdtype(y.dtype, jnp.integer)
        return jax.nn.one_hot(y, self.count, dtype=dtype) if coded else y

    def loss(self, beta: Array, row: tuple[Array, Array]) -> Array:
        x, y = row
        return self._loss(self.table(beta, len(x)) @ x, self._chances(y, x.dtype))

    def equations(self, beta: Array, row: Rows) -> Array:
        return row.for_outcome(-jax.grad(self.loss)(beta, (row.x, row.full)))

    def wide_equations(self, beta: Array, row: Rows, w: Any) -> Array:
        return w * self.equations(beta, row)

    def total_equations(self, beta: Array, x: Array, means: Array, w: Array) -> Array:
        return -jax.grad(lambda at: w @ jax.vmap(self.loss, (None, 0))(at, (x, means)))(beta)

    def _start(self, rows: Rows, w: Weights) -> Array:
        shares = jnp.maximum(w @ self._chances(rows.full, w.dtype) / w.sum(), 1e-6)
        levels = self.expansion(rows.x.shape[1])[:, 0].astype(w.dtype)
        return lax.stop_gradient(self._intercepts(shares / shares.sum()) @ levels)

    def regress(self, rows: Rows, w: Weights, lenient: bool = False) -> tuple[Array, Array]:
        """A `lenient` fit lets coefficients run away, so long as the chances settle."""
        beta, found = minimize(self.loss, self._start(rows, w), (rows.x, rows.full), w, not lenient)
        return beta, unless(found, Status.SEPARATION)

    def regress_in_strata(
        self, rows: Rows, w: Weights, strata: Labels, slots: int, sharing: Sharing
    ) -> tuple[Array, Array]:
        """Each stratum's beta, and one status. A Newton step that does harm is halved."""
        start = jnp.tile(self._start(rows, w), (slots, 1))
        tolerance = step_tolerance(start)

        def expand(betas: Array) -> tuple[Array, Array, Array]:
            def local(x: Array, y: Array, stratum: Array) -> tuple[Array, ...]:
                at = take(betas, stratum), (x, y)
                return *jax.value_and_grad(self.loss)(*at), jax.hessian(self.loss)(*at)

            def total(block: Any, weights: Array) -> list[Array]:
                each = jax.vmap(local)(*block)
                return [group_sums((part.T * weights).T, block[2], slots) for part in each]

            data = rows.x, rows.full, strata
            value, slope, hessian = sum_blocks(total, data, w, start.shape[1] ** 2)
            away = (betas - start) @ sharing.own
            inverse = arrow(hessian, sharing, _PULL)
            step = -inverse.solve(slope + _PULL * away @ sharing.own.T)
            return value.sum() + _PULL / 2 * (away**2).sum(), step, inverse.common_ok

        def advance(state: Any) -> Any:
            betas, least, step, steps, _, _ = state
            value, onward, identified = expand(betas + step)
            better = value <= least + 100 * tolerance**2 * w.sum()
            longest = jnp.abs(onward).max()
            return (
                jnp.where(better, betas + step, betas),
                jnp.where(better, value, least),
                jnp.where(better, onward / jnp.maximum(longest / 4, 1), step / 2),
                steps + 1,
                better & (longest < tolerance),
                identified,
            )

        no, unseen = jnp.array(False), jnp.array(jnp.inf, w.dtype)
        betas, _, step, _, settled, identified = lax.while_loop(
            lambda state: ~state[4] & (state[3] < _MOST_STEPS),
            advance,
            (start, unseen, 0 * start, jnp.array(0), no, no),
        )
        return betas + step, first_failure(
            unless(settled, Status.SEPARATION), unless(identified, Status.CURVE_NOT_IDENTIFIED)
        )


@dataclass(frozen=True)
class Ordered(Categories):
    """Proportional odds: logit P(Y ≤ j) = cut j − the terms, with beta ordered as in R's `polr`."""

    name: str = "ordinal"
    by_cuts: bool = False  # fit each cut as if it were a yes or no outcome of its own

    ordered = True

    @property
    def canonical(self) -> "Ordered":
        return dataclasses.replace(self, by_cuts=True)

    def expansion(self, k: int) -> np.ndarray:
        table = np.zeros((self.predictors, k, k - 1 + self.predictors))
        table[:, 1:, : k - 1], table[:, 0, k - 1 :] = np.eye(k - 1), -np.eye(self.predictors)
        return table

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[str]:
        return [*terms[1:], *(f"{low}|{high}" for low, high in itertools.pairwise(levels))]

    def own_levels(self, k: int) -> np.ndarray:
        return super().own_levels(k).sum(1, keepdims=True)

    def response(self, predictors: Any, xp: Any = jnp) -> Any:
        above = BINOMIAL.mean(predictors, xp)
        none = 0 * above[..., :1]
        return xp.concatenate([none + 1, above], -1) - xp.concatenate([above, none], -1)

    def _intercepts(self, shares: Array) -> Array:
        return -BINOMIAL.link(jnp.cumsum(shares)[:-1])

    def _loss(self, predictors: Array, y: Array) -> Array:
        above, below = jax.nn.log_sigmoid(predictors), jax.nn.log_sigmoid(-predictors)
        if self.by_cuts:
            at_most = jnp.cumsum(y)[:-1]
            return -at_most @ below - (1 - at_most) @ above
        between = jnp.log(-jnp.expm1(jnp.diff(predictors)))
        return -y[1:] @ above - y[:-1] @ below - y[1:-1] @ between


@dataclass(frozen=True)
class Separate(Categories):
    """A logistic curve for each category, scaled so that the chances add up to one."""

    name: str = "a curve for each category"

    @property
    def predictors(self) -> int:
        return self.count

    def response(self, predictors: Any, xp: Any = jnp) -> Any:
        chances = BINOMIAL.mean(predictors, xp)
        return chances / chances.sum(-1, keepdims=True)
