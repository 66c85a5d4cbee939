"""Entropy balancing: the most even weights that leave exposure and covariates uncorrelated.

With a = (1, t, ..., t^moments), or the curve's basis, the weights exp(aᵀΛz) make the weighted mean
of a·zᵀ equal to (mean of a)(mean of z)ᵀ. That keeps both means, and removes every covariance
between them (Hainmueller 2012; for a continuous exposure, Vegetabile and others 2021). Λ minimizes
the convex dual.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.joint_basis import JointBasis
from jaxgps._data.margins import modifier_design, white_span
from jaxgps._data.rows import Rows
from jaxgps._data.study import Study
from jaxgps._diagnostics.weights import one_row_dominates, uneven_weights
from jaxgps._errors import InputError, listing
from jaxgps._inference.linearize import Blocks, Product, mean_jacobian, multiplied
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.failures import dominant_covariates
from jaxgps._methods.method import Description, Failure, Method
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.linalg import solve_definite
from jaxgps._numerics.newton import minimize
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._runtime.blocks import Tree, group_sums, map_rows, row_mean
from jaxgps._runtime.padded.problem import Problem
from jaxgps._stack.coupled_rows import CoupledAndWeighted
from jaxgps._stack.estimator import (
    Adjustment,
    Estimator,
    Fixed,
    Sample,
    Solution,
    Variance,
    variance_from,
)

_MOST_LOG_WEIGHT = 60  # only keeps a row that is absent from a resample from overflowing
# A fit is refused if it has more constraints than this, and more multiplications in a Newton step.
_MANY_CONSTRAINTS, _MOST_WORK = 600, 1e10


class BalanceColumns(NamedTuple):
    """What a curve in several variables balances, in place of a and z."""

    of_doses: Float[Array, "*n a"]
    of_covariates: Float[Array, "*n q"]


def _covariates(row: Rows) -> Float[Array, " p"]:
    return row.own.of_covariates if isinstance(row.own, BalanceColumns) else row.z


def _joint_columns(study: Study, joint: JointBasis, moments: int) -> BalanceColumns:
    """The curve's terms in the doses, against the covariates and their products with a modifier."""
    doses = [study.values_of(name) for name in study.exposures]
    terms = joint.within(study.exposures).at(study.doses).T
    powers = [((t - t.mean()) / t.std()) ** (1 + j) for t in doses for j in range(moments)]
    products = [v * z for v in modifier_design(study).T for z in study.rows.z.T][1:]
    return BalanceColumns._make(white_span(each, study.n) for each in ([*terms, *powers], products))


@dataclass(frozen=True, kw_only=True)
class BalancedEstimator(Estimator):
    moments: int | None = 1  # None for the curve's own terms
    leverage_correction: bool = True

    def without_corrections(self) -> Estimator:
        return replace(self, leverage_correction=False)

    def inactive(self, sample: Sample, xp: ModuleType = jnp) -> dict[str, Array] | None:
        if sample.rows.own is not None:
            return None
        powers = sample.rows.x.shape[1] if self.moments is None else self.moments + 1
        return {
            "mean_z": sample.inactive_columns,
            "multipliers": xp.tile(sample.inactive_columns, powers),
        }

    def _powers(self, row: Rows) -> Float[Array, " a"]:
        if isinstance(row.own, BalanceColumns):
            return row.own.of_doses
        if self.moments is None:
            return row.x
        return jnp.stack([row.t**power for power in range(self.moments + 1)])

    def _features(self, row: Rows) -> Float[Array, " a*p"]:
        return jnp.outer(self._powers(row), _covariates(row)).ravel()

    def _weight(self, multipliers: Array, row: Rows) -> Array:
        return jnp.exp(jnp.minimum(self._features(row) @ multipliers, _MOST_LOG_WEIGHT))

    def _weights(self, multipliers: Array, rows: Rows) -> Weights:
        return map_rows(lambda row: self._weight(multipliers, row), rows, len(multipliers))

    def solve(self, sample: Sample, c: Weights) -> Solution:
        rows = sample.rows
        theta = row_mean(self.mean_blocks, rows, c)
        goal = jnp.outer(theta["mean_t"], theta["mean_z"]).ravel()

        def dual(multipliers: Array, row: Rows) -> Array:
            return self._weight(multipliers, row) - goal @ multipliers

        theta["multipliers"], feasible = minimize(dual, jnp.zeros_like(goal), rows, c)
        theta["beta"], status = self.regress(rows, c * self._weights(theta["multipliers"], rows))
        return Solution(theta, first_failure(unless(feasible, Status.BALANCE_INFEASIBLE), status))

    def weight(self, gamma: Params, row: Rows) -> Array:
        return self._weight(gamma["multipliers"], row)

    def mean_blocks(self, row: Rows) -> Params:
        return {"mean_t": self._powers(row), "mean_z": _covariates(row)}

    def linear_blocks(self, theta: Params, row: Rows) -> Params:
        return {"multipliers": self._features(row)}

    def first_stage(self, fixed: Fixed, gamma: Params, row: Rows) -> Blocks:
        w, goal = self.weight(gamma, row), jnp.outer(gamma["mean_t"], gamma["mean_z"]).ravel()
        return {
            "mean_t": self._powers(row) - gamma["mean_t"],
            "mean_z": Product(jnp.ones_like(w), _covariates(row), gamma["mean_z"]),
            "multipliers": Product(w * self._powers(row), _covariates(row), goal),
        }

    def _leverage(self, sample: Sample, c: Weights, multipliers: Array) -> Weights:
        """Each row's leverage in the weighted balancing design."""
        rows, cluster = sample.rows, sample.sampling.cluster

        def weighted(at: Array, row: Rows) -> Product:
            return Product(self._weight(at, row) * self._powers(row), _covariates(row))

        design = mean_jacobian(weighted, multipliers, rows, c)
        inverse = solve_definite(design, jnp.eye(len(design)))[0]

        def one(row: Rows) -> Array:
            features = self._features(row)
            return self._weight(multipliers, row) * (features @ inverse @ features)

        leverage = sample.sampling.weight_of_one(c) / c.sum() * map_rows(one, rows, len(design))
        if cluster is None:
            return leverage
        # Rows that move together have the leverage of their cluster's weighted mean, if it is more.
        each = map_rows(lambda row: multiplied(weighted(multipliers, row)), rows)
        totals = group_sums(c[:, None] * each, cluster, len(c))
        joint = ((totals @ inverse) * totals).sum(1) / jnp.maximum(totals[:, 0], 1e-30) / c.sum()
        return jnp.maximum(leverage, joint[cluster])

    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        plain = super().variance_of(sample, c, theta, variance, targets)
        if variance == "sandwich" or not self.leverage_correction:
            return plain
        leverage = self._leverage(sample, c, theta["multipliers"])
        # A row of leverage one is fitted exactly: it has no residual to inflate.
        corrected = plain.influence / jnp.where(leverage < 1 - 1e-8, 1 - leverage, 1)[:, None]
        return variance_from(corrected, sample, c, plain.status)

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        return Adjustment(self._weights(theta["multipliers"], sample.rows))

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return n * 2 * (p + k) + 4 * (p + k) ** 2


