"""Cox's model for each of several causes, in which the others count as censoring.

Their partial likelihoods share no parameter (Prentice and others 1978, Biometrics 34:541), but they
share the rows, so a row's influence values on all of them are found together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgps._data.rows import Rows
from jaxgps._numerics.arrays import Either, Labels, Weights
from jaxgps._outcomes.survival.cox import Cox, Functionals, RiskSets, Windows


def _of_cause(rows: Rows, cause: int) -> Rows:
    return rows._replace(y=rows.y._replace(event=rows.y.event * (rows.y.cause == cause)))


class _EachCause(RiskSets):
    """Coefficients, and hazards' windows, stand cause after cause."""

    def __init__(self, each: list[RiskSets]) -> None:
        self.each, self.w = each, each[0].w

    def totals(self, beta: Array) -> Array:
        betas = jnp.split(beta, len(self.each))
        return jnp.stack([sets.totals(own) for sets, own in zip(self.each, betas, strict=True)])

    def hazards(self, totals: Array, windows: Windows) -> Array:
        return jnp.hstack(
            [v.hazards(own, windows) for v, own in zip(self.each, totals, strict=True)]
        )

    def solve(self) -> tuple[Array, Array]:
        betas, statuses = zip(*(sets.solve() for sets in self.each), strict=True)
        return jnp.concatenate(betas), jnp.stack(statuses).max()

    def linearize(
        self, beta: Array, targets: Functionals
    ) -> tuple[Callable[..., Array], Array, Array]:
        def of(j: int) -> tuple[Callable[..., Array], Array, Array]:
            def part(values: Array) -> Array:
                return jnp.split(values, len(self.each), -1)[j]

            hazards = None if targets.hazards is None else part(targets.hazards)
            own = targets._replace(beta=part(targets.beta), hazards=hazards)
            return self.each[j].linearize(part(beta), own)

        derivatives, leverages, fitted = zip(*map(of, range(len(self.each))), strict=True)

        def derivative(stratum: Array | int, row: Rows) -> Array:
            each = enumerate(derivatives, 1)
            return jnp.stack([own(stratum, _of_cause(row, j)) for j, own in each]).sum(0)

        return derivative, jnp.stack(leverages).mean(0), jnp.stack(fitted).all()


@dataclass(frozen=True)
class CauseSpecific(Cox):
    """Its means are each cause's relative hazard."""

    causes: int = 1

    @property
    def name(self) -> str:  # type: ignore[override]
        return super().name.replace("Cox", "cause-specific Cox")

    @property
    def predictors(self) -> int:
        return self.causes

    def constraints(self, k: int) -> np.ndarray:
        return np.kron(np.eye(self.causes), np.eye(k)[:, 1:]).reshape(self.causes, k, -1)

    def response(self, predictors: Either, xp: ModuleType = jnp) -> Either:
        return xp.exp(predictors)

    def risk_sets(self, rows: Rows, w: Weights, strata: Labels | None, slots: int) -> RiskSets:
        each = (_of_cause(rows, 1 + j) for j in range(self.causes))
        return _EachCause([RiskSets(self.efron, own, w, strata, slots) for own in each])
