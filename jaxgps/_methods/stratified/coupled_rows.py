"""The stratified estimator for a model whose rows are coupled, as in Cox's model with strata."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgps._data.rows import Params, Rows, Weights
from jaxgps._inference.leverage import share_applied, totals_by_row
from jaxgps._methods.stratified.estimator import StratifiedEstimator
from jaxgps._methods.stratified.regressions import Placed
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.survival.cox import RiskSets
from jaxgps._runtime.blocks import group_sums, map_rows
from jaxgps._stack.coupled_rows import Coupled, or_beta
from jaxgps._stack.estimator import Sample, Spread, spread_of

_MOST_LEVERAGE = 0.8


@dataclass(frozen=True, kw_only=True)
class CoupledStratified(Coupled, StratifiedEstimator):
    def _regress_within(self, sample: Sample, w: Weights, stratum: Array) -> tuple[Array, ...]:
        beta, status = RiskSets(self.family.efron, sample.rows, w, stratum, self.slots).solve()
        betas = jnp.tile(beta.astype(w.dtype), (self.slots, 1))
        return betas, group_sums(w, stratum, self.slots), jnp.full(self.slots, status)

    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Any
    ) -> Spread:
        sets, targets = self._risk_sets(sample, c, theta), or_beta(doses, theta)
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