@dataclass(frozen=True, kw_only=True)
class CoupledBalanced(CoupledAndWeighted, BalancedEstimator):
    pass


@dataclass(frozen=True)
class Balanced(Method):
    name = "balanced"
    coupled: ClassVar[type[Estimator] | None] = CoupledBalanced
    variances = ("linearized", "sandwich", "bootstrap")
    lends_equations = takes_joint_curves = True

    moments: int | str = 1  # or "curve"
    leverage_correction: bool = True

    def kernel(self, size: int) -> Estimator:
        moments = self.moments if isinstance(self.moments, int) else None
        return BalancedEstimator(moments=moments, leverage_correction=self.leverage_correction)

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        powers = self.moments + 1 if isinstance(self.moments, int) else study.rows.x.shape[1]
        count, own = powers * study.rows.z.shape[1], None
        if study.joint:
            moments = self.moments if isinstance(self.moments, int) else 0
            own = _joint_columns(study, study.joint, moments)
            count = own.of_doses.shape[1] * own.of_covariates.shape[1]
        if count > _MANY_CONSTRAINTS and (study.n + 4 * count) * count**2 > _MOST_WORK:
            raise InputError(
                f"Balancing {len(study.covariates.names):,} columns takes {count:,} constraints, "
                f"which on {study.n:,} rows would run for minutes. Use method='stratified' or "
                "'flexible', or merge categories."
            )
        return super().pose(study, estimator).with_rows(own=own)

    def explain(self, failure: Failure) -> str | None:
        if failure.status != Status.BALANCE_INFEASIBLE:
            return one_row_dominates(failure.study, failure.adjustment)
        # The multipliers of the constraints that cannot be met are the ones that run away.
        study, multipliers = failure.study, failure.theta["multipliers"]
        if study.joint:
            return (
                "Balance is infeasible: no positive weights make the curve's terms uncorrelated "
                "with the covariates. Use method='flexible', which needs no such weights."
            )
        culprits = dominant_covariates(
            study, multipliers.reshape(-1, study.rows.z.shape[1])[:, 1:].T
        )
        return (
            f"Balance is infeasible: no positive weights make {study.exposure!r} uncorrelated with "
            f"{listing(culprits)}. Use method='flexible', which needs no such weights."
        )

    def describe(self, analysis: Analysis) -> Description:
        powers = f"{self.moments} moment{'s' * (self.moments != 1)} of the exposure"
        balanced = "the covariates against " + (
            powers
            if isinstance(self.moments, int) and not analysis.study.joint
            else "the curve's terms"
        )
        correction = f", {'with' if self.leverage_correction else 'no'} leverage correction"
        return Description(
            "We fitted a marginal structural model (Robins et al. 2000) with entropy balancing "
            f"weights (Tübbicke 2022), which balanced {balanced}.",
            super().describe(analysis).variance + correction * (analysis.variance == "linearized"),
            {"Balanced": balanced},
            [],
        )

    def cautions(self, analysis: Analysis) -> list[str]:
        # Balancing keeps its coverage under a heavy tail, through the leverage correction.
        return uneven_weights(analysis, np.inf, "Use method='flexible'.")
