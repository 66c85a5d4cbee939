"""An outcome model with covariates, fitted under GPS weights and averaged over the sample.

If the outcome model is right, weights do it no harm. If the weights are right, its residuals are
orthogonal to the curve's basis in a population without confounding, so its average is right too.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._core.rows import Doses, Params, Rows, Weights
from jaxgps._estimators.estimator import (
    Sample,
    Solution,
    with_own,
)
from jaxgps._estimators.standardized import Standardized
from jaxgps._estimators.weighted import WeightedEstimator


class OutcomeColumns(NamedTuple):
    weight: Float[Array, "*n"] | None = None
    v: Float[Array, "*n q"] | None = None  # the outcome model's covariates, if they are not z
    u: Float[Array, "*n r"] | None = None  # its effect modifiers


def _covariates(row: Rows) -> Float[Array, "*n q"]:
    return row.z if row.own.v is None else row.own.v


@dataclass(frozen=True, kw_only=True)
class DoublyRobustEstimator(Standardized, WeightedEstimator):
    Own: ClassVar[Any] = OutcomeColumns

    def arrange(self, sample: Sample, c: Any, given: Mapping[str, Any], xp: Any = jnp) -> Sample:
        own = OutcomeColumns(*map(given.get, ("weights", "outcome_covariates", "modifiers")))
        return with_own(super().arrange(sample, c, given, xp), own)

    def spare(self, sample: Sample, xp: Any = jnp) -> dict[str, Array]:
        rows, k = sample.rows, sample.rows.x.shape[1]
        covariates = (
            sample.spare_columns if rows.own.v is None else xp.zeros(rows.own.v.shape[1], bool)
        )
        products = 0 if rows.own.u is None else (k - 1) * (rows.own.u.shape[1] - 1)
        columns = xp.pad(covariates[1:], (k, products))
        return super().spare(sample, xp) | {"outcome": self.family.marks(columns)}

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return (variance,)

    def design(self, theta: Params, row: Rows, dose: Doses) -> list[Array]:
        """The curve's basis, the covariates, and the basis times each modifier."""
        parts = [dose.x, _covariates(row)[1:]]
        if row.own.u is not None:
            parts.append(jnp.outer(dose.x[1:], row.own.u[1:]).ravel())
        return parts

    def solve(self, sample: Sample, c: Weights) -> Solution:
        first_stage, w = self.solve_weights(sample.rows, c)
        k, optional = sample.rows.x.shape[1], self.spare(sample)["outcome"]
        if self.batched:
            # A resample may lose a rare category, whose column then has nothing to explain.
            place = np.arange(len(optional))
            optional |= (place >= k) & (place < k + _covariates(sample.rows).shape[1] - 1)
        return self.solve_outcome(sample, c, w, first_stage, optional, settling=range(1, k))
