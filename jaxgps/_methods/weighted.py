"""The paper's weighted estimator: a marginal structural model under stabilized inverse GPS weights.

The weights are Robins, Hernán and Brumback's (2000). Their stack, and so the linearized variance,
is Garès, Chauvet and Hajage's (2022, Biometrical Journal 64:33).
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.margins import modifier_design
from jaxgps._data.rows import Rows
from jaxgps._data.study import Study
from jaxgps._diagnostics import imbalance
from jaxgps._diagnostics.weights import HEAVY_TAIL, one_row_dominates, uneven_weights
from jaxgps._inference.linearize import Blocks, at_most, only_in_the_bread
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.method import Correctable, Description, Failure
from jaxgps._nuisance import reweighting, sequential
from jaxgps._nuisance.densities import (
    NORMAL,
    ExposureModel,
    exposure_units,
    fit_conditional,
    fit_marginal,
    log_weight,
    standardize,
)
from jaxgps._nuisance.sequential import JointDoses
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.quantiles import order_statistics
from jaxgps._numerics.status import first_failure
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.tracing import wants_derivatives
from jaxgps._stack.coupled_rows import CoupledAndWeighted
from jaxgps._stack.estimator import (
    Adjustment,
    Estimator,
    Fixed,
    Sample,
    Solution,
    exposure_status,
    with_own,
)

_TIED = 1e-12  # a log weight this near the cap is not above it, however the two were rounded


class WeightColumns(NamedTuple):
    weight: Float[Array, "*n"] | None = None  # computed elsewhere, and treated as known
    joint: JointDoses | None = None  # for several exposures, or to stabilize by a modifier


def joint_doses(given: Params) -> JointDoses | None:
    return JointDoses(given["doses"], given["stabilizers"]) if "doses" in given else None


@dataclass(frozen=True, kw_only=True)
class WeightedEstimator(Estimator):
    trim: float | None = None
    known: bool = False  # whether the rows bring their own weights

    numbers = ("trim",)

    def inactive(self, sample: Sample, xp: ModuleType = jnp) -> dict[str, Array]:
        if (joint := sample.rows.own.joint) is not None:
            return {"alpha": xp.tile(sample.inactive_columns, joint.doses.shape[1])}
        return {} if self.known else {"alpha": sample.inactive_columns}

    @property
    def differentiable(self) -> bool:
        return self.trim is None

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return "linearized", "sandwich"

    def arrange(self, sample: Sample, c: Weights, given: Params, xp: ModuleType = jnp) -> Sample:
        return with_own(sample, WeightColumns(given.get("weights"), joint_doses(given)))

    def log_untrimmed(self, gamma: Params, row: Rows) -> Float[Array, "*n"]:
        if self.known:
            return jnp.log(jnp.maximum(row.own.weight, jnp.finfo(row.own.weight.dtype).tiny))
        if row.own.joint is not None:
            return sequential.log_weight(gamma, row.z, row.own.joint)
        return log_weight(self.density, gamma, row)

    def weight(self, gamma: Params, row: Rows) -> Float[Array, "*n"]:
        logged = self.log_untrimmed(gamma, row)
        if self.trim is not None:
            logged = jnp.where(logged <= gamma["log_cap"] + _TIED, logged, gamma["log_cap"])
        return jnp.exp(row.for_amount(logged))

    def _log_quantiles(self, gamma: Params, rows: Rows, c: Weights, levels: Array) -> Array:
        """Logarithms of the weights' type 7 quantiles, at increasing levels."""
        c = rows.for_amount(c)
        last = jnp.round(c.sum()) - 1
        position = last * levels
        below = jnp.floor(position)
        ranks = jnp.minimum(jnp.stack([below, below + 1], 1), last).ravel() + 1
        histogram = self.histogram and len(levels) == 1
        pairs = order_statistics(self.log_untrimmed(gamma, rows), c, ranks, histogram=histogram)
        fraction = position - below
        return jnp.logaddexp(pairs[::2] + jnp.log1p(-fraction), pairs[1::2] + jnp.log(fraction))

    def solve_weights(self, rows: Rows, c: Weights) -> tuple[Solution, Weights]:
        """γ, and the case weights times the GPS weights."""
        gamma: Params = {}
        status = jnp.zeros((), jnp.int32)
        population = rows.population_weights(c)
        if rows.own.joint is not None:
            gamma, fitted = sequential.solve(rows.z, rows.own.joint, population, self.batched)
            status = exposure_status(fitted)
        elif not self.known:
            marginal, marginal_ok = fit_marginal(self.density, rows, population, self.batched)
            conditional, conditional_ok = fit_conditional(
                self.density, rows, population, self.batched
            )
            gamma, status = marginal | conditional, exposure_status(marginal_ok, conditional_ok)
        if self.trim is not None:
            level = jnp.array([self.trim], c.dtype)
            gamma["log_cap"] = self._log_quantiles(gamma, rows, c, level)[0]
        return Solution(gamma, status), jnp.where(c > 0, c * self.weight(gamma, rows), 0)

    def window(self, rows: Rows, c: Weights, theta: Params) -> Array | None:
        if (trim := self.trim) is None:
            return None
        # The window is set in ranks, since the weights thin out quickly in the tail.
        count = rows.for_amount(c).sum()
        reach = jnp.minimum(count ** (-1 / 3) * (trim * (1 - trim)) ** 0.5 * 2, 0.9 * (1 - trim))
        low, high = self._log_quantiles(theta, rows, c, jnp.stack([trim - reach, trim + reach]))
        return jnp.maximum(high - low, 1e-6)

    def first_stage(self, fixed: Fixed, gamma: Params, row: Rows) -> Blocks:
        """The paper's F, and the equation that makes the cap a quantile."""

        def under_cap(at: Params) -> Array:
            return at_most(self.log_untrimmed(at, row), at["log_cap"] + _TIED, fixed.window)

        values: Blocks = {}
        if row.own.joint is not None:
            values |= sequential.equations(gamma, row.z, row.own.joint, fixed.n, fixed.columns)
        elif not self.known:
            values |= self.density.marginal_equations(gamma, row, fixed.n)
            values |= self.density.conditional_equations(gamma, row, fixed.n, fixed.columns)
        values = reweighting.over_population(row, values)
        if self.trim is not None:
            below = under_cap(gamma)
            if fixed.fitted is not None and wants_derivatives():
                below = only_in_the_bread(below, under_cap(fixed.fitted))
            values["log_cap"] = row.for_amount(below - self.trim)
        return values

    def solve(self, sample: Sample, c: Weights) -> Solution:
        (gamma, status), w = self.solve_weights(sample.rows, c)
        beta, fitted = self.regress(sample.rows, w)
        return Solution(gamma | {"beta": beta}, first_failure(status, fitted))

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        untrimmed = None if self.trim is None else self.log_untrimmed(theta, sample.rows)
        return Adjustment(self.weight(theta, sample.rows), untrimmed)


