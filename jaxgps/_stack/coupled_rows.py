"""Estimators for a model whose rows are coupled, as Cox's are through their risk sets.

No equation then belongs to one row. But to first order, any function of a weighted sample is the
weighted mean of its derivatives in the weights (the infinitesimal jackknife). That mean has
equations for one row, so it stacks on those of the weights.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.rows import Rows
from jaxgps._numerics.arrays import Arrays, Beta, Params, Weights
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.model import Level, OutcomeModel
from jaxgps._outcomes.survival.cox import Cox, Functionals, RiskSets, Windows
from jaxgps._runtime.blocks import Tree, map_rows
from jaxgps._stack.estimator import Estimator, Sample, Variance


class _Derivatives(NamedTuple):
    derivative: Float[Array, "*n targets"]  # in the row's weight
    leverage: Float[Array, "*n"]


class _MeanOfDerivatives(OutcomeModel):
    def equations(self, beta: Beta, row: Rows) -> Beta:
        return row.for_outcome(row.y.derivative - row.y.leverage * beta)


def or_beta(targets: Functionals | None, theta: Params) -> Functionals:
    return targets or Functionals(jnp.eye(len(theta["beta"])))


@dataclass(frozen=True, kw_only=True)
class Coupled(Estimator):
    @property
    def parametric(self) -> bool:
        return False

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return (variance,)

    def gradients(self, theta: Arrays, x: np.ndarray | None, level: Level = None) -> None:
        return None

    def beta_as_targets(self, theta: Arrays, count: int) -> Functionals[np.ndarray] | None:
        if (terms := len(theta["beta"])) > count:
            return None
        none = np.zeros((count, len(theta.get("shares", [1])), self.model.predictors))
        at_once = Windows[np.ndarray](np.zeros((count, 1)), np.zeros((count, 1), np.int32))
        return Functionals(np.eye(count, terms), none[..., 0], none, at_once)

    def _risk_sets(self, sample: Sample, c: Weights, theta: Params) -> RiskSets:
        weights, _, strata = self.adjustment(sample, theta)
        w = sample.rows.for_outcome(c if weights is None else jnp.where(c > 0, c * weights, 0))
        return cast(Cox, self.model).risk_sets(
            sample.rows, w, strata, len(theta.get("shares", [1]))
        )

    def curve(self, sample: Sample, c: Weights, theta: Params, doses: Tree) -> Array:
        """The baseline hazards in `Windows`, from which the results make any risk."""
        sets = self._risk_sets(sample, c, theta)
        return sets.hazards(sets.totals(theta["beta"]), doses)

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return super().numbers_per_refit(n, p, k) + 2 * n * k


@dataclass(frozen=True, kw_only=True)
class CoupledAndWeighted(Coupled):
    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        sets, targets = self._risk_sets(sample, c, theta), or_beta(targets, theta)
        derivative, leverage, ok = sets.linearize(theta["beta"], targets)
        derivatives = sets.w.sum() * map_rows(
            lambda row: derivative(0, row), sample.rows, 8 * len(targets.beta)
        )
        sample = sample._replace(rows=sample.rows._replace(y=_Derivatives(derivatives, leverage)))
        mean = dataclasses.replace(self, model=_MeanOfDerivatives())
        at_zero = theta | {"beta": jnp.zeros(len(targets.beta))}
        found = super(CoupledAndWeighted, mean).variance_of(sample, c, at_zero, variance, None)
        return found._replace(status=first_failure(unless(ok, Status.SINGULAR_BREAD), found.status))
