"""The estimators for a time to an event: each adjustment, around Cox's model."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._core.blocks import group_sums, map_rows
from jaxgps._core.cox import RiskSets, Targets, Windows
from jaxgps._core.families import Outcome
from jaxgps._core.leverage import share_applied, totals_by_row
from jaxgps._core.rows import Params, Rows, Weights
from jaxgps._core.status import Status, first_failure, unless
from jaxgps._estimators.balanced import BalancedEstimator
from jaxgps._estimators.estimator import Estimator, Sample, Spread, spread_of
from jaxgps._estimators.naive import NaiveEstimator
from jaxgps._estimators.stratified.estimator import StratifiedEstimator
from jaxgps._estimators.stratified.regressions import Placed
from jaxgps._estimators.weighted import WeightedEstimator

_MOST_LEVERAGE = 0.8


class _Pulls(NamedTuple):
    pull: Float[Array, "*n targets"]
    leverage: Float[Array, "*n"]


class _MeanOfPulls(Outcome):
    """To first order, any function of a weighted sample is the weighted mean of its derivatives in
    the weights. That has equations for one row, so it stacks on those of the weights."""

    def equations(self, beta: Array, row: Rows) -> Array:
        return row.for_outcome(row.full.pull - row.full.leverage * beta)


def _or_beta(targets: Targets | None, theta: Params) -> Targets:
    return targets or Targets(jnp.eye(len(theta["beta"])))


@dataclass(frozen=True, kw_only=True)
class _Cox(Estimator):
    @property
    def parametric(self) -> bool:
        return False

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return (variance,)

    def summands(self, theta: Any, x: np.ndarray | None, level: Any = None) -> Any:
        return None

    def beta_as_targets(self, theta: Any, count: int) -> Any:
        if (terms := len(theta["beta"])) > count:
            return None
        none: Any = np.zeros((count, len(theta.get("shares", [1])), 1))
        at_once: Any = np.zeros(1), np.zeros(1, np.int32)
        return Targets(np.eye(count, terms), none[..., 0], none, Windows(*at_once))  # type: ignore[arg-type]

    def _risk_sets(self, sample: Sample, c: Weights, theta: Params) -> RiskSets:
        weights, _, strata = self.adjustment(sample, theta)
        w = sample.rows.for_outcome(c if weights is None else jnp.where(c > 0, c * weights, 0))
        return RiskSets(self.family.efron, sample.rows, w, strata, len(theta.get("shares", [1])))

    def curve(self, sample: Sample, c: Weights, theta: Params, doses: Any) -> Array:
        """The baseline hazards in `Windows`, from which the results make any risk."""
        sets = self._risk_sets(sample, c, theta)
        return sets.hazards(sets.totals(theta["beta"]), doses)

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return super().numbers_per_refit(n, p, k) + 2 * n * k


@dataclass(frozen=True, kw_only=True)
class _WeightedCox(_Cox):
    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Any
    ) -> Spread:
        sets, targets = self._risk_sets(sample, c, theta), _or_beta(doses, theta)
        pull, leverage, ok = sets.linearize(theta["beta"], targets)
        pulls = sets.w.sum() * map_rows(
            lambda row: pull(0, row), sample.rows, 8 * len(targets.beta)
        )
        sample = sample._replace(rows=sample.rows._replace(full=_Pulls(pulls, leverage)))
        mean = dataclasses.replace(self, family=_MeanOfPulls())
        at_zero = theta | {"beta": jnp.zeros(len(targets.beta))}
        found = super(_WeightedCox, mean).spread(sample, c, at_zero, variance, None)
        return found._replace(status=first_failure(unless(ok, Status.SINGULAR_BREAD), found.status))


@dataclass(frozen=True, kw_only=True)
class NaiveCox(_WeightedCox, NaiveEstimator):
    pass


@dataclass(frozen=True, kw_only=True)
class WeightedCox(_WeightedCox, WeightedEstimator):
    pass


@dataclass(frozen=True, kw_only=True)
class BalancedCox(_WeightedCox, BalancedEstimator):
    pass


@dataclass(frozen=True, kw_only=True)
class StratifiedCox(_Cox, StratifiedEstimator):
    def _regress_within(self, sample: Sample, w: Weights, stratum: Array) -> tuple[Array, ...]:
        beta, status = RiskSets(self.family.efron, sample.rows, w, stratum, self.slots).solve()
        betas = jnp.tile(beta.astype(w.dtype), (self.slots, 1))
        return betas, group_sums(w, stratum, self.slots), jnp.full(self.slots, status)

    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Any
    ) -> Spread:
        sets, targets = self._risk_sets(sample, c, theta), _or_beta(doses, theta)
        derivative, leverage, ok = sets.linearize(theta["beta"], targets)
        count, n, status = len(targets.beta), c.sum(), unless(ok, Status.SINGULAR_BREAD)
        strata: Any = self.adjustment(sample, theta).strata
        rows = Placed(sample.rows, strata, self.score(theta, sample.rows))

        def pull(stratum: Array, row: Rows) -> Array:
            return n * row.for_outcome(derivative(stratum, row))

        own = map_rows(lambda row: pull(row.stratum, row.data), rows, 8 * count)
        if variance != "linearized":
            return spread_of(own, sample, c, status)
        values = jnp.zeros((len(theta["shares"]), count)) if doses is None else doses.shares.T
        found = self._every_step(sample, rows, c, theta, values, pull, 8 * count)
        influence, cluster = found.influence, sample.sampling.cluster
        if self.jackknife:
            share = sample.rows.for_outcome(leverage) / sets.w.sum()
            left = 1 - jnp.minimum(totals_by_row(c * share, cluster), _MOST_LEVERAGE)
            moves = totals_by_row(c[:, None] * own, cluster)
            influence += share_applied(cluster) * (share / left)[:, None] * moves
        whole = spread_of(influence, sample, c, first_failure(status, found.status))
        return whole._replace(details=found.details)


AROUND_COX: dict[type[Estimator], type[Estimator]] = {
    NaiveEstimator: NaiveCox,
    WeightedEstimator: WeightedCox,
    BalancedEstimator: BalancedCox,
    StratifiedEstimator: StratifiedCox,
}
