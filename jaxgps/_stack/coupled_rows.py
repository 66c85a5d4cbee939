"""The estimators for a time to an event: each adjustment, around Cox's model."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.rows import Params, Rows, Weights
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.families import Outcome
from jaxgps._outcomes.survival.cox import RiskSets, Targets, Windows
from jaxgps._runtime.blocks import map_rows
from jaxgps._stack.estimator import Estimator, Sample, Spread


class _Pulls(NamedTuple):
    pull: Float[Array, "*n targets"]
    leverage: Float[Array, "*n"]


class _MeanOfPulls(Outcome):
    """To first order, any function of a weighted sample is the weighted mean of its derivatives in
    the weights. That has equations for one row, so it stacks on those of the weights."""

    def equations(self, beta: Array, row: Rows) -> Array:
        return row.for_outcome(row.full.pull - row.full.leverage * beta)


def or_beta(targets: Targets | None, theta: Params) -> Targets:
    return targets or Targets(jnp.eye(len(theta["beta"])))


@dataclass(frozen=True, kw_only=True)
class Coupled(Estimator):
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
class CoupledAndWeighted(Coupled):
    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Any
    ) -> Spread:
        sets, targets = self._risk_sets(sample, c, theta), or_beta(doses, theta)
        pull, leverage, ok = sets.linearize(theta["beta"], targets)
        pulls = sets.w.sum() * map_rows(
            lambda row: pull(0, row), sample.rows, 8 * len(targets.beta)
        )
        sample = sample._replace(rows=sample.rows._replace(full=_Pulls(pulls, leverage)))
        mean = dataclasses.replace(self, family=_MeanOfPulls())
        at_zero = theta | {"beta": jnp.zeros(len(targets.beta))}
        found = super(CoupledAndWeighted, mean).spread(sample, c, at_zero, variance, None)
        return found._replace(status=first_failure(unless(ok, Status.SINGULAR_BREAD), found.status))
