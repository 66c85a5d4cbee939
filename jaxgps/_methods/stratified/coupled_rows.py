"""The stratified estimator for a model whose rows are coupled, as in Cox's model with strata."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxgps._data.rows import Rows
from jaxgps._inference.leverage import share_applied, totals_by_row
from jaxgps._methods.stratified.estimator import StratifiedEstimator
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._runtime.blocks import Tree, map_rows
from jaxgps._stack.coupled_rows import Coupled, or_beta
from jaxgps._stack.estimator import Sample, Variance, variance_from

_MOST_LEVERAGE = 0.8  # of a unit, so that its correction is at most fivefold


@dataclass(frozen=True, kw_only=True)
class CoupledStratified(Coupled, StratifiedEstimator):
    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        sets, wanted = self._risk_sets(sample, c, theta), or_beta(targets, theta)
        derivative, leverage, ok = sets.linearize(theta["beta"], wanted)
        count, n, status = len(wanted.beta), c.sum(), unless(ok, Status.SINGULAR_BREAD)
        rows = self._placed(sample, theta)

        def effect(stratum: Array, row: Rows) -> Array:
            return n * row.for_outcome(derivative(stratum, row))

        own = map_rows(lambda row: effect(row.stratum, row.data), rows, 8 * count)
        if variance != "linearized":
            return variance_from(own, sample, c, status)
        values = jnp.zeros((len(theta["shares"]), count)) if targets is None else targets.shares.T
        found = self._every_step(sample, rows, c, theta, values, effect, 8 * count)
        influence, cluster = found.influence, sample.sampling.cluster
        if self.jackknife:
            share = sample.rows.for_outcome(leverage) / sets.w.sum()
            left = 1 - jnp.minimum(totals_by_row(c * share, cluster), _MOST_LEVERAGE)
            moves = totals_by_row(c[:, None] * own, cluster)
            influence += share_applied(cluster) * (share / left)[:, None] * moves
        whole = variance_from(influence, sample, c, first_failure(status, found.status))
        return whole._replace(details=found.details)