@dataclass(frozen=True, kw_only=True)
class CoupledWeighted(CoupledAndWeighted, WeightedEstimator):
    pass


@dataclass(frozen=True)
class Weighted(Correctable):
    name = "weighted"
    coupled: ClassVar[type[Estimator] | None] = CoupledWeighted
    variances: ClassVar[tuple[str, ...]] = ("linearized", "sandwich", "bootstrap")
    lends_equations = takes_joint_curves = True

    density: ExposureModel = NORMAL
    trim: float | None = None
    weights: bool = False

    @property
    def estimates_weights(self) -> bool:
        return not self.weights

    def kernel(self, size: int) -> Estimator:
        return WeightedEstimator(density=self.density, trim=self.trim, known=self.weights)

    def _stabilizers(self, study: Study) -> np.ndarray:
        return modifier_design(study)

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        if study.joint and not self.weights and sequential.is_sequential(density := self.density):
            each = (study.doses[name] for name in study.exposures)
            doses = [
                standardize(density, t, exposure_units(density, t, study.c, np), np) for t in each
            ]
            own = {"doses": np.column_stack(doses), "stabilizers": self._stabilizers(study)}
            study = replace(study, given=study.given | own)
        return super().pose(study, estimator)

    def explain(self, failure: Failure) -> str | None:
        return one_row_dominates(failure.study, failure.adjustment)

    def describe(self, analysis: Analysis) -> Description:
        weights = "weights computed elsewhere"
        if not self.weights:
            weights = (
                "stabilized inverse probability weights, from a generalized propensity score with "
                f"a {self.density.name} density (Garès et al. 2022)"
            )
        capped = "" if self.trim is None else f", capped at their {self.trim:g} quantile"
        prose = (
            f"We fitted a marginal structural model (Robins et al. 2000) with {weights}{capped}."
        )
        return super().describe(analysis)._replace(prose=prose, remarks=self._remarks(analysis))

    def _remarks(self, analysis: Analysis) -> list[str]:
        found = imbalance.unchecked(analysis, "weights") if self.weights else []
        if self.trim is None:
            return found
        allowance = {
            "linearized": "The variance allows for the cap having been estimated",
            "sandwich": "The variance treats the cap as known",
        }.get(analysis.variance, "Each replicate is trimmed anew")
        return [
            *found,
            f"Weights were trimmed at their {self.trim:g} quantile. {allowance}; the confounding "
            "that trimming lets back in is not allowed for.",
        ]

    def cautions(self, analysis: Analysis) -> list[str]:
        trimmed = "" if self.trim is None else "Trimming hides this, at the price of bias. "
        line = ", or for a line method='stratified'" * (len(analysis.study.curve.names) == 1)
        advice = f"{trimmed}Use method='flexible'{line}."
        found = uneven_weights(analysis, HEAVY_TAIL, advice)
        if self.weights:
            found += imbalance.unbalanced(analysis, "weights", imbalance.WANTS_WEIGHTS)
        return found
